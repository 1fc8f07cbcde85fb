version: 1
description: Trains the shipped unrolling for the wiretap channel.
problem: mimo-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  power: 10 dB
train:
  model: {class_path: UnrolledDCA, init_args: {layers: 4}}
  fields:
    power: {class_path: LogUniform, init_args: {low: -10 dB, high: 30 dB}}
  steps: 300
  batch_size: 64
  learning_rate: 0.02
  validation_size: 256
  validate_every: 150
compare:
  solvers: [newton, dca, accelerated-dca, unrolled]
  channels: 64
  sweep: []
