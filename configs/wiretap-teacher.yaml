version: 1
description: The predictor, trained to imitate the default solver.
problem: mimo-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [4, 4]}}
  power: 10 dB
train:
  model: {class_path: BeamPredictor}
  teacher: newton
  steps: 1000
  learning_rate: 0.01
