version: 1
description: Four antennas, artificial noise, and three eavesdroppers with two antennas each, at 20 dB.
problem: artificial-noise-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [1, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [3, 2, 4]}}
  power: 20 dB
compare:
  channels: 32
  sweep: [0 dB, 10 dB, 20 dB, 30 dB]
  sweep_channels: 16
