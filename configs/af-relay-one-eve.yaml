version: 1
description: Ten amplify-and-forward relays against one stronger eavesdropper (Tran, section 4.4.1).
problem: af-relay
fields:
  h_sr: {class_path: Rayleigh, init_args: {shape: [10], gain: 10}}
  h_rd: {class_path: Rayleigh, init_args: {shape: [10]}}
  h_re: {class_path: Rayleigh, init_args: {shape: [1, 10], gain: 2}}
  source_power: 1
  power: 60
compare:
  channels: 100
  sweep: [20, 40, 60, 100]
  sweep_channels: 25
