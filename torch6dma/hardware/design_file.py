"""The design file: arrays, labels, the receiver's name and settings."""

import json
from collections.abc import Mapping

import numpy as np

from torch6dma.errors import InputError
from torch6dma.files import PathLike, read_arrays, write_arrays
from torch6dma.hardware.origin import Source

FORMAT = 2  # of a design with extra variables, which a reader of format 1 would leave out; others are format 1
EXTRA = "extra."
LABELS = ("aps", "users", "drops")


def write_design(path: PathLike, variables: Mapping[str, np.ndarray], source: Source, receiver: str) -> None:
    _check(path, variables, source)
    arrays = {"c" if (name, receiver) == ("weights", "local") else name: value for name, value in variables.items()}
    labels = {
        name: np.array(each, dtype=str)
        for name, each in zip(LABELS, (source.aps, source.user_axis, source.drops), strict=True)
    }
    version = FORMAT if any(name.startswith(EXTRA) for name in variables) else 1
    write_arrays(path, version, {**arrays, **labels, "receiver": receiver, "settings": json.dumps(source.settings)})


def read_design(path: PathLike) -> tuple[dict[str, np.ndarray], Source, str]:
    arrays = read_arrays(path, FORMAT, "design")
    try:
        aps, users, drops = (tuple(arrays.pop(name).tolist()) for name in LABELS)
        source = Source.stored(aps, users, drops, dict(json.loads(str(arrays.pop("settings")))))
        receiver = str(arrays.pop("receiver"))
        variables = {"weights" if name == "c" else name: value for name, value in arrays.items()}
        _check(path, variables, source)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is not a whole design file ({type(error).__name__}: {error}).") from None
    return variables, source, receiver


def _check(path: PathLike, variables: Mapping[str, np.ndarray], source: Source) -> None:
    shape = (len(source.drops), len(source.aps), 3)
    positions = variables["positions"].shape
    if variables["orientations"].shape != shape or (*positions[:2], *positions[3:]) != shape:
        raise InputError(
            f"{path}: its positions and orientations do not match its {shape[0]} drops and {shape[1]} APs."
        )
    if not all(values.dtype.kind in "US" or np.isfinite(values).all() for values in variables.values()):
        raise InputError(f"{path} holds values that are not finite.")
