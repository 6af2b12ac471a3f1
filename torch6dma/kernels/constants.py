"""Numbers that the torch path and the kernels must agree on. They live here so that a change recompiles the kernels."""

POLE = 1e-12  # added to x² + y² in the patterns, so that slopes stay finite straight above and below the panel
FLOOR = 1e-30  # added to the disturbance, so that a silent user has rate 0
