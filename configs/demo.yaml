version: 1
description: A short run of the wiretap config.
problem: mimo-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  power: 10 dB
train:
  model: {class_path: BeamPredictor, init_args: {width: 16}}
  fields:
    power: {class_path: LogUniform, init_args: {low: -10 dB, high: 30 dB}}
  steps: 600
  learning_rate: 0.01
compare:
  channels: 512
  sweep: [-10 dB, 0 dB, 10 dB, 20 dB, 30 dB]
  sweep_channels: 64
