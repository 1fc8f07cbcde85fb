version: 1
description: Four antennas serve two users past three eavesdroppers, with artificial noise, at 20 dB.
problem: secure-downlink
fields:
  h: {class_path: Rayleigh, init_args: {shape: [2, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [3, 4]}}
  power: 20 dB
train:
  model: {class_path: TransmitPredictor, init_args: {layers: 12, width: 20, starts: 3}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 0 dB, high: 30 dB}}
  mixture:
    - {I: 4, K: 2}
    - {I: 4, K: 6, Nt: 8}
  steps: 450
  batch_size: 48
  learning_rate: 0.006
  validation_size: 256
  validate_every: 150
compare:
  solvers: [quasi-newton, dca, {name: rzf, artificial_noise: true, label: rzf with noise}, rzf, zf, mrt]
  channels: 32
  sweep: [0 dB, 10 dB, 20 dB, 30 dB]
  sweep_channels: 16
