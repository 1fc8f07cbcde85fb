version: 1
description: The secret bits for each joule, with six antennas, three users and two eavesdroppers.
problem: secrecy-efficiency
fields:
  h: {class_path: Rayleigh, init_args: {shape: [3, 6]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [2, 6]}}
  power: 10 dB
  noise: 0.1
  circuit_power: 2
  amplifier_efficiency: 0.4
train:
  model: {class_path: BeamNetwork, init_args: {layers: 3}}
  fields:
    power: {class_path: LogUniform, init_args: {low: -10 dB, high: 15 dB}}
  steps: 1500
compare:
  solvers:
    - quasi-newton
    - {hold: {noise_covariance: 0}, label: no artificial noise}
  channels: 32
  early_stops: false
  sweep: [-10 dB, 0 dB, 10 dB]
