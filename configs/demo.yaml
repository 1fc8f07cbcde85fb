version: 1
description: A small unrolled DCA that trains in seconds, on 4×4×4 wiretap channels at 10 dB.
problem: mimo-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  power: 10 dB
train:
  model: {class_path: UnrolledDCA, init_args: {layers: 6}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 0 dB, high: 30 dB}}
  steps: 300
  batch_size: 64
  learning_rate: 0.02
  validation_size: 512
compare:
  solvers: [newton, dca, accelerated-dca]
  channels: 256
  sweep: [0 dB, 10 dB, 20 dB, 30 dB]
  sweep_channels: 32
