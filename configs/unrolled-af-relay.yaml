version: 1
description: Trains the shipped unrolling for AF relays.
problem: af-relay
fields:
  h_sr: {class_path: Rayleigh, init_args: {shape: [10]}}
  h_rd: {class_path: Rayleigh, init_args: {shape: [10]}}
  h_re: {class_path: Rayleigh, init_args: {shape: [5, 10]}}
  source_power: 20
  power: 20
  relay_power: [1, 4, 1, 4, 1, 4, 1, 4, 1, 4]
train:
  model: {class_path: UnrolledDCA, init_args: {layers: 3, start: learned}}
  fields:
    source_power: {class_path: LogUniform, init_args: {low: 5 dB, high: 20 dB}}
    power: {class_path: LogUniform, init_args: {low: 3 dB, high: 16 dB}}
  steps: 100
  batch_size: 32
  learning_rate: 0.03
  validation_size: 256
  validate_every: 50
compare:
  solvers: [newton, dca, accelerated-dca, unrolled]
  channels: 64
  sweep: []
