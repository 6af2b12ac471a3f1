"""The fused CPU path. Importing this package does not load Numba; `torch6dma.kernels.ops` does."""

from torch import Tensor

from torch6dma.errors import InputError, check_choice

BACKENDS = ("auto", "torch", "fused")


def use_fused(backend: str, tensor: Tensor) -> bool:
    """Say whether ``backend`` means the fused kernels for data on this tensor's device."""
    check_choice("backend", backend, BACKENDS)
    if backend == "fused" and not tensor.is_cpu:
        raise InputError(f"backend=fused runs on the CPU, not on {tensor.device}. Use backend=auto or device=cpu.")
    return backend != "torch" and tensor.is_cpu
