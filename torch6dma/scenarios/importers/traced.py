"""A ray tracer's padded arrays to a site, through the checks that tables get."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torch6dma.channel.radio import SPEED_OF_LIGHT
from torch6dma.channel.unit_checks import check_paths
from torch6dma.errors import InputError, check_choice, warn_all
from torch6dma.scenarios.base import AccessPoints
from torch6dma.scenarios.sites import site_warnings
from torch6dma.scenarios.sites.roster import Places
from torch6dma.scenarios.sites.site import Paths, Site

from .sight import sight_levels

MATCH_M = 0.5
ELEMENT_WAVELENGTHS = 2.0  # points this close are elements of one array


class TracedDrop(NamedTuple):
    """Columns of `Paths`, each ``[APs, users, paths]``, and positions. A gain that is NaN or −inf is no path."""

    columns: dict[str, np.ndarray]
    aps_m: np.ndarray
    users_m: np.ndarray


class Mounts(NamedTuple):
    """An importer's arguments that describe the APs."""

    boresight_azimuth_deg: ArrayLike | str
    downtilt_deg: ArrayLike
    labels: Sequence[str] | None
    positions_m: ArrayLike | None


def _labels(given: Sequence[str] | None, prefix: str, count: int) -> tuple[str, ...]:
    labels = tuple(f"{prefix}{i + 1}" for i in range(count)) if given is None else tuple(map(str, given))
    if len(set(labels)) != count or len(labels) != count or not all(labels):
        raise InputError(f"Expected {count} distinct {prefix} labels, got {list(labels)}.")
    warn_all(site_warnings.about_labels(prefix, labels))
    return labels


def chosen_users(users: Any, count: int) -> list[np.ndarray]:
    """Return each drop's receivers, from one list of indices or from a list for each drop."""
    rows = [users] if not np.iterable(users) or not all(map(np.iterable, users)) else list(users)
    drops = [np.atleast_1d(row) for row in rows]
    if not drops or not all(
        d.ndim == 1 and d.size and d.dtype.kind in "iu" and 0 <= d.min() <= d.max() < count for d in drops
    ):
        raise InputError(f"users must be [users] or [drops, users] receiver indices from 0 to {count - 1}.")
    if any(len(np.unique(drop)) < len(drop) for drop in drops):
        warnings.warn("A drop names one receiver twice, so two of its users stand in one place.", stacklevel=3)
    return drops


def padded(links: Sequence[Sequence[np.ndarray]], names: Sequence[str]) -> dict[str, np.ndarray]:
    """Turn each AP's and each user's ``[paths, columns]`` into the columns of a `TracedDrop`."""
    out = np.full((len(links), len(links[0]), max(len(link) for row in links for link in row), len(names)), np.nan)
    for ap, row in enumerate(links):
        for user, link in enumerate(row):
            out[ap, user, : len(link)] = np.reshape(link, (-1, len(names)))
    return dict(zip(names, np.moveaxis(out, -1, 0), strict=True))


def _order(traced_m: np.ndarray, given_m: ArrayLike | None) -> np.ndarray:
    """Return the traced AP that stands at each given position."""
    if given_m is None:
        return np.arange(len(traced_m))
    given = np.asarray(given_m, dtype=float)
    if given.ndim != 2 or given.shape[1] != 3 or not np.isfinite(given).all():
        raise InputError(f"ap_positions_m has shape {given.shape}, expected finite numbers of shape (APs, 3).")
    distance = np.linalg.norm(given[:, None] - traced_m, axis=-1)
    if len(faulty := np.flatnonzero(distance.min(1) > MATCH_M)):
        row = faulty[0]
        raise InputError(f"No traced AP is at {given[row].tolist()}. They are at {traced_m[:12].round(2).tolist()}.")
    return distance.argmin(1)  # Sectors on one mast share a trace.


def _refuse_elements(aps_m: np.ndarray, carrier_ghz: float | None) -> None:
    distance = np.linalg.norm(aps_m[:, None] - aps_m, axis=-1)
    close = ELEMENT_WAVELENGTHS * SPEED_OF_LIGHT / 1e9 / carrier_ghz if carrier_ghz else 0.05
    if len(wrong := np.argwhere((distance > 1e-5) & (distance < close))):
        first, second = wrong[0]
        raise InputError(
            f"APs {first} and {second} are {1000 * distance[first, second]:.1f} mm apart, so they are elements of one "
            "array. torch6dma adds the array itself: trace one antenna, or give its centre in ap_positions_m."
        )


def _facing_users(paths: Paths, aps: int) -> np.ndarray:
    """Return each AP's mean arrival azimuth. Every link counts once, so that one near user does not decide."""
    power = 10 ** (paths.gain_db / 10)
    link = np.unique(np.column_stack([paths.drop, paths.ap, paths.user]), axis=0, return_inverse=True)[1].ravel()
    pull = np.zeros(aps, complex)
    np.add.at(pull, paths.ap, power / np.bincount(link, power)[link] * np.exp(1j * np.radians(paths.azimuth_deg)))
    return np.degrees(np.angle(pull)).round(1)


def traced_site(
    drops: Sequence[TracedDrop],
    mounts: Mounts,
    user_labels: Sequence[str] | None,
    carrier_ghz: float | None,
    slant_deg: float = 0.0,
) -> Site:
    """Drops may have different numbers of users. Each takes the first of the labels."""
    if not drops:
        raise InputError("There are no drops to import.")
    first = drops[0]
    parts = []
    order = _order(first.aps_m, mounts.positions_m)
    _refuse_elements(aps_m := first.aps_m[order], carrier_ghz)
    for number, drop in enumerate(drops):
        if drop.aps_m.shape != first.aps_m.shape or not np.allclose(drop.aps_m, first.aps_m, atol=1e-3):
            raise InputError(f"The APs of drop {number} are not where those of drop 0 are. Are APs and users swapped?")
        present = drop.columns["gain_db"][order] > -np.inf
        ap, user, _ = np.nonzero(present)
        values = {name: column[order][present].astype(float) for name, column in drop.columns.items()}
        parts.append({"drop": np.full_like(ap, number), "ap": ap, "user": user, **values})
    shared = [name for name in parts[0] if all(name in part for part in parts)]
    paths = Paths(**{name: np.concatenate([part[name] for part in parts]) for name in shared})
    if not len(paths.gain_db):
        raise InputError("The ray tracer found no path between any AP and any user.")
    warn_all(check_paths(paths.azimuth_deg, paths.zenith_deg, paths.gain_db))

    azimuth = mounts.boresight_azimuth_deg
    if isinstance(azimuth, str):
        check_choice("boresight_azimuth_deg", azimuth, ["users"])
        azimuth = _facing_users(paths, len(order))
    aps = AccessPoints(
        _labels(mounts.labels, "AP", len(order)), aps_m, np.asarray(azimuth), np.asarray(mounts.downtilt_deg)
    )
    if np.abs(aps.downtilt_deg).max() > 90:
        raise InputError(f"downtilt_deg is {aps.downtilt_deg.tolist()}, expected -90 to 90 from the horizon.")
    counts = [len(drop.users_m) for drop in drops]
    users_m = np.concatenate([drop.users_m for drop in drops]).astype(float)
    places = Places(np.repeat(np.arange(len(drops)), counts), np.concatenate([*map(np.arange, counts)]), users_m)
    labels = _labels(user_labels, "UE", max(counts)), [*map(str, range(len(drops)))]
    site = Site(aps, *labels, paths, places, carrier_ghz, slant_deg)
    if not isinstance(mounts.boresight_azimuth_deg, str):
        warn_all(site_warnings.about_mounts(aps.boresight_azimuth_deg, aps.downtilt_deg), "The trace")
    warn_all(site_warnings.about_site(site), "The trace")
    warn_all(sight_levels(site), "The trace")
    if aps_m[:, 2].max() + 1 < np.nan_to_num(users_m[:, 2], nan=-np.inf).min():
        warn_all(["every AP is lower than every user. Are they swapped?"], "The trace")
    return site
