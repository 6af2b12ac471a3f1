# Every numerical figure of the paper, and a sweep of the transmit power.
scenarios: [uniform, dense]
solvers: [paper, adaptive]
figures: [layout, convergence, cdf]
sweeps:
  region:
    setting: array.region_wavelengths
    values: [0.0, 0.5, 1.0, 2.0, 3.0, 4.0]
    label: Side of the movable region (λ)
  rotation:
    setting: array.rotation_deg
    values: [0.0, 10.0, 20.0, 30.0, 45.0, 60.0, 90.0]
    label: Rotation limit (±degrees)
  rician:
    setting: scenario.rician_db
    values: [-10.0, -5.0, 0.0, 5.0, 10.0, 15.0, 20.0]
    label: Rician factor (dB)
  power:
    setting: radio.tx_power_dbm
    values: [24.0, 30.0, 36.0, 42.0, 48.0, 54.0]
    label: Transmit power (dBm)
