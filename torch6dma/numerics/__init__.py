"""Mathematics that the cell-free model and `torch6dma.problems` share."""
