version: 1
description: A drone crosses a field of 600 m in 30 slots, and serves three users past two eavesdroppers.
problem: drone-trajectory
fields:
  h: [1.0e-3, 1.0e-3, 1.0e-3]
  h_eve: [3.0e-4, 3.0e-4]
  users: {class_path: Uniform, init_args: {low: -300, high: 300, shape: [3, 2]}}
  eves: {class_path: Uniform, init_args: {low: -300, high: 300, shape: [2, 2]}}
  start: [-300, 0]
  end: [300, 0]
  height: 100
  stride: 50
  slots: 30
  power: 10 dBm
  noise: -110 dBm
train:
  model: {class_path: GraphPredictor, init_args: {layers: 8}}
  batch_size: 8
  validation_size: 16
  steps: 100
compare:
  solvers:
    - quasi-newton
    - straight-flight
    - equal-power
  channels: 8
  early_stops: false
  sweep: [0 dBm, 10 dBm, 20 dBm]
