# Settings that are not typed are those of the run that made the design.
defaults:
  - run
  - _self_

design: null  # a designs/NAME.npz file
design_drop: null  # use this drop's pose for every drop
errors:  # standard deviations of Gaussian errors
  angle_deg: 0.0  # arrival directions, on each axis
  position_mm: 0.0  # antenna motors
  rotation_deg: 0.0  # panel motors
