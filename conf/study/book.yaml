# The users' rates in the cell-free book's scenario: both directions, with fixed and with movable antennas.
scenarios: [book]
overrides: [drops=4, receiver=lp_mmse, "schemes=[fpa,6dma]"]
sweeps:
  users:
    setting: link
    values: [uplink, downlink]
    label: Link
    plot: users
