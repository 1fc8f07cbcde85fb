# Yang et al., "Joint secure AF relaying and artificial noise optimization: a penalized difference-of-convex programming
# framework".
yang-figure-2:
  description: "Figure 2: the convergence of the penalised method."
  config: robust-relay
  note: The paper shows two instances with their infeasibility. This shows the mean gap of the iterates, once they are made feasible.
  set:
    compare: {channels: 16, sweep: [], solvers: [sdp, penalty-dca]}
yang-figure-3:
  description: "Figure 3: the leakage under Gaussian channel errors of variance 0.05."
  config: robust-relay
  procedure: sampled-leakage
  note: The radii are the paper's, 0.05 times gammaincinv(0.95, 0.5) and gammaincinv(0.95, 4.5). The first covers only 85% of these errors, so a robust design can leak when an error falls outside it. The paper reports no leaks for them, and over 20% without robustness.
  set:
    fields.error_se: 0.09604
    fields.error_re: 0.42297
    compare: {channels: 100, solvers: [sdp, penalty-dca, sdr-search, nonrobust]}
yang-figure-4:
  description: "Figure 4: the SINR over 50 channels, with two and four eavesdroppers."
  config: robust-relay
  note: &ten As published, `penalty-dca` waits for variables that never stand still, long after its value has. So it gets 10 steps.
  set:
    compare: {channels: 50, solvers: &all [sdp, &brief {name: penalty-dca, max_steps: 10}, sdr-search, nullspace], over: K, sweep: [2, 4]}
yang-figure-5:
  description: "Figure 5: the SINR against the number of antennas, and of eavesdroppers."
  config: robust-relay
  note: *ten
  set:
    compare: {channels: 16, solvers: *all}
  cases:
    antennas, error 0.1:
      compare.over: N
      compare.sweep: &antennas [{N: 2, K: 3}, {N: 3, K: 3}, {N: 4, K: 3}, {N: 5, K: 3}, {N: 6, K: 3}]
    antennas, error 0.2: {compare.over: N, compare.sweep: *antennas, fields.error_se: 0.2, fields.error_re: 0.2}
    eavesdroppers, error 0.1: {compare.over: K, compare.sweep: [1, 2, 3, 4, 5]}
    eavesdroppers, error 0.2: {compare.over: K, compare.sweep: [1, 2, 3, 4, 5], fields.error_se: 0.2, fields.error_re: 0.2}
yang-figure-6:
  description: "Figure 6: the SINR against the squared radius of the errors, at two rates."
  config: robust-relay
  note: *ten
  set:
    compare:
      channels: 16
      solvers: *all
      over: error_re
      sweep:
        - {error_re: 0.05, error_se: 0.05}
        - {error_re: 0.1, error_se: 0.1}
        - {error_re: 0.2, error_se: 0.2}
        - {error_re: 0.3, error_se: 0.3}
  cases:
    2 bit: {}
    2.5 bit: {fields.leakage: 2.5}
yang-table-1:
  description: "Table 1: the time for an instance."
  config: robust-relay
  note: The paper's times are from another machine, one instance at a time. Ours for `penalty-dca` are for 10 steps.
  show: seconds
  set:
    compare: {channels: 4, solvers: [sdp, *brief, sdr-search], over: N}
  cases:
    K = 2: {compare.sweep: [{N: 2, K: 2}, {N: 3, K: 2}, {N: 4, K: 2}, {N: 5, K: 2}, {N: 6, K: 2}]}
    K = 3: {compare.sweep: [{N: 2, K: 3}, {N: 3, K: 3}, {N: 4, K: 3}, {N: 5, K: 3}, {N: 6, K: 3}]}
    K = 4: {compare.sweep: [{N: 2, K: 4}, {N: 3, K: 4}, {N: 4, K: 4}, {N: 5, K: 4}, {N: 6, K: 4}]}
    K = 5: {compare.sweep: [{N: 2, K: 5}, {N: 3, K: 5}, {N: 4, K: 5}, {N: 5, K: 5}, {N: 6, K: 5}]}
  printed:
    K = 2: {sdr-search: [1.31, 4.44, 22.44, 111.26, 553.11], penalty-dca: [0.69, 1.42, 2.58, 4.73, 8.38]}
    K = 3: {sdr-search: [1.59, 5.95, 28.61, 141.54, 680.90], penalty-dca: [0.88, 1.80, 3.45, 6.52, 11.31]}
    K = 4: {sdr-search: [1.83, 7.14, 33.29, 165.29, 798.69], penalty-dca: [1.05, 2.24, 4.60, 8.01, 14.09]}
    K = 5: {sdr-search: [2.19, 8.38, 41.23, 203.20, 924.32], penalty-dca: [1.20, 2.66, 5.43, 9.95, 17.12]}
