version: 1
description: 4×4×4 Rayleigh wiretap channels at 10 dB. Trains the shipped predictor.
problem: mimo-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  power: 10 dB
train:
  model: {class_path: BeamPredictor, init_args: {width: 24, rounds: 6}}
  fields:
    power: {class_path: LogUniform, init_args: {low: -10 dB, high: 30 dB}}
  mixture:
    - {}
    - {}
    - {}
    - {power: null, antenna_power: {class_path: LogUniform, init_args: {low: -10 dB, high: 20 dB}}}
    - {power: 10, antenna_power: [0.5, 1.5, 3, 5]}
  steps: 4200
  batch_size: 128
  learning_rate: 0.01
  validate_every: 600
compare:
  channels: 1024
  sweep: [-10 dB, 0 dB, 10 dB, 20 dB, 30 dB]
