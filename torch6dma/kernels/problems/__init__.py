"""The fast paths of `torch6dma.problems`, in one module for each backend."""
