defaults:
  - _self_
  - scenario: uniform
  - solver: adaptive
  - receiver: local
  - command

drops: null  # 200 on a ring, all of a site's
seed: 0
schemes: [centralized_fpa, fpa, position, orientation, 6dma, policy]  # also: pointing

array:
  rows: 2
  columns: 3
  spacing_wavelengths: 5.0
  region_wavelengths: 1.0  # side of each antenna's square
  rotation_deg: 30.0  # one limit, or [pitch, roll, yaw]
  pattern: cosine  # cosine, tr38901, isotropic
  position_step_mm: 0.0  # motor steps; 0 is continuous
  rotation_step_deg: 0.0

radio:
  tx_power_dbm: 42.0
  noise_dbm: -70.0
  carrier_ghz: 20.0

pilots:
  count: null  # null is perfect CSI
  coherence: 200  # symbols a block
  boost_db: 0.0  # pilot power over full data power

power:
  control: false
  range_db: 30.0  # how far below full power a user may be set

objective:
  kind: sum_rate  # or proportional_fair
  weights: null  # one for each user
  min_rate: 0.0  # bit/s/Hz for each user
  margin: 0.05  # the solver aims this share above min_rate

pose:
  shared: false  # one pose for all drops
  held_out: 0.5  # share of the drops that a shared pose is not fitted to

policy:
  weights: null  # null is the shipped file
  warm_start: false  # start the solver from the policy

evaluation:
  samples: 2048
  curve_points: 25  # on each convergence curve; 0 turns them off
  curve_samples: 64

device: auto  # auto, cpu, cuda, cuda:N
backend: auto  # auto, torch, fused
dtype: complex64  # or complex128
memory_gb: null  # working memory: 1 on a CPU, 4 on a GPU
chunk_drops: null  # most drops at once: 100 on a CPU, 1000 on a GPU
overwrite: false  # replace what the run folder holds
