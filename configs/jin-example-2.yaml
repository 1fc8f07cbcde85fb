version: 1
description: Jin et al., Example 2. QPSK over a fixed wiretap channel.
problem: precoded-wiretap
fields:
  h_bob: [[0.0991-0.8676j, 1.0814+1.1281j]]
  h_eve: [[0.3880+1.2024j, -0.9825+0.5914j], [0.4709-0.3073j, 0.6815-0.2125j]]
  power: 7.5 dB
  constellation: qpsk
compare:
  solvers: [quasi-newton, gqmp, gradient]
  sweep: [-5 dB, 0 dB, 5 dB, 7.5 dB, 10 dB, 15 dB]
