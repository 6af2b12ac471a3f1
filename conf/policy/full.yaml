# The shipped weights.
steps: 32000
drops: 32
samples: 16
fit_samples: 64
lr: 2.0e-3
width: 48
layers: 2
moves: 4
validation_drops: 64
validate_every: 2000
checkpoint_every: 500
