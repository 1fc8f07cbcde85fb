version: 1
description: Ten OFDMA users and five friendly jammers in the unit square (Alvarado et al., section V.A).
problem: ofdma-jamming
fields:
  g_sd: {class_path: UnitSquare, init_args: {link: sd, users: 10, jammers: 5}}
  g_se: {class_path: UnitSquare, init_args: {link: se, users: 10, jammers: 5}}
  g_jd: {class_path: UnitSquare, init_args: {link: jd, users: 10, jammers: 5}}
  g_je: {class_path: UnitSquare, init_args: {link: je, users: 10, jammers: 5}}
  power: 10
  jammer_power: 10
compare:
  solvers: [quasi-newton, sca-centralised, dca-distributed, uniform-jamming, no-jamming]
  channels: 8
  sweep: [0 dB, 10 dB, 20 dB]
  sweep_channels: 2
