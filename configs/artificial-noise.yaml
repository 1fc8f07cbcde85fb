version: 1
description: Four antennas, artificial noise, and three eavesdroppers with two antennas each, at 20 dB.
problem: artificial-noise-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [1, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [3, 2, 4]}}
  power: 20 dB
train:
  model: {class_path: TransmitPredictor, init_args: {layers: 10, width: 20}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 0 dB, high: 30 dB}}
  mixture:
    - {K: 6, Ne: 1}
    - {Nb: 2, Nt: 5}
    - {K: 8, eavesdroppers: mean}
  steps: 600
  batch_size: 48
  learning_rate: 0.006
  validation_size: 256
  validate_every: 150
compare:
  channels: 32
  sweep: [0 dB, 10 dB, 20 dB, 30 dB]
  sweep_channels: 16
