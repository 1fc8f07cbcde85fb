version: 1
description: Jin et al., Example 1. QPSK over a fixed 2×2 channel.
problem: point-to-point
fields:
  h: [[2, 1], [1, 1]]
  power: 5 dB
  constellation: qpsk
compare:
  solvers: [quasi-newton, gqmp, waterfilling]
  sweep: [-10 dB, -5 dB, 0 dB, 5 dB, 10 dB, 15 dB]
