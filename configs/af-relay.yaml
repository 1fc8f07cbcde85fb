version: 1
description: Ten amplify-and-forward relays against five eavesdroppers (Tran, section 5.4.1).
problem: af-relay
fields:
  h_sr: {class_path: Rayleigh, init_args: {shape: [10]}}
  h_rd: {class_path: Rayleigh, init_args: {shape: [10]}}
  h_re: {class_path: Rayleigh, init_args: {shape: [5, 10]}}
  source_power: 20
  power: 20
  relay_power: [1, 4, 1, 4, 1, 4, 1, 4, 1, 4]
train:
  model: {class_path: RelayPredictor, init_args: {layers: 7, width: 16}}
  fields:
    source_power: {class_path: LogUniform, init_args: {low: 5 dB, high: 20 dB}}
    power: {class_path: LogUniform, init_args: {low: 3 dB, high: 16 dB}}
  mixture:
    - {K: 14}
    - {M: 5, K: 8, relay_power: null}
    - {K: 7}
  steps: 3000
  batch_size: 96
  learning_rate: 0.005
  validate_every: 250
compare:
  channels: 100
  sweep: [4, 8, 16, 24]
  sweep_channels: 25
