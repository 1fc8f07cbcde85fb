version: 1
description: A wiretap channel with 12 subcarriers and one budget.
problem: ofdm-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [12, 2, 3]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [12, 3, 3]}}
  power: 30
train:
  model: {class_path: BeamNetwork, init_args: {layers: 3}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 5 dB, high: 25 dB}}
  steps: 1000
compare:
  solvers:
    - price-search
    - quasi-newton
  channels: 32
  early_stops: false
  sweep: [5 dB, 15 dB, 25 dB]
