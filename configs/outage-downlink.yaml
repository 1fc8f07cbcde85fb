version: 1
description: The least power at which three users each miss 2 bit/s/Hz in at most 5% of the errors, after Wang et al.
problem: imperfect-broadcast-min-power
fields:
  h: {class_path: Rayleigh, init_args: {shape: [3, 1, 4]}}
  rate: 2
  error_h: 0.002
  outage_probability: 0.05
train:
  model: {class_path: BeamNetwork, init_args: {layers: 8}}
  steps: 200
  batch_size: 32
  validation_size: 32
compare:
  solvers: [sample-average, plug-in, perfect]
  channels: 32
  early_stops: false
  sweep: [1, 1.5, 2]
