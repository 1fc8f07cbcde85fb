version: 1
description: A fully connected surface of 32 elements helps four antennas serve three users past two eavesdroppers.
problem: bd-ris-downlink
geometry:
  nodes:
    base: {position: [0, 0, 10], antennas: 4}
    ris: {position: [50, 5, 3], antennas: [4, 8], direction: [1, 0]}
    users: {position: [50, 0, 1.5], count: 3, radius: 3}
    eves: {position: [44, 0, 1.5], count: 2, radius: 3}
  links:
    h: {from: base, to: users, exponent: 4}
    h_eve: {from: base, to: eves, exponent: 4}
    h_ris: {from: base, to: ris, exponent: 2.2, k_factor: 3 dB}
    h_ris_users: {from: ris, to: users, exponent: 2.2, k_factor: 3 dB}
    h_ris_eve: {from: ris, to: eves, exponent: 2.5, k_factor: 3 dB}
fields:
  power: 30 dBm
  noise: -80 dBm
train:
  model: {class_path: BeamNetwork}
  fields:
    power: {class_path: LogUniform, init_args: {low: 20 dBm, high: 40 dBm}}
  validation_size: 64
  steps: 200
compare:
  solvers:
    - quasi-newton
    - {hold: {scattering: random}, label: random scattering}
    - {hold: {scattering: 0}, label: no surface}
    - {hold: {noise_covariance: 0}, label: no artificial noise}
  channels: 32
  early_stops: false
  sweep: [20 dBm, 30 dBm, 40 dBm]
