# The paper's figures from a few drops and points.
defaults: [paper, _self_]

overrides: [drops=8, evaluation.samples=512]
sweeps:
  region: {values: [0.0, 1.0, 4.0]}
  rotation: {values: [0.0, 30.0, 60.0]}
  rician: {values: [-10.0, 10.0, 20.0]}
  power: {values: [30.0, 42.0, 54.0]}
