version: 1
description: Three radio chains drive 16 antennas, for two users past three eavesdroppers.
problem: hybrid-downlink
fields:
  h: {class_path: Rayleigh, init_args: {shape: [2, 16]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [3, 16]}}
  chains: 3
  power: 10 dB
train:
  model: {class_path: BeamNetwork, init_args: {layers: 14}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 0 dB, high: 20 dB}}
  steps: 360
compare:
  solvers:
    - quasi-newton
    - {hold: {analog: random}, label: random phases}
    - {hold: {noise_covariance: 0}, label: no artificial noise}
  channels: 32
  early_stops: false
  sweep: [0 dB, 10 dB, 20 dB]
