# Jin, Zheng, Chen and Xiao, "Generalized quadratic matrix programming: a unified framework for linear precoding with
# arbitrary input distributions".
jin-figure-2:
  description: "Figure 2: QPSK over a fixed point-to-point channel."
  config: jin-example-1
jin-figure-3:
  description: "Figure 3: QPSK over a fixed wiretap channel."
  config: jin-example-2
  note: The paper starts both methods from one fixed precoder. They start here from a seeded random precoder.
jin-table-1:
  description: "Table I: how often each method reaches the better optimum from random starts, at 7.5 dB."
  config: jin-example-2
  procedure: random-starts
  note: The paper's better optimum is 1.7471 bit. We find local optima of 1.756 and 1.781 bit, and count the starts that pass 1.74.
  set:
    compare: {channels: 2000, outage: 1.74, solvers: [{name: gqmp, tol: 1.0e-5}, {name: gradient, tol: 1.0e-5}]}
  printed: {gqmp: [0.9155], gradient: [0.466]}
jin-figure-4:
  description: "Figure 4: secure multicast against the eavesdropper's correlation."
  config: jin-example-3
  set:
    compare:
      solvers: [quasi-newton, gqmp]
      over: correlation
      sweep:
        - {at: 0.0, corr_eve: [[[1, 0], [0, 1]]]}
        - {at: 0.2, corr_eve: [[[1, 0.2], [0.2, 1]]]}
        - {at: 0.4, corr_eve: [[[1, 0.4], [0.4, 1]]]}
        - {at: 0.6, corr_eve: [[[1, 0.6], [0.6, 1]]]}
        - {at: 0.8, corr_eve: [[[1, 0.8], [0.8, 1]]]}
  cases:
    5 dB: {fields.power: 5 dB, fields.interference: -5 dB}
    7.5 dB: {fields.power: 7.5 dB, fields.interference: -2.5 dB}
    10 dB: {}
    12.5 dB: {fields.power: 12.5 dB, fields.interference: 2.5 dB}
jin-figure-5:
  description: "Figure 5: secure multicast against the SNR, for four constellations."
  config: jin-example-3
  set:
    compare: {solvers: [quasi-newton, gqmp], sweep: [0 dB, 10 dB, 20 dB, 30 dB, 40 dB]}
  cases:
    BPSK: {fields.constellation: bpsk}
    QPSK: {}
    8PSK: {fields.constellation: 8psk}
    16QAM: {fields.constellation: 16qam}
jin-figure-6:
  description: "Figure 6: secure multicast, designed for the constellation and for Gaussian input."
  config: jin-example-4
  cases:
    QPSK: {}
    16QAM: {fields.constellation: 16qam}
jin-figure-7:
  description: "Figure 7: secure broadcast, designed for the constellation and for Gaussian input."
  config: jin-example-5
  cases:
    BPSK: {}
    QPSK: {fields.constellation: qpsk}
