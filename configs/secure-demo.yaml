version: 1
description: Secrecy from 8 noisy pilots, through a surface, past an eavesdropper who is known only by its region.
problem: pilots-ris-downlink
geometry:
  nodes:
    base: {position: [60, -60, 0], antennas: 4, direction: [1, 0]}
    ris: {position: [0, 0, 0], antennas: [4, 6]}
    users: {position: [10, -5, -5], count: 2, box: [10, 20]}
    eve: {position: [10, 10, -5], count: 1, box: [10, 20]}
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
  model: {class_path: PilotPredictor, init_args: {own_frames: 4, width: 24}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 0 dBm, high: 40 dBm}}
  steps: 400
  batch_size: 48
compare:
  solvers:
    - {name: perfect, label: perfect knowledge}
    - {name: posterior, label: posterior (the default)}
    - {name: lmmse, optimiser: accelerated-dca, label: LMMSE estimate and DCA}
    - {name: least-squares, label: least squares}
  untrained: true
  channels: 32
  early_stops: false
  sweep: [5 dBm, 15 dBm, 25 dBm, 35 dBm]
