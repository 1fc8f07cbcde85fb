version: 1
description: ''
problem: ofdm-wiretap
fields:
  h_bob:
    class_path: Rayleigh
    init_args:
      shape:
      - 2
      - 1
      - 2
  h_eve:
    class_path: Rayleigh
    init_args:
      shape:
      - 2
      - 1
      - 2
  power: 10
realisations: null
seed: 0
train:
  model:
    class_path: GraphPredictor
  teacher: null
  teacher_batches: 64
  teacher_cache: null
  estimation_error: 0.0
  steps: 2
  batch_size: 2
  learning_rate: 0.008
  validation_size: 2
  validate_every: 1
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
  untrained: false
  chunk_size: 1024
  time_limit: null
  further_sweeps: null
  style: null
  figure_size: null
