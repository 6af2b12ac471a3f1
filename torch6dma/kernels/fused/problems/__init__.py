"""Kernels for `torch6dma.problems`. Each lane holds one row of the search."""
