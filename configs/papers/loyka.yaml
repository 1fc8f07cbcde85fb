# Loyka and Charalambous, "An algorithm for global maximization of secrecy rates in Gaussian MIMO wiretap channels".
loyka-figure-2:
  description: "Figures 2 and 3: the barrier method on the paper's fixed 2×2 channel, from four values of t."
  config: wiretap
  note: The paper holds t fixed and plots the residual. Here t grows from that value, and the plot shows the proven gap.
  set:
    fields: {h_bob: [[0.77, -0.30], [-0.32, -0.64]], h_eve: [[0.54, -0.11], [-0.93, -1.71]], power: 10, real_signalling: true}
    compare:
      sweep: []
      solvers:
        - newton
        - {name: barrier, label: t = 1e2, t: 100}
        - {name: barrier, label: t = 1e3, t: 1000}
        - {name: barrier, label: t = 1e4, t: 10000}
        - {name: barrier, label: t = 1e5, t: 100000}
loyka-figure-4:
  description: "Figures 4 and 5: the barrier method on one random channel with 5 transmit and 10 receive antennas."
  config: wiretap
  set:
    fields: &large
      h_bob: {class_path: Rayleigh, init_args: {shape: [10, 5], real: true}}
      h_eve: {class_path: Rayleigh, init_args: {shape: [10, 5], real: true}}
      power: 10
      real_signalling: true
    compare: {channels: 1, sweep: [], solvers: [newton, {name: barrier, mu: 5}]}
loyka-figure-6:
  description: "Figure 6: the Newton steps needed over 100 channels, with 4 transmit and 3 receive antennas."
  config: wiretap
  note: &steps The paper finds 20 to 40 steps enough in most cases, up to t = 1e5. The run here stops once the paper's bound on the gap is 1e-4.
  show: iterations
  set:
    fields:
      h_bob: {class_path: Rayleigh, init_args: {shape: [3, 4], real: true}}
      h_eve: {class_path: Rayleigh, init_args: {shape: [3, 4], real: true}}
      power: 10
      real_signalling: true
    compare: &hundred {channels: 100, sweep: [], solvers: [newton, {name: barrier, t: 100, mu: 10, tol: 1.0e-4}]}
loyka-figure-7:
  description: "Figure 7: the same with 5 transmit and 10 receive antennas."
  config: wiretap
  note: *steps
  show: iterations
  set: {fields: *large, compare: *hundred}
