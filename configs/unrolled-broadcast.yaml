version: 1
description: Trains the shipped unrolling for the broadcast channel.
problem: broadcast
fields:
  h: {class_path: Rayleigh, init_args: {shape: [3, 2, 4]}}
  power: 30
  streams: 2
train:
  model: {class_path: UnrolledGQMP, init_args: {layers: 2, start: learned}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 0 dB, high: 25 dB}}
  steps: 20
  batch_size: 8
  learning_rate: 0.03
  validation_size: 48
  validate_every: 10
compare:
  solvers: [quasi-newton, gqmp, unrolled]
  channels: 16
  sweep: []
