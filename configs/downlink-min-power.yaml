version: 1
description: The least power for four users, with little leakage to three eavesdroppers.
problem: downlink-min-power
fields:
  h: {class_path: Rayleigh, init_args: {shape: [4, 6]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [3, 6]}}
  rate: 3
  leakage: 0.5
train:
  model: {class_path: GraphPredictor}
compare:
  solvers:
    - quasi-newton
    - {hold: {noise_covariance: 0}, label: no artificial noise}
  channels: 32
  early_stops: false
  sweep: [1, 2, 3]
