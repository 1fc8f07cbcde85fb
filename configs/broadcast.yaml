version: 1
description: Gaussian input from four antennas to three receivers with two each.
problem: broadcast
fields:
  h: {class_path: Rayleigh, init_args: {shape: [3, 2, 4]}}
  power: 30
  streams: 2
train:
  model: {class_path: TransmitPredictor, init_args: {layers: 10, width: 12, starts: 4}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 0 dB, high: 25 dB}}
  steps: 200
  learning_rate: 0.01
  batch_size: 64
  validation_size: 256
  validate_every: 100
compare:
  channels: 16
  sweep: [0 dB, 5 dB, 10 dB, 15 dB]
  sweep_channels: 4
