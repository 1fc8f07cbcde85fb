version: 1
description: Eight antennas serve three users past two eavesdroppers, and light up two targets.
problem: secure-sensing
fields:
  h: {class_path: Rayleigh, init_args: {shape: [3, 8]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [2, 8]}}
  steering: {class_path: Steering, init_args: {shape: [2, 8]}}
  gain: 20
  power: 10 dB
train:
  model: {class_path: BeamNetwork, init_args: {layers: 5}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 7 dB, high: 20 dB}}
  steps: 900
compare:
  solvers:
    - quasi-newton
    - {hold: {noise_covariance: 0}, label: no artificial noise}
  channels: 32
  early_stops: false
  over: gain
  sweep: [5, 20, 35]
