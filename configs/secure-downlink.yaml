version: 1
description: Four antennas serve two users past three eavesdroppers, with artificial noise, at 20 dB.
problem: secure-downlink
fields:
  h: {class_path: Rayleigh, init_args: {shape: [2, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [3, 4]}}
  power: 20 dB
compare:
  solvers: [quasi-newton, dca, {name: rzf, artificial_noise: true, label: rzf with noise}, rzf, zf, mrt]
  channels: 32
  sweep: [0 dB, 10 dB, 20 dB, 30 dB]
  sweep_channels: 16
