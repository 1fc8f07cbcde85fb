version: 1
description: A surface of 100 elements serves three users, of whom the transmitter sees only 15 pilots.
problem: pilots-ris-downlink
geometry:
  nodes:
    base: {position: [100, -100, 0], antennas: 8, direction: [1, 0]}
    ris: {position: [0, 0, 0], antennas: [10, 10]}
    users: {position: [20, 0, -20], count: 3, box: [30, 70]}
  links:
    h: {from: base, to: users, exponent: 3.67, reference_loss: 32.6 dB}
    h_ris: {from: base, to: ris, exponent: 2.2, k_factor: 10, distance_phase: false}
    h_ris_users: {from: ris, to: users, exponent: 2.2, k_factor: 10, distance_phase: false}
fields:
  power: 20 dBm
  noise: -85 dBm
  pilots: 15
  pilot_power: 15 dBm
  pilot_noise: -100 dBm
train:
  model: {class_path: PilotPredictor, init_args: {layers: 4, fineness: 2, positions: 8, own_frames: 10}}
  mixture:
    - {training_phases: random}
    - {pilots: 6}
    - {pilots: 30, power: {class_path: LogUniform, init_args: {low: 10 dBm, high: 30 dBm}}}
    - {I: 5, pilots: 25}
    - {I: 2, pilots: 10, pilot_power: 5 dBm}
  steps: 4200
  batch_size: 64
  learning_rate: 0.02
  validation_size: 64
  validate_every: 2100
compare:
  solvers: [posterior, learned, lmmse, least-squares, perfect]
  channels: 128
  early_stops: false
  over: pilots
  sweep: [6, 15, 30]
