version: 1
description: Trains the shipped unrolling for secure sensing.
problem: secure-sensing
fields:
  h: {class_path: Rayleigh, init_args: {shape: [3, 8]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [2, 8]}}
  steering: {class_path: Steering, init_args: {shape: [2, 8]}}
  gain: 20
  power: 10 dB
train:
  model: {class_path: UnrolledDCA, init_args: {layers: 8}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 7 dB, high: 20 dB}}
  steps: 100
  batch_size: 8
  learning_rate: 0.02
  validation_size: 32
  validate_every: 25
compare:
  solvers: [quasi-newton, accelerated-dca, unrolled]
  channels: 32
  sweep: []
