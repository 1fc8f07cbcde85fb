version: 1
description: ''
problem: secure-downlink
fields:
  h:
    class_path: Rayleigh
    init_args:
      shape:
      - 2
      - 3
  h_eve:
    class_path: Rayleigh
    init_args:
      shape:
      - 1
      - 3
  power: 10 dB
realisations: null
seed: 0
train:
  model:
    class_path: TransmitPredictor
    init_args:
      layers: 1
      width: 2
  teacher: quasi-newton
  teacher_batches: 1
  teacher_cache: null
  estimation_error: 0.0
  steps: 4
  batch_size: 2
  learning_rate: 0.003
  validation_size: 2
  validate_every: 2
  held_out: 0.2
  fields: {}
  mixture: []
  logger: null
  trainer: {}
compare:
  channels: 512
  solvers: null
  over: null
  sweep: null
  sweep_channels: null
  outage: null
  early_stops: true
  chunk_size: 1024
  time_limit: null
  further_sweeps: null
