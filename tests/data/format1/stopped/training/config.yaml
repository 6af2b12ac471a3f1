seed: 0
array:
  rows: 2
  columns: 3
  spacing_wavelengths: 5.0
  region_wavelengths: 1.0
  rotation_deg: 30.0
  pattern: cosine
device: auto
backend: auto
overwrite: false
policy:
  steps: 60
  drops: 8
  samples: 16
  fit_samples: 64
  lr: 0.002
  width: 4
  layers: 2
  moves: 4
  validation_drops: 4
  validate_every: 30
  checkpoint_every: 10
