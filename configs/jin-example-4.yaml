version: 1
description: Jin et al., Example 4. Secure multicast past two eavesdroppers.
problem: secure-multicast
fields:
  corr_bob: [[[1, 0.9], [0.9, 1]], [[1, 0.95], [0.95, 1]]]
  corr_eve: [[[1, 0.3], [0.3, 1]], [[1, 0.4], [0.4, 1]]]
  corr_primary: [[[1, 0.5], [0.5, 1]], [[1, 0.7], [0.7, 1]]]
  bob_antennas: 2
  eve_antennas: 2
  power: 20 dB
  interference: 0 dB
  constellation: qpsk
compare:
  solvers: [quasi-newton, gqmp, gaussian-design]
  sweep: [0 dB, 10 dB, 20 dB, 30 dB, 40 dB]
