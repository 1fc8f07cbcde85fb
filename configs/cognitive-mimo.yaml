version: 1
description: Four secondary links from three antennas to two, beside two primary users.
problem: cognitive-mimo
fields:
  h: {class_path: Rayleigh, init_args: {shape: [4, 4, 2, 3]}}
  h_primary: {class_path: Rayleigh, init_args: {shape: [2, 4, 2, 3]}}
  power: 10
  interference: 2
compare:
  solvers: [quasi-newton, sca-dual, sca-primal]
  channels: 8
  sweep: [0 dB, 10 dB, 20 dB]
  sweep_channels: 2
