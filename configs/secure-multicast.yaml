version: 1
description: QPSK to two receivers past two eavesdroppers, from exponential correlations.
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
  model: {class_path: PrecoderPredictor, init_args: {layers: 6, width: 16, starts: 2}}
  fields:
    interference: {class_path: LogUniform, init_args: {low: -8 dB, high: 8 dB}}
  mixture:
    - {power: 40 dB, interference: {class_path: LogUniform, init_args: {low: 8 dB, high: 30 dB}}}
  steps: 1200
  batch_size: 64
  learning_rate: 0.01
  validation_size: 512
  validate_every: 250
compare:
  channels: 16
  sweep: [10 dB, 20 dB, 30 dB]
  sweep_channels: 4
