version: 1
description: Artificial noise against an eavesdropper with two antennas, whose channel is known to -10 dB.
problem: imperfect-artificial-noise-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [1, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [1, 2, 4]}}
  error_h_eve: -10 dB
  power: 20 dB
train:
  model: {class_path: TransmitPredictor, init_args: {layers: 3, width: 20}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 5 dB, high: 30 dB}}
    error_h_eve: {class_path: LogUniform, init_args: {low: -30 dB, high: 0 dB}}
    draws: 256
  steps: 600
  batch_size: 96
  learning_rate: 0.008
  validation_size: 256
  validate_every: 150
compare:
  solvers: [sample-average, {name: sample-average, samples: 4, label: 4 samples}, plug-in, learned]
  channels: 256
  over: error_h_eve
  sweep: [-30 dB, -20 dB, -10 dB, 0 dB]
  sweep_channels: 64
