# Tran, "DC programming and DCA for some classes of problems in Wireless Communication Systems".
tran-table-2.1:
  description: "Table 2.1: the multicast rate against the number of destinations."
  config: multicast
  note: &multicast The thesis has 50 draws of its own. CCCP and SDR reach far more here than it reports.
  set:
    compare: {channels: 50, solvers: &relaying [newton, dca, cccp, sdr], over: M, sweep: [20, 40, 60, 80, 100]}
  cases: &ranks
    rank 2: {}
    rank 1: {fields.rank: 1}
  printed:
    rank 2:
      dca: [0.4615, 0.3672, 0.3308, 0.3163, 0.3029]
      cccp: [0.4150, 0.3127, 0.2700, 0.2553, 0.2355]
      sdr: [0.2618, 0.1795, 0.1444, 0.1278, 0.1216]
    rank 1:
      dca: [0.4120, 0.3025, 0.2651, 0.2362, 0.2205]
      cccp: [0.2869, 0.1896, 0.1601, 0.1401, 0.1351]
      sdr: [0.2208, 0.1353, 0.1181, 0.093, 0.082]
tran-table-2.2:
  description: "Table 2.2: the multicast rate to 100 destinations against the total power."
  config: multicast
  note: *multicast
  set:
    fields.h_sd.init_args.shape: [100]
    fields.h_rd.init_args.shape: [100, 10]
    compare: {channels: 50, solvers: *relaying, sweep: [5, 10, 15, 20]}
  cases: *ranks
  printed:
    rank 2: {dca: [0.3029, 0.5503, 0.7404, 0.8800], cccp: [0.2355, 0.4440, 0.6103, 0.7180], sdr: [0.1216, 0.2362, 0.3522, 0.4258]}
    rank 1: {dca: [0.2205, 0.4009, 0.5693, 0.6739], cccp: [0.1349, 0.2602, 0.3657, 0.4557], sdr: [0.082, 0.1662, 0.2471, 0.2973]}
tran-table-3.1:
  description: "Table 3.1: the secrecy sum rate against the number of users, with half as many jammers."
  config: ofdma-jamming
  note: &layout The thesis gives neither the size of its square nor its least distance, and keeps only some draws. So only the trends compare. With gains as large as these, its fixed ρ makes DCA's steps so short that they run out.
  set:
    compare:
      channels: 10
      solvers: &sharing [quasi-newton, dca-distributed, dca-centralised, sca-dual]
      over: Q
      sweep: &users [{Q: 10, J: 5}, {Q: 20, J: 10}, {Q: 30, J: 15}, {Q: 40, J: 20}, {Q: 50, J: 25}]
  printed:
    dca-distributed: [18.700, 47.554, 68.021, 90.837, 109.983]
    dca-centralised: [18.836, 47.848, 68.885, 91.174, 116.493]
    sca-dual: [18.346, 46.045, 67.569, 90.061, 109.831]
tran-table-3.2:
  description: "Table 3.2: the secrecy sum rate of ten users against the SNR."
  config: ofdma-jamming
  note: *layout
  set:
    compare: {channels: 10, solvers: *sharing, sweep: [5 dB, 10 dB, 15 dB]}
  printed: {dca-distributed: [16.468, 18.700, 20.590], dca-centralised: [16.491, 18.836, 20.596], sca-dual: [16.300, 18.346, 20.576]}
tran-table-3.3:
  description: "Table 3.3: the secrecy sum rate of ten users against the number of jammers."
  config: ofdma-jamming
  note: *layout
  set:
    compare: {channels: 10, solvers: *sharing, over: J, sweep: [2, 4, 6, 8]}
  printed:
    dca-distributed: [20.413, 20.652, 21.061, 22.749]
    dca-centralised: [20.650, 20.650, 21.047, 22.74]
    sca-dual: [20.267, 20.645, 20.818, 22.614]
tran-table-3.4:
  description: "Table 3.4: the time of the distributed DCA with its own projection."
  config: ofdma-jamming
  note: &times The thesis's times are from another machine, one instance at a time.
  show: seconds
  set:
    compare: {channels: 10, solvers: [quasi-newton, dca-distributed], over: Q, sweep: *users}
  printed: {dca-distributed: [0.013, 0.118, 0.843, 2.421, 9.175]}
tran-figure-4.1:
  description: "Figure 4.1, Tables 4.1 and 4.2: amplify-and-forward relays against one eavesdropper."
  config: af-relay-one-eve
  note: *times
  show: seconds
  set:
    compare: {channels: 100, solvers: [newton, dca, dca-nullspace, sdr, subopt], sweep: [20, 40, 60, 80, 100]}
  cases:
    total budget: {}
    total budget, equal channels: {fields.h_rd.init_args.gain: 2}
    own budgets: {fields.power: null, fields.relay_power: 6, compare.sweep: [2, 4, 6, 8, 10]}
    own budgets, equal channels:
      {fields.power: null, fields.relay_power: 6, compare.sweep: [2, 4, 6, 8, 10], fields.h_rd.init_args.gain: 2}
  printed:
    total budget:
      dca: [0.849, 1.561, 2.263, 3.000, 3.712]
      dca-nullspace: [0.886, 1.036, 1.108, 1.220, 1.270]
      sdr: [10.293, 11.381, 12.612, 12.614, 13.477]
      subopt: [3.444, 3.509, 3.528, 3.554, 3.599]
    total budget, equal channels:
      dca: [0.999, 1.944, 2.880, 3.780, 4.659]
      dca-nullspace: [1.131, 1.341, 1.451, 1.503, 1.575]
      sdr: [7.999, 8.194, 8.024, 8.406, 8.480]
      subopt: [3.817, 3.668, 3.651, 3.635, 3.614]
    own budgets:
      dca: [3.992, 6.435, 9.045, 11.183, 12.868]
      dca-nullspace: [2.761, 3.324, 3.704, 3.926, 4.234]
      sdr: [11.651, 13.773, 14.746, 15.024, 15.960]
      subopt: [4.294, 4.374, 4.397, 4.456, 4.510]
    own budgets, equal channels:
      dca: [3.854, 5.698, 7.666, 9.215, 10.716]
      dca-nullspace: [4.015, 4.880, 5.267, 5.646, 5.779]
      sdr: [9.788, 9.428, 9.113, 8.982, 8.950]
      subopt: [4.608, 4.678, 4.680, 4.611, 4.650]
tran-figure-4.2:
  description: "Figure 4.2 and Table 4.3: decode-and-forward relays against one eavesdropper."
  config: df-relay
  note: *times
  show: seconds
  set:
    compare: {channels: 100, solvers: [newton, dca, sdr], sweep: [2, 4, 6, 8, 10]}
  cases:
    M = 5:
      compare.over: relay_power
      compare.sweep: &five [{M: 5, relay_power: 4}, {M: 5, relay_power: 8}, {M: 5, relay_power: 12}, {M: 5, relay_power: 16}, {M: 5, relay_power: 20}]
    M = 10: {}
    M = 5, equal channels: {compare.over: relay_power, compare.sweep: *five, fields.h_rd.init_args.gain: 2}
    M = 10, equal channels: {fields.h_rd.init_args.gain: 2}
  printed:
    M = 5: {dca: [0.236, 0.409, 0.572, 0.726, 0.872], sdr: [5.618, 5.812, 5.928, 5.957, 6.077]}
    M = 10: {dca: [1.507, 2.461, 3.302, 4.093, 4.751], sdr: [6.869, 6.890, 6.677, 6.788, 6.840]}
    M = 5, equal channels: {dca: [0.241, 0.416, 0.585, 0.750, 0.909], sdr: [9.408, 9.768, 9.870, 9.974, 10.059]}
    M = 10, equal channels: {dca: [0.669, 1.101, 1.503, 1.882, 2.257], sdr: [10.412, 10.637, 10.780, 10.879, 10.940]}
tran-figure-5.1:
  description: "Figure 5.1 and Table 5.1: amplify-and-forward relays against five eavesdroppers, by the relays' power."
  config: af-relay
  note: *times
  show: seconds
  set:
    compare: {channels: 100, solvers: &guarding [newton, dca, dca-nullspace, sdr, sdr-nullspace], sweep: [4, 8, 12, 16, 20, 24]}
  cases:
    source at 20: {}
    source at 10: {fields.source_power: 10}
  printed:
    source at 20:
      dca: [2.086, 3.016, 3.644, 4.133, 4.342, 4.812]
      dca-nullspace: [0.100, 0.124, 0.145, 0.163, 0.177, 0.188]
      sdr: [9.257, 9.409, 9.482, 9.440, 9.449, 9.441]
      sdr-nullspace: [0.344, 0.343, 0.344, 0.344, 0.345, 0.345]
    source at 10:
      dca: [2.971, 4.078, 5.055, 5.664, 6.129, 6.623]
      dca-nullspace: [0.117, 0.151, 0.181, 0.202, 0.227, 0.252]
      sdr: [9.004, 9.097, 9.240, 9.246, 9.237, 9.231]
      sdr-nullspace: [0.342, 0.340, 0.340, 0.339, 0.338, 0.341]
tran-figure-5.2:
  description: "Figure 5.2 and Table 5.2: twenty relays, by the number of eavesdroppers."
  config: af-relay
  note: *times
  show: seconds
  set:
    fields.h_sr.init_args.shape: [20]
    fields.h_rd.init_args.shape: [20]
    fields.h_re.init_args.shape: [11, 20]
    fields.relay_power: [0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2]
    compare: {channels: 100, solvers: *guarding, over: K, sweep: [11, 13, 15, 17, 19]}
  printed:
    dca: [11.428, 15.797, 22.038, 32.992, 55.886]
    dca-nullspace: [0.331, 0.303, 0.242, 0.237, 0.186]
    sdr: [17.458, 17.841, 18.380, 19.004, 19.588]
    sdr-nullspace: [0.537, 0.522, 0.486, 0.458, 0.288]
tran-figure-5.3:
  description: "Figure 5.3 and Table 5.3: ten eavesdroppers, by the number of relays."
  config: af-relay
  note: The thesis gives the total power as "50dB", which its other experiments suggest is 50. Its times are from another machine.
  show: seconds
  set:
    fields.h_sr.init_args.shape: [50]
    fields.h_rd.init_args.shape: [50]
    fields.h_re.init_args.shape: [10, 50]
    fields.power: 50
    # Each relay's budget is 0.5 or 2 times the total over M. Every point scales this list to its own M.
    fields.relay_power: [0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2,
      0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2, 0.5, 2]
    compare:
      channels: 100
      solvers: *guarding
      over: M
      sweep:
        - {M: 11, budgets: 227.273, power: 50}
        - {M: 20, budgets: 125, power: 50}
        - {M: 30, budgets: 83.3333, power: 50}
        - {M: 40, budgets: 62.5, power: 50}
        - {M: 50}
  printed:
    dca: [8.949, 8.971, 4.781, 4.041, 2.907]
    dca-nullspace: [0.207, 0.524, 0.850, 0.991, 1.321]
    sdr: [11.126, 14.178, 19.108, 27.611, 39.003]
    sdr-nullspace: [0.174, 0.403, 0.545, 0.880, 1.562]
tran-figure-5.4:
  description: "Figure 5.4 and Table 5.4: friendly jammers, by their power."
  config: jamming
  note: *times
  show: seconds
  set:
    compare: {channels: 100, solvers: [newton, dca, dca-nullspace, subopt], sweep: [20, 40, 60, 80, 100]}
  cases:
    K = 3: {fields.h_se.init_args.shape: [3], fields.h_re.init_args.shape: [3, 10]}
    K = 5: {}
    K = 7: {fields.h_se.init_args.shape: [7], fields.h_re.init_args.shape: [7, 10]}
    K = 9: {fields.h_se.init_args.shape: [9], fields.h_re.init_args.shape: [9, 10]}
  printed:
    K = 3: {dca: [0.625, 1.400, 2.225, 2.926, 3.302], dca-nullspace: [0.566, 1.296, 2.148, 2.891, 3.263], subopt: [0.001, 0.001, 0.001, 0.001, 0.001]}
    K = 5: {dca: [1.844, 3.597, 6.310, 7.397, 8.729], dca-nullspace: [1.763, 3.536, 5.712, 7.135, 8.671], subopt: [0.002, 0.002, 0.002, 0.002, 0.002]}
    K = 7: {dca: [3.332, 6.173, 9.725, 12.408, 15.964], dca-nullspace: [3.118, 6.100, 8.894, 12.329, 15.887], subopt: [0.003, 0.003, 0.003, 0.003, 0.003]}
    K = 9: {dca: [4.849, 10.245, 15.323, 17.081, 22.235], dca-nullspace: [4.261, 8.241, 12.541, 16.991, 22.142], subopt: [0.005, 0.005, 0.005, 0.005, 0.005]}
