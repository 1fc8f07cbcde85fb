version: 1
description: Li and Ma's artificial noise, past three eavesdroppers with two antennas whose channels lie in balls.
problem: bounded-artificial-noise-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [1, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [3, 2, 4]}}
  radius_h_eve: 0.3
  power: 20 dB
train:
  model: {class_path: BeamNetwork, init_args: {layers: 8}}
  steps: 200
  batch_size: 32
  validation_size: 32
compare:
  solvers:
    - cutting-set
    - {hold: {noise_covariance: 0}, label: no artificial noise}
    - plug-in
    - perfect
  channels: 16
  early_stops: false
  over: radius_h_eve
  sweep: [0.1, 0.3, 0.5, 0.7]
