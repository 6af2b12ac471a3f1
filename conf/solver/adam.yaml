# The yardstick: projected Adam with cosine decay.
defaults: [adaptive, _self_]

iterations: 1000
samples: 32
antithetic: false
optimizer: Adam
options:
  betas: [0.9, 0.99]
orientation_step: 0.05
weight_step: 0.03
relative_weights: false
safeguard: false
