version: 1
description: Trains the shipped unrolling for secure multicast.
problem: secure-multicast
fields:
  corr_bob: {class_path: ExponentialCorrelation, init_args: {count: 2, antennas: 2, low: 0.8, high: 0.97}}
  corr_eve: {class_path: ExponentialCorrelation, init_args: {count: 2, antennas: 2, low: 0.1, high: 0.55}}
  corr_primary: {class_path: ExponentialCorrelation, init_args: {count: 2, antennas: 2, low: 0.2, high: 0.7}}
  bob_antennas: 2
  eve_antennas: 2
  power: 100
  interference: 1
  constellation: qpsk
train:
  model: {class_path: UnrolledGQMP, init_args: {layers: 2, start: learned}}
  fields:
    interference: {class_path: LogUniform, init_args: {low: -8 dB, high: 8 dB}}
  steps: 30
  batch_size: 16
  learning_rate: 0.03
  validation_size: 64
  validate_every: 15
compare:
  solvers: [quasi-newton, gqmp, unrolled]
  channels: 16
  sweep: []
