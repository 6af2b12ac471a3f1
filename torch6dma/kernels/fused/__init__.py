"""The ``fused`` backend: Numba code for CPUs. `replacements` says which formula each kernel stands for."""

from .replacements import KERNELS, samples_of

__all__ = ["KERNELS", "samples_of"]
