version: 1
description: The least power for 6 bit/s/Hz over 3×2×4 Rayleigh channels.
problem: wiretap-min-power
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [3, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [2, 4]}}
  rate: 6
train:
  model: {class_path: BeamPredictor}
  steps: 500
  batch_size: 128
  learning_rate: 0.01
compare:
  channels: 128
  sweep: [2, 4, 6, 8]
  sweep_channels: 32
