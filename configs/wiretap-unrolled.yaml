version: 1
description: Two unrolled DCA steps, trained on correlated channels with a Rician eavesdropper.
problem: mimo-wiretap
fields:
  h_bob: {class_path: Kronecker, init_args: {shape: [4, 4], receive: 0.3, transmit: 0.6}}
  h_eve: {class_path: Rician, init_args: {shape: [4, 4], k_factor: 3 dB}}
  power: 10 dB
train:
  model: {class_path: UnrolledDCA, init_args: {layers: 2}}
  steps: 300
  batch_size: 128
  learning_rate: 0.05
  validate_every: 50
