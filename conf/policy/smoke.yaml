# A few seconds, to check an installation.
defaults: [full, _self_]

steps: 60
drops: 8
width: 16
validation_drops: 4
validate_every: 30
checkpoint_every: 10
