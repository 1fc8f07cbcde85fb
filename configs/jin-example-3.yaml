version: 1
description: Jin et al., Example 3. Secure multicast past one eavesdropper.
problem: secure-multicast
fields:
  corr_bob: [[[1, 0.95], [0.95, 1]], [[1, 0.85], [0.85, 1]]]
  corr_eve: [[[1, 0.2], [0.2, 1]]]
  corr_primary: [[[1, 0.5], [0.5, 1]]]
  bob_antennas: 2
  eve_antennas: 2
  power: 10 dB
  interference: 0 dB
  constellation: qpsk
compare:
  solvers: [quasi-newton, gqmp]
  sweep: [5 dB, 7.5 dB, 10 dB, 12.5 dB]
