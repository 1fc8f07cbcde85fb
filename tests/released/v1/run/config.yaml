version: 1
description: ''
problem: mimo-wiretap
fields:
  h_bob:
    class_path: Rayleigh
    init_args:
      shape:
      - 2
      - 2
  h_eve:
    class_path: Rayleigh
    init_args:
      shape:
      - 1
      - 2
  power: 10 dB
realisations: null
seed: 0
train:
  model:
    class_path: BeamPredictor
    init_args:
      width: 2
  teacher: newton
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
  logger: null
  trainer: {}
compare:
  channels: 2
  solvers:
  - newton
  - name: dca
    max_steps: 3
  over: null
  sweep:
  - 1
  sweep_channels: null
  outage: null
  early_stops: false
  chunk_size: 1024
