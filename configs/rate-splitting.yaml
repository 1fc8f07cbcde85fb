version: 1
description: Three antennas give three users the best least secrecy rate, past two eavesdroppers, with a common stream.
problem: secure-rate-splitting
fields:
  h: {class_path: Rayleigh, init_args: {shape: [3, 3]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [2, 3]}}
  power: 20 dB
train:
  model: {class_path: GraphPredictor}
  fields:
    power: {class_path: LogUniform, init_args: {low: 10 dB, high: 30 dB}}
  validation_size: 64
  steps: 200
compare:
  solvers:
    - quasi-newton
    - {hold: {shares: 0.3333333333333333}, label: equal shares}
    - {hold: {common: 0}, label: no common stream}
  channels: 32
  early_stops: false
  sweep: [10 dB, 20 dB, 30 dB]
