"""Which device a job runs on, and why a GPU that is there may not be used."""

import os
import shutil
import sysconfig
import warnings
from functools import cache
from pathlib import Path

import torch

from torch6dma.errors import InputError, warn_all
from torch6dma.numerics.geometry import rounds_products

HELP = "see docs/performance.md"
GPU_SHARE = 0.7  # of its free memory; the rest is for fragmentation and for the libraries' workspaces
TF32_NOTE = (
    "PyTorch may round matrix products to TF32, which keeps three digits. Phases stay exact, but rates may be off in "
    'their third digit, and nulls end at about 60 dB. Call torch.set_float32_matmul_precision("highest"), or set '
    "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE=0, which NVIDIA's containers set to 1."
)


def automatic_device() -> torch.device:
    """Return a GPU that works, or else the CPU. A user who has an NVIDIA card is told why it is not used."""
    if torch.cuda.is_available():
        if (reason := _fault("cuda")) is None:
            return torch.device("cuda")
        warnings.warn(f"Running on the CPU. {reason}", stacklevel=3)
    elif reason := _unseen_card():
        warnings.warn(f"Running on the CPU. {reason} Set device=cpu to silence this.", stacklevel=3)
    return torch.device("cpu")


def check_gpu(device: torch.device) -> None:
    if (device.index or 0) >= (count := torch.cuda.device_count()):
        advice = "Use device=cpu." if count else _unseen_card() or "Use device=cpu."
        raise InputError(f"device={device}, but PyTorch {torch.__version__} finds {count or 'no'} CUDA GPU. {advice}")
    if reason := _fault(str(device)):
        raise InputError(f"device={device} cannot be used. {reason}")


def _unseen_card() -> str | None:
    """NVIDIA's driver brings the program nvidia-smi. A job that was given no GPU on purpose gets no advice."""
    if shutil.which("nvidia-smi") is None or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        return None
    if torch.version.cuda is None:
        cause = "was built without CUDA, as PyPI's is for Windows"
    else:
        cause = f"finds no card that works with CUDA {torch.version.cuda}"
    return f"This machine has NVIDIA's driver, but PyTorch {torch.__version__} {cause}. For another build, {HELP}."


@cache
def _fault(device: str) -> str | None:
    """Try a GPU with real work. PyTorch lists cards that its build has no code for."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            matrix = torch.eye(2, dtype=torch.complex64, device=device)
            torch.linalg.solve_ex(matrix @ matrix + 1, matrix).result.abs().sum().item()
    except (RuntimeError, AssertionError) as error:
        return (
            f"PyTorch {torch.__version__} fails on the GPU: {str(error).strip().splitlines()[0]}. An older card or "
            f"driver needs another build of PyTorch; {HELP}."
        )
    return None


def usable_gpu_bytes(device: torch.device) -> float:
    """Return the working memory to plan for. What PyTorch has reserved and does not use counts as free."""
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return GPU_SHARE * (torch.cuda.mem_get_info(device)[0] + idle)


def can_build_c() -> bool:
    compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")
    return bool(compiler) and (Path(sysconfig.get_path("include")) / "Python.h").exists()


@cache
def prepare_cuda() -> None:
    """PyTorch 2.13 sends real outer products to Triton, which fails without a C compiler. Use cuBLAS for them then.

    This changes a setting of the whole process, but only where those products could not be computed at all.
    It also warns, once, if the GPU may round to TF32.
    """
    if rounds_products():
        warn_all([TF32_NOTE])
    if (native := getattr(torch.backends, "python_native", None)) is not None and not can_build_c():
        native.disable_operations("bmm")
