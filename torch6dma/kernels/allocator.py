"""A hint to the C library's allocator."""

import torch


def keep_freed_memory() -> None:
    """Once glibc has freed one large block it keeps up to 64 MB, and stops mapping a step's buffers anew each time."""
    torch.empty(31 << 20, dtype=torch.uint8)
