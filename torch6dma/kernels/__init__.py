"""The fast paths. Only `torch6dma.backends` chooses them; the model's own files do not know them."""
