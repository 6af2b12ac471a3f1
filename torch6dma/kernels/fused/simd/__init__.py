"""Vector primitives for the CPU kernels: types whose lanes hold samples, and arithmetic on them."""
