defaults:
  - _self_
  - policy: full
  - command

seed: 0
array:  # half of the batches vary the bounds around this panel, and a quarter its shape
  rows: 2
  columns: 3
  spacing_wavelengths: 5.0
  region_wavelengths: 1.0
  rotation_deg: 30.0
  pattern: cosine
device: auto
backend: auto
overwrite: false
