version: 1
problem: ofdm-wiretap
fields:
  h_bob: {class_path: Rayleigh, init_args: {shape: [2, 1, 2]}}
  h_eve: {class_path: Rayleigh, init_args: {shape: [2, 1, 2]}}
  power: 10
train: {steps: 2, batch_size: 2, validation_size: 2, validate_every: 1}
