"""A ray tracer's padded arrays to a site."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torch6dma.errors import InputError

from .base import AccessPoints
from .site import Paths, Site


class TracedDrop(NamedTuple):
    """Angles at the AP and gains, ``[APs, users, paths]``, and positions. A gain that is not finite is no path."""

    azimuth_deg: np.ndarray
    zenith_deg: np.ndarray
    gain_db: np.ndarray
    aps_m: np.ndarray
    users_m: np.ndarray


def _labels(given: Sequence[str] | None, prefix: str, count: int) -> tuple[str, ...]:
    labels = tuple(f"{prefix}{i + 1}" for i in range(count)) if given is None else tuple(map(str, given))
    if len(set(labels)) != count or len(labels) != count:
        raise InputError(f"Expected {count} distinct {prefix} labels, got {list(labels)}.")
    return labels


def traced_site(
    drops: Sequence[TracedDrop],
    boresight_azimuth_deg: ArrayLike,
    downtilt_deg: ArrayLike,
    ap_labels: Sequence[str] | None,
    user_labels: Sequence[str] | None,
) -> Site:
    if not drops:
        raise InputError("There are no drops to import.")
    first = drops[0]
    columns = []
    for number, drop in enumerate(drops):
        if drop.aps_m.shape != first.aps_m.shape or not np.allclose(drop.aps_m, first.aps_m, atol=1e-3):
            raise InputError(f"The APs of drop {number} are not where those of drop 0 are. Are APs and users swapped?")
        if drop.users_m.shape != first.users_m.shape:
            raise InputError(f"Drop {number} has {len(drop.users_m)} users and drop 0 has {len(first.users_m)}.")
        present = np.isfinite(drop.gain_db)
        ap, user, _ = np.nonzero(present)
        columns.append((np.full_like(ap, number), ap, user, *(values[present].astype(float) for values in drop[:3])))
    paths = Paths(*map(np.concatenate, zip(*columns, strict=True)))
    if not len(paths.gain_db):
        raise InputError("The ray tracer found no path between any AP and any user.")
    mounts = np.asarray(boresight_azimuth_deg), np.asarray(downtilt_deg)
    aps = AccessPoints(_labels(ap_labels, "AP", len(first.aps_m)), first.aps_m, *mounts)
    positions = np.stack([drop.users_m for drop in drops]).astype(float)
    return Site(aps, _labels(user_labels, "UE", len(first.users_m)), [*map(str, range(len(drops)))], paths, positions)
