"""DeepMIMO v4 datasets to a site. This module does not import DeepMIMO.

In DeepMIMO ``power`` is in dBW for 0 dBW sent, so it is the path gain in dB. Angles are in degrees, the ``*_el`` ones
are measured from +z despite their name, and absent paths are NaN.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torch6dma.errors import InputError

from .site import Site
from .traced import TracedDrop, traced_site


def from_deepmimo(
    dataset: Any,
    boresight_azimuth_deg: ArrayLike,
    downtilt_deg: ArrayLike = 0.0,
    *,
    users: ArrayLike,
    ap_labels: Sequence[str] | None = None,
    user_labels: Sequence[str] | None = None,
) -> Site:
    """Convert what ``deepmimo.load`` returns. Each transmitter becomes an AP, with its departure angles.

    Args:
        dataset: A ``Dataset``, or a ``MacroDataset`` whose transmitters share one receiver set.
        boresight_azimuth_deg, downtilt_deg: The mounts: one number, or one for each AP.
        users: Indices into the loaded receivers, ``[users]`` or ``[drops, users]``.
        ap_labels, user_labels: One for each transmitter, and one for each column of ``users``.
    """
    parts = vars(dataset).get("datasets", [dataset])
    if type(dataset).__name__ == "DynamicDataset":
        raise InputError("This DeepMIMO dataset has several snapshots. Pass one of them, as in dataset[0].")
    grid = np.asarray(parts[0]["rx_pos"])
    if not all(np.array_equal(part["rx_pos"], grid) for part in parts):
        raise InputError(
            "The transmitters have different receivers. Load one set, as in deepmimo.load(name, rx_sets=[0])."
        )
    chosen = np.atleast_2d(users)
    if (
        chosen.ndim != 2
        or chosen.dtype.kind not in "iu"
        or not chosen.size
        or chosen.min() < 0
        or chosen.max() >= len(grid)
    ):
        raise InputError(f"users must be [users] or [drops, users] receiver indices from 0 to {len(grid) - 1}.")

    def gather(name: str) -> np.ndarray:
        """Return [drops, APs, users, paths], padded with NaN to the longest transmitter."""
        if any(part.get(name) is None for part in parts):
            raise InputError(f"The dataset was loaded without {name}. Load power, aod_az, aod_el, rx_pos and tx_pos.")
        blocks = [np.asarray(part[name])[chosen].astype(float) for part in parts]
        width = max(block.shape[-1] for block in blocks)
        return np.stack(
            [np.pad(b, ((0, 0), (0, 0), (0, width - b.shape[-1])), constant_values=np.nan) for b in blocks], 1
        )

    aps = np.stack([np.reshape(part["tx_pos"], 3) for part in parts]).astype(float)
    rows = zip(gather("aod_az"), gather("aod_el"), gather("power"), grid[chosen], strict=True)
    drops = [TracedDrop(azimuth, zenith, gain, aps, places) for azimuth, zenith, gain, places in rows]
    return traced_site(drops, boresight_azimuth_deg, downtilt_deg, ap_labels, user_labels)
