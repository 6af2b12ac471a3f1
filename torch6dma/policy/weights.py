"""Policy files: safetensors, with a format version, a checksum and the training settings as metadata."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torch6dma.errors import InputError, warn_all
from torch6dma.files import PathLike, atomic, check_format

from .network import Architecture, Policy
from .unrolled import SCHEDULE, Unrolled

FORMATS = {"messages": 1, "unrolled": 2}
FIRST_FIELDS = ("width", "layers", "moves")  # all that format 1 knows of an architecture
SHIPPED = Path(__file__).parents[1] / "data" / "policy.safetensors"
OPTIMIZER = "optimizer."  # prefix of the tensors that a checkpoint holds beside the network's


def new_policy(architecture: Architecture) -> Policy:
    return (Unrolled if architecture.kind == "unrolled" else Policy)(architecture)


def _checksum(tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode() + tensors[name].numpy().tobytes())
    return digest.hexdigest()


def save_policy(
    path: PathLike,
    policy: Policy,
    training: Mapping[str, Any] | None = None,
    optimizer: Mapping[str, Tensor] | None = None,
) -> None:
    """Write a policy. With the optimizer's state it is also a checkpoint."""
    with torch.random.fork_rng(devices=[]):
        if new_policy(policy.architecture).state_dict().keys() != policy.state_dict().keys():
            warn_all([f"load_policy cannot build a {type(policy).__name__}. Read its weights with safetensors."])
    named = {**policy.state_dict(), **{OPTIMIZER + name: value for name, value in (optimizer or {}).items()}}
    tensors = {name: value.detach().cpu().contiguous() for name, value in named.items()}
    version = FORMATS[policy.architecture.kind]
    size = asdict(policy.architecture)
    metadata = {
        "format": str(version),
        "architecture": json.dumps({name: size[name] for name in FIRST_FIELDS} if version == 1 else size),
        "training": json.dumps(training or {}),
        "sha256": _checksum(tensors),
    }
    with atomic(path) as file:
        file.write(safetensors.torch.save(tensors, metadata))


def _architecture(stated: dict[str, Any], tensors: Mapping[str, Tensor]) -> Architecture:
    """An unrolled policy in a file of format 1 has its heads in its last layer's size, and the default trial moves."""
    if "kind" in stated or (last := tensors.get(f"plan.{2 * stated['layers']}.bias")) is None:
        return Architecture(**stated)
    return Architecture(**stated, kind="unrolled", heads=(len(last) - SCHEDULE) // 4)


def read_policy(path: PathLike) -> tuple[Policy, dict[str, Any], dict[str, Tensor]]:
    """Return the policy, its training settings, and the optimizer's state if the file is a checkpoint."""
    if not (path := Path(path).expanduser()).is_file():
        raise InputError(f"The policy file {path} does not exist.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(f"{path} is damaged or is not a safetensors file ({error}).") from None
    version = metadata.get("format", "")
    check_format(path, int(version) if version.isdecimal() else None, max(FORMATS.values()), "policy")
    optimizer = {name.removeprefix(OPTIMIZER): value for name, value in tensors.items() if name.startswith(OPTIMIZER)}
    try:
        # Building a network draws initial weights, which must not move the caller's random state.
        with torch.random.fork_rng(devices=[]):
            policy = new_policy(_architecture(json.loads(metadata["architecture"]), tensors))
        policy.load_state_dict({name: value for name, value in tensors.items() if not name.startswith(OPTIMIZER)})
        training = json.loads(metadata["training"])
        intact = metadata["sha256"] == _checksum(tensors) and all(t.isfinite().all() for t in tensors.values())
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        raise InputError(f"{path} does not match the policy network that it describes ({reason}).") from None
    if not intact:
        raise InputError(
            f"{path} is damaged: its weights fail their checksum or are not finite. Copy or train it again."
        )
    return policy, training, optimizer


def load_policy(path: PathLike | None = None) -> Policy:
    """Return the shipped policy, or the one in a file.

    Args:
        path: A file from training or from `save_policy`. None is the shipped policy.

    Returns:
        A `Policy`, whose ``design`` method gives poses without a solver.

    Examples:
        >>> csi = torch6dma.Ring("dense", num_aps=3, num_users=2).csi(2)
        >>> torch6dma.load_policy().design(csi).orientations.shape
        torch.Size([2, 3, 3])
    """
    return read_policy(SHIPPED if path is None else path)[0].eval()


@cache
def shipped_checksum() -> str:
    return hashlib.sha256(SHIPPED.read_bytes()).hexdigest()[:16]
