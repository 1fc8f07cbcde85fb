version: 1
description: Jin et al., Example 5. Secure broadcast past two eavesdroppers.
problem: secure-broadcast
fields:
  corr_bob: [[[1, 0.9], [0.9, 1]], [[1, 0.8], [0.8, 1]]]
  corr_eve: [[[1, 0.45], [0.45, 1]], [[1, 0.55], [0.55, 1]]]
  corr_primary: [[[1, 0.2], [0.2, 1]], [[1, 0.6], [0.6, 1]]]
  bob_antennas: 2
  eve_antennas: 2
  power: 20 dB
  interference: 10 dB
  constellation: bpsk
compare:
  solvers: [quasi-newton, gqmp, gaussian-design]
  sweep: [0 dB, 10 dB, 20 dB, 30 dB]
