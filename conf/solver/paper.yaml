# Algorithm 1 of the paper.
defaults: [adaptive, _self_]

iterations: 100
samples: 1
antithetic: false
adaptive: false
rho: [1.0, 0.9]
position_step: 0.1
orientation_step: 0.03
weight_step: 0.03
cosine: false
relative_weights: false
safeguard: false
