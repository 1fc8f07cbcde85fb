version: 1
description: Four radio chains are switched among 12 antennas, for two users past two eavesdroppers.
problem: antenna-selection
fields:
  h: {class_path: Rayleigh, init_args: {shape: [2, 12]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [2, 12]}}
  chains: 4
  power: 10 dB
train:
  model: {class_path: BeamNetwork}
  fields:
    power: {class_path: LogUniform, init_args: {low: 0 dB, high: 20 dB}}
  validation_size: 64
  steps: 200
compare:
  solvers:
    - quasi-newton
    - exhaustive
    - strongest
    - {hold: {selected: random}, label: random antennas}
  channels: 16
  early_stops: false
  sweep: [0 dB, 10 dB, 20 dB]
