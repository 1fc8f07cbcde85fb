version: 1
description: 4×4×4 Rayleigh wiretap channels at 10 dB. Trains the shipped predictor.
problem: mimo-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  power: 10 dB
train:
  model: {class_path: BeamPredictor, init_args: {width: 24}}
  fields:
    power: {class_path: LogUniform, init_args: {low: -10 dB, high: 30 dB}}
  steps: 6000
  batch_size: 256
  learning_rate: 0.01
  validate_every: 250
compare:
  channels: 1024
  sweep: [-10 dB, 0 dB, 10 dB, 20 dB, 30 dB]
