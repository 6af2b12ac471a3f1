drops: 4
seed: 0
schemes:
- fpa
- 6dma
array:
  rows: 1
  columns: 2
  spacing_wavelengths: 5.0
  region_wavelengths: 1.0
  rotation_deg: 30.0
  pattern: cosine
  position_step_mm: 0.0
  rotation_step_deg: 0.0
radio:
  tx_power_dbm: 42.0
  noise_dbm: -70.0
  carrier_ghz: 20.0
pilots:
  count: null
  coherence: 200
  boost_db: 0.0
power:
  control: false
  range_db: 30.0
objective:
  kind: sum_rate
  weights: null
  min_rate: 0.0
  margin: 0.05
pose:
  shared: false
  held_out: 0.5
policy:
  weights: null
  warm_start: false
evaluation:
  samples: 64
  curve_points: 2
  curve_samples: 64
device: auto
backend: auto
dtype: complex64
memory_gb: null
chunk_drops: 2
overwrite: false
scenario:
  name: dense
  num_aps: 2
  num_users: 3
  num_paths: 6
  rician_db: 10.0
solver:
  iterations: 100
  samples: 16
  antithetic: true
  optimizer: cssca
  options: {}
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
receiver:
  _target_: torch6dma.receivers.Local
study_file: null
cluster:
  executor: null
  shards: 8
  only: null
  gpus: 1
  cpus: 2
  timeout_min: 120
  partition: null
  parameters: {}
study:
  scenarios:
  - uniform
  - dense
  - etoile
  solvers:
  - adaptive
  overrides:
  - drops=32
  - schemes=[fpa,6dma]
  - evaluation.curve_points=0
  figures: []
  sweeps:
    fronthaul:
      setting: receiver
      values:
      - mr
      - lsfd
      - local
      - serial
      - centralized
      plot: fronthaul
