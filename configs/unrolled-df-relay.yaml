version: 1
description: Trains the shipped unrolling for DF relays.
problem: df-relay
fields:
  h_rd: {class_path: Rayleigh, init_args: {shape: [10]}}
  h_re: {class_path: Rayleigh, init_args: {shape: [1, 10], gain: 2}}
  relay_power: 6
train:
  model: {class_path: UnrolledDCA, init_args: {layers: 8, start: learned}}
  fields:
    relay_power: {class_path: LogUniform, init_args: {low: 0 dB, high: 12 dB}}
  steps: 200
  batch_size: 64
  learning_rate: 0.01
  validation_size: 256
  validate_every: 100
compare:
  solvers: [newton, dca, accelerated-dca, unrolled]
  channels: 64
  sweep: []
