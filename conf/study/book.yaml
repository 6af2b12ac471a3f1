# The users' rates in the cell-free book's scenario: both directions, with fixed and with movable antennas.
scenarios: [book]
overrides: [drops=2, evaluation.samples=512, receiver=lp_mmse, "schemes=[fpa,6dma]"]
sweeps:
  users:
    setting: link
    values: [uplink, downlink]
    label: Link
    plot: users
