version: 1
description: Four antennas within two wavelengths, for two users past two eavesdroppers.
problem: movable-antennas
fields:
  h_paths: {class_path: Rayleigh, init_args: {shape: [2, 4], gain: 0.25}}
  directions: {class_path: Directions, init_args: {shape: [2, 4]}}
  h_eve_paths: {class_path: Rayleigh, init_args: {shape: [2, 4], gain: 0.25}}
  eve_directions: {class_path: Directions, init_args: {shape: [2, 4]}}
  antennas: 4
  region: 2
  spacing: 0.5
  power: 10 dB
train:
  model: {class_path: GraphPredictor}
compare:
  solvers:
    - quasi-newton
    - {hold: {positions: [[0, 0], [0, 0.5], [0.5, 0], [0.5, 0.5]]}, label: fixed grid}
    - {hold: {noise_covariance: 0}, label: no artificial noise}
  channels: 32
  early_stops: false
  over: region
  sweep: [1, 2, 3]
