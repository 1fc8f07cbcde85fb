version: 1
description: Rank-two multicasting to 20 destinations through ten relays (Tran, section 2.4.2).
problem: multicast-relay
fields:
  h_sr: {class_path: UncertainMean, init_args: {shape: [10]}}
  h_sd: {class_path: UncertainMean, init_args: {shape: [20]}}
  h_rd: {class_path: UncertainMean, init_args: {shape: [20, 10]}}
  power: 5
  source_power: 2.5
  relay_sum_power: 1.6666666666666667
  relay_power: 0.3333333333333333
  rank: 2
compare:
  channels: 50
  sweep: [5, 10, 20]
  sweep_channels: 12
