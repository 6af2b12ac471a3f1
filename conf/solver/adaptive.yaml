# CSSCA with minibatches and a per-coordinate proximal scale. The keys are those of torch6dma.Solver.
iterations: 300
samples: 16
antithetic: true
optimizer: cssca  # or a class in torch.optim
options: {}  # its further arguments, as in +solver.options.momentum=0.9
adaptive: true
rho: 0.2
position_step: 0.2
orientation_step: 0.06
weight_step: 0.15
power_step: 1.0
cosine: true
relative_weights: true
starts: 1
safeguard: true
validation_samples: 192
refit_every: 20
