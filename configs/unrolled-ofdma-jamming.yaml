version: 1
description: Trains the shipped unrolling for OFDMA jamming.
problem: ofdma-jamming
fields:
  g_sd: {class_path: UnitSquare, init_args: {link: sd, users: 10, jammers: 5}}
  g_se: {class_path: UnitSquare, init_args: {link: se, users: 10, jammers: 5}}
  g_jd: {class_path: UnitSquare, init_args: {link: jd, users: 10, jammers: 5}}
  g_je: {class_path: UnitSquare, init_args: {link: je, users: 10, jammers: 5}}
  power: 10
  jammer_power: 10
train:
  model: {class_path: UnrolledSCA, init_args: {layers: 3, start: learned}}
  fields:
    power: {class_path: LogUniform, init_args: {low: 0 dB, high: 20 dB}}
    jammer_power: {class_path: LogUniform, init_args: {low: 0 dB, high: 20 dB}}
  steps: 50
  batch_size: 16
  learning_rate: 0.03
  validation_size: 64
  validate_every: 25
compare:
  solvers: [quasi-newton, sca-centralised, accelerated-dca, unrolled]
  channels: 16
  sweep: []
