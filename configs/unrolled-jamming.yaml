version: 1
description: Trains the shipped unrolling for cooperative jamming.
problem: cooperative-jamming
fields:
  h_sd: {class_path: Rayleigh, init_args: {shape: []}}
  h_se: {class_path: Rayleigh, init_args: {shape: [5]}}
  h_rd: {class_path: Rayleigh, init_args: {shape: [10]}}
  h_re: {class_path: Rayleigh, init_args: {shape: [5, 10]}}
  source_power: 100
  power: 60
train:
  model: {class_path: UnrolledDCA, init_args: {layers: 3, start: learned}}
  fields:
    source_power: {class_path: LogUniform, init_args: {low: 10 dB, high: 25 dB}}
    power: {class_path: LogUniform, init_args: {low: 5 dB, high: 25 dB}}
  steps: 100
  batch_size: 32
  learning_rate: 0.03
  validation_size: 256
  validate_every: 50
compare:
  solvers: [newton, dca, accelerated-dca, unrolled]
  channels: 64
  sweep: []
