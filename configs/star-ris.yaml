version: 1
description: A surface of 24 elements with a user and an eavesdropper on each side.
problem: star-ris-downlink
geometry:
  nodes:
    base: {position: [0, 0, 10], antennas: 4}
    ris: {position: [50, 5, 3], antennas: [4, 6], direction: [1, 0]}
    users: {position: [50, 0, 1.5], count: 2, radius: 3}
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
  side: [0, 1]
  eve_side: [0, 1]
train:
  model: {class_path: BeamNetwork, init_args: {layers: 6}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 20 dBm, high: 40 dBm}}
  steps: 900
compare:
  solvers:
    - quasi-newton
    - {hold: {coefficients: 0}, label: no surface}
    - {hold: {noise_covariance: 0}, label: no artificial noise}
  channels: 32
  early_stops: false
  sweep: [20 dBm, 30 dBm, 40 dBm]
