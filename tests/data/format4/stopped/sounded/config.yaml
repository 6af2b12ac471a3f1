drops: 4
seed: 0
schemes:
- fpa
- 6dma
- 6dma_known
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
  instantaneous_samples: null
device: auto
dtype: complex64
memory_gb: null
chunk_drops: 2
power:
  control: false
  range_db: 30.0
backend: auto
link: uplink
objective:
  downlink_share: 0.5
  kind: sum_rate
  weights: null
  min_rate: 0.0
  margin: 0.05
  _target_: null
array:
  rows: 1
  columns: 2
  spacing_wavelengths: 5.0
  region_wavelengths: 1.0
  rotation_deg: 30.0
  pattern: cosine
  position_step_mm: 0.0
  rotation_step_deg: 0.0
  polarization: none
  region: squares
  width_wavelengths: null
  height_wavelengths: null
  fixed: false
  per_ap: {}
  pattern_boresight: +x
  coupling: false
  efficiency: 0.95
  min_spacing_wavelengths: 0.5
pilots:
  count: null
  coherence: 200
  boost_db: 0.0
channel:
  fading: gaussian
  xpr_db: 8.0
  wavefront: plane
  _target_: null
robust:
  walk_m: 0.0
  angle_deg: 0.0
clusters:
  rule: all
  size: 4
radio:
  tx_power_dbm: 60
  noise_dbm: -70.0
  carrier_ghz: 20.0
  bandwidth_mhz: 100.0
  subcarriers: 48
  ap_power_dbm: 42.0
tracking:
  speed_mps: null
  moments: 4
  interval_s: 1.0
  antenna_mm_s: 5.0
  panel_deg_s: 5.0
  iterations: 100
sounding:
  poses: 8
  blocks: 8
  pilot_gain: 10.0
overwrite: false
scenario:
  name: uniform
  num_aps: 2
  num_users: 3
  num_paths: 6
  rician_db: 10.0
solver:
  iterations: 30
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
  diagonal: null
  constraints: multipliers
  retries: 4
  robust_iterations: 2400
  moments: batch
  scouts: 192
receiver:
  _target_: torch6dma.receivers.Local
