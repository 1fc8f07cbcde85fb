version: 1
description: A surface of 64 elements beside the path of a receiver, with an eavesdropper nearby.
problem: ris-wiretap
geometry:
  nodes:
    alice: {position: [0, 0, 10], antennas: 4}
    ris: {position: [50, 3, 3], antennas: [4, 16], direction: [1, 0]}
    bob: {position: [49, 0, 1.5]}
    eve: {position: [44, -2, 1.5], radius: 2}
  links:
    h_bob: {from: alice, to: bob, exponent: 3.5}
    h_eve: {from: alice, to: eve, exponent: 3.5}
    h_ris: {from: alice, to: ris, exponent: 2.2, k_factor: 3 dB}
    h_ris_bob: {from: ris, to: bob, exponent: 2.5, k_factor: 3 dB}
    h_ris_eve: {from: ris, to: eve, exponent: 2.5, k_factor: 3 dB}
fields:
  power: 15 dBm
  noise: -80 dBm
train:
  model: {class_path: RisPredictor, init_args: {layers: 16, width: 16, starts: 3}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 0 dBm, high: 30 dBm}}
  mixture:
    - {N: 16}
    - {N: 32, Nb: 2, Ne: 3}
    - {N: 512}
    - {N: 64, Nb: 2, Ne: 2}
  steps: 300
  batch_size: 48
  learning_rate: 0.0005
  validation_size: 256
  validate_every: 75
compare:
  solvers: [quasi-newton, alternating, ignore-eve, random-phases, no-ris]
  channels: 64
  early_stops: false
  over: bob.x
  sweep: [20, 30, 35, 40, 45, 48, 50, 52, 55, 60, 70]
  further_sweeps:
    N: [8, 16, 32, 64, 96, 128]
