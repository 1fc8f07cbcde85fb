version: 1
description: Ten decode-and-forward relays, each with its own budget, against one eavesdropper (Tran, section 4.4.2).
problem: df-relay
fields:
  h_rd: {class_path: Rayleigh, init_args: {shape: [10]}}
  h_re: {class_path: Rayleigh, init_args: {shape: [1, 10], gain: 2}}
  relay_power: 6
train:
  model: {class_path: RelayPredictor, init_args: {layers: 5, width: 16}}
  fields:
    relay_power: {class_path: LogUniform, init_args: {low: 0 dB, high: 12 dB}}
  steps: 600
  batch_size: 128
  learning_rate: 0.01
compare:
  channels: 100
  sweep: [2, 4, 6, 8, 10]
  sweep_channels: 100
