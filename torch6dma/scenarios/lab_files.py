"""The arrays of a .npz or .mat file, as labs save them."""

import math
import zipfile
import zlib
from pathlib import Path

import numpy as np

from torch6dma.errors import InputError

MOST_NUMBERS = 2**28  # in one array. In complex double precision that is 4 GiB.


def read_variables(path: Path) -> dict[str, np.ndarray]:
    """Return the file's arrays by name. The fields of a MATLAB struct count as variables."""
    from scipy.io import matlab  # slow to import, and few runs need it

    try:
        if zipfile.is_zipfile(path):
            return _from_npz(path)
        with open(path, "rb") as file:
            for name, shape, _ in matlab.whosmat(file):
                _check_size(name, shape)
            file.seek(0)
            return _unwrapped({name: value for name, value in matlab.loadmat(file).items() if name[:2] != "__"})
    except InputError:
        raise
    except NotImplementedError:
        raise InputError("MATLAB's version 7.3 is not read. Save the file with the option -v7.") from None
    except (
        OSError,
        ValueError,
        TypeError,
        IndexError,
        EOFError,
        MemoryError,
        zipfile.BadZipFile,
        zlib.error,
        matlab.MatReadError,
    ) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read it as a .npz or .mat file of plain arrays ({reason}).") from None


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MOST_NUMBERS:
        raise InputError(
            f"{name} is too large: its header claims the shape {list(shape)}, and the limit is {MOST_NUMBERS:,} "
            "numbers. Split the drops over several files."
        )


def _from_npz(path: Path) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(path) as archive:
        for name in archive.namelist():
            with archive.open(name) as member:
                first = np.lib.format.read_magic(member) == (1, 0)
                header = np.lib.format.read_array_header_1_0 if first else np.lib.format.read_array_header_2_0
                _check_size(name.removesuffix(".npy"), header(member)[0])
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def _unwrapped(variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name, value in variables.items():
        _check_size(name, np.shape(value))  # The list of variables does not show a struct's fields.
        fields = getattr(getattr(value, "dtype", None), "names", None)
        own = (
            _unwrapped({field: value.flat[0][field] for field in fields})
            if fields and value.size == 1
            else {name: value}
        )
        if twice := sorted(own.keys() & found.keys()):
            raise InputError(f"it holds {twice[0]} twice, in different structs. Save one measurement in each file.")
        found |= own
    return found
