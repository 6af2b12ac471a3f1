# The gain against the users' speed, and against the motors' speed at a walk of 1.4 m/s.
scenarios: [uniform, etoile]
overrides:
  - drops=16
  - schemes=[fpa,one_off,one_off_robust,tracked,tracked_policy]
  - tracking.speed_mps=1.4
sweeps:
  walking:
    setting: tracking.speed_mps
    values: [0.0, 0.5, 1.4, 3.0]
    label: Walking speed (m/s)
  antenna_motors:
    setting: tracking.antenna_mm_s
    values: [0.0, 1.0, 5.0, 15.0]
    label: Speed of the antenna motors (mm/s)
  panel_motors:
    setting: tracking.panel_deg_s
    values: [0.0, 1.0, 5.0, 15.0]
    label: Speed of the panel motors (°/s)
