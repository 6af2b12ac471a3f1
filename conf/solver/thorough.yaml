# Several starts, halved after each round.
defaults: [adaptive, _self_]

iterations: 2400
starts: 8
validation_samples: 512
