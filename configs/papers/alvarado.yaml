# Alvarado, Scutari and Pang, "A new decomposition method for multiuser DC-programming and its applications".
alvarado-figure-2a:
  description: "Figure 2a: the secrecy sum rate against the number of users, with half as many jammers."
  config: ofdma-jamming
  set:
    compare:
      channels: 50
      solvers: &decentralised [quasi-newton, sca-dual, uniform-jamming, no-jamming]
      over: Q
      sweep: &users [{Q: 2, J: 1}, {Q: 5, J: 2}, {Q: 10, J: 5}, {Q: 15, J: 7}, {Q: 20, J: 10}, {Q: 30, J: 15}, {Q: 50, J: 25}]
alvarado-figure-2b:
  description: "Figure 2b: the secrecy sum rate of ten users against the SNR."
  config: ofdma-jamming
  set:
    compare: {channels: 50, solvers: *decentralised, sweep: [0 dB, 5 dB, 10 dB, 15 dB, 20 dB]}
alvarado-figure-3:
  description: "Figure 3: the distributed method against centralised ones, in distribution and against the number of users."
  config: ofdma-jamming
  note: The default solver stands in for the paper's MINOS and PSwarm.
  set:
    compare:
      channels: 100
      solvers: [quasi-newton, sca-dual, sca-centralised]
      over: Q
      sweep: [{Q: 2, J: 1}, {Q: 5, J: 2}, {Q: 10, J: 5}, {Q: 15, J: 7}, {Q: 20, J: 10}]
alvarado-table-1:
  description: "Table I: the outer iterations under both rules for the step's length."
  config: ofdma-jamming
  note: As in the paper, a run stops when the rate changes by less than 1e-5. The channels are not the paper's.
  show: iterations
  set:
    compare:
      channels: 50
      solvers: [{name: sca-dual, label: rule 1, rule: rule1, epsilon: 1.0e-5}, {name: sca-dual, label: rule 2, rule: rule2}]
      over: Q
      sweep: *users
  printed:
    rule 1: [46.80, 53.62, 73.52, 95.48, 97.74, 138.00, 175.56]
    rule 2: [46.66, 56.58, 66.78, 76.12, 72.42, 83.44, 89.56]
