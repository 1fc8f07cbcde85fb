version: 1
description: Trains the shipped unrolling for multicast relays.
problem: multicast-relay
fields:
  h_sr: {class_path: UncertainMean, init_args: {shape: [10]}}
  h_sd: {class_path: UncertainMean, init_args: {shape: [20]}}
  h_rd: {class_path: UncertainMean, init_args: {shape: [20, 10]}}
  power: 5
  source_power: 2.5
  relay_sum_power: 1.6666666666666667
  relay_power: 0.3333333333333333
  rank: 2
train:
  model: {class_path: UnrolledDCA, init_args: {layers: 3, start: learned}}
  fields:
    noise: {class_path: LogUniform, init_args: {low: -8 dB, high: 3 dB}}
  steps: 80
  batch_size: 16
  learning_rate: 0.03
  validation_size: 128
  validate_every: 40
compare:
  solvers: [newton, dca, accelerated-dca, unrolled]
  channels: 64
  sweep: []
