version: 1
description: A surface of 64 elements serves two users from 8 pilots, past an eavesdropper who is known only by its region.
problem: pilots-ris-downlink
geometry:
  nodes:
    base: {position: [60, -60, 0], antennas: 4, direction: [1, 0]}
    ris: {position: [0, 0, 0], antennas: [8, 8]}
    users: {position: [15, 0, -10], count: 2, box: [20, 40]}
    eve: {position: [15, 15, -10], count: 1, box: [20, 30]}
  links:
    h: {from: base, to: users, exponent: 3.67, reference_loss: 32.6 dB}
    h_eve: {from: base, to: eve, exponent: 3.67, reference_loss: 32.6 dB}
    h_ris: {from: base, to: ris, exponent: 2.2, k_factor: 10, distance_phase: false}
    h_ris_users: {from: ris, to: users, exponent: 2.2, k_factor: 10, distance_phase: false}
    h_ris_eve: {from: ris, to: eve, exponent: 2.2, k_factor: 10, distance_phase: false}
fields:
  power: 25 dBm
  noise: -85 dBm
  pilots: 8
  pilot_power: 15 dBm
  pilot_noise: -100 dBm
train:
  model: {class_path: PilotPredictor, init_args: {layers: 6, fineness: 1, positions: 8, own_frames: 8}}
  mixture:
    - {training_phases: random}
    - {pilots: 4, power: {class_path: LogUniform, init_args: {low: 10 dBm, high: 35 dBm}}}
    - {pilots: 16, K: 2}
    - {I: 3, pilots: 12, power: {class_path: LogUniform, init_args: {low: 10 dBm, high: 35 dBm}}}
  steps: 3500
  batch_size: 64
  learning_rate: 0.008
  validation_size: 64
  validate_every: 875
compare:
  solvers: [posterior, learned, lmmse, least-squares, perfect]
  channels: 128
  early_stops: false
  sweep: [15 dBm, 25 dBm, 35 dBm]
  further_sweeps: {pilots: [4, 8, 16]}
