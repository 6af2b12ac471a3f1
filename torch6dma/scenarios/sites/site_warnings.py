"""Signs that a site, though well-formed, does not mean what it says. Each function returns warnings."""

import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from torch6dma.channel.unit_checks import RADIAN_LIMIT

from .site import Site

AIMED_DEG = 3.0  # a path this close to the straight line counts as the line of sight
IN_FRONT = 0.1
FACING = 0.3  # in the mean cosine of the angle between a panel and its users


def about_labels(kind: str, labels: Sequence[str]) -> Iterator[str]:
    groups: dict[str, list[str]] = {}
    for label in labels:
        groups.setdefault(loose(label), []).append(label)
    if twins := [" and ".join(map(repr, group)) for group in groups.values() if len(group) > 1]:
        more = f", as do {len(twins) - 3} more" if len(twins) > 3 else ""
        yield f"the {kind} labels {'; '.join(twins[:3])} differ only in case or spacing{more}. They count as distinct."


def loose(label: str) -> str:
    """Return a label without its case, spacing, comment mark or leading zeros."""
    text = re.sub(r"^[#%]+", "", unicodedata.normalize("NFKC", label).casefold())
    return re.sub(
        r"[\s_\u200b\ufeff]+", "", re.sub(r"(?<![\d.])0+(?=\d)", "", re.sub(r"(?<=\d)[\s_]+(?=\d)", "/", text))
    )


def about_mounts(azimuth_deg: np.ndarray, downtilt_deg: np.ndarray) -> Iterator[str]:
    # A row of panels can truly face within 6° of +x, so this suspicion does not stop the run.
    if np.abs(azimuth_deg).max() <= RADIAN_LIMIT and np.abs(downtilt_deg).max() < 1.6 and (azimuth_deg % 1).any():
        yield "every boresight_azimuth_deg is within ±2π. Are they radians?"


def about_facing(boresight_deg: np.ndarray, towards_deg: np.ndarray) -> Iterator[str]:
    """Each link has its AP's boresight and the azimuth of its user. Do the panels face them better, read otherwise?"""
    readings = {"": boresight_deg, "compass bearings": 90 - boresight_deg, "clockwise angles": -boresight_deg}
    fit = {name: np.cos(np.radians(towards_deg - each)).mean() for name, each in readings.items() if len(each)}
    if fit and fit[best := max(fit, key=fit.__getitem__)] > max(FACING, fit[""] + FACING):
        yield (
            f"the panels face their users far better if boresight_azimuth_deg holds {best}. Azimuths run "
            "anticlockwise from +x, so write 90 minus a compass bearing. Paths' azimuths follow the same rule."
        )


def _looks_geographic(points: np.ndarray) -> bool:
    """The points lie within a metre of each other, and far from the origin for that."""
    plane = np.abs(points[:, :2])
    extent = np.ptp(points[:, :2], axis=0).max()
    return bool(0 < extent < 1 and plane.max() <= 180 and plane.max(0).min() <= 90 and plane.max() > 10 * extent)


def about_positions(aps_m: np.ndarray, users_m: np.ndarray) -> Iterator[str]:
    """``users_m`` is ``[users, 3]``, and may be empty."""
    geographic = "look like longitude and latitude. Project them to metres."
    if _looks_geographic(np.concatenate([aps_m, users_m])):
        yield f"x_m and y_m span less than a metre, and {geographic}"
    elif len(users_m):
        extent = max(np.ptp(points[:, :2], axis=0).max() for points in (aps_m, users_m))
        gap = np.linalg.norm(np.maximum(aps_m.min(0) - users_m.max(0), users_m.min(0) - aps_m.max(0)).clip(0)[:2])
        odd = [name for name, points in (("APs", aps_m), ("users", users_m)) if _looks_geographic(points)]
        fine = [np.any(np.abs(p[:, :2] * 1000 - np.round(p[:, :2] * 1000)) > 1e-6) for p in (aps_m, users_m)]
        if gap > max(5000, 10 * extent):
            yield f"the users are {gap / 1000:,.0f} km from the APs. Are they in different coordinate systems?"
        elif odd and fine[odd[0] == "users"]:
            yield f"APs and users seem to be in different coordinate systems: the {odd[0]}' x_m and y_m {geographic}"


def unit_vectors(azimuth_deg: np.ndarray, zenith_deg: np.ndarray) -> np.ndarray:
    azimuth = np.radians(azimuth_deg)
    zenith = np.radians(zenith_deg)
    return np.stack([np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)], -1)


def about_site(site: Site) -> Iterator[str]:
    """The checks that tables and importers share."""
    users = np.zeros((0, 3)) if site.positions_m is None else site.positions_m.reshape(-1, 3)
    yield from about_positions(site.aps.positions_m, users[np.isfinite(users).all(-1)])
    yield from _about_paths(site)


def _about_paths(site: Site) -> Iterator[str]:
    paths = site.paths
    strongest = site.ranks == 0
    columns = np.column_stack(list(paths.columns().values()))
    repeats = int(((columns[1:] == columns[:-1]).all(-1)).sum())
    if repeats > 0.05 * len(columns):
        yield f"{repeats} of {len(columns)} paths repeat another exactly, which adds their power. Is that meant?"
    azimuth = paths.azimuth_deg[strongest]
    zenith = paths.zenith_deg[strongest]
    ap = paths.ap[strongest]
    offsets = site.path_offsets_m()[strongest]
    known = np.linalg.norm(offsets, axis=-1) > 0
    readings = {
        "": (azimuth, zenith),
        "angles at the user, or directions of travel. Give the direction from the AP": (azimuth + 180, 180 - zenith),
        "compass bearings, or x and y swapped. Azimuth runs anticlockwise from +x": (90 - azimuth, zenith),
        "clockwise. Azimuth runs anticlockwise from +x": (-azimuth, zenith),
        "upside down. Zenith runs from +z, and elevation is positive above the horizon": (azimuth, 180 - zenith),
    }
    if known.sum() >= 4:
        lines = offsets[known] / np.linalg.norm(offsets[known], axis=-1, keepdims=True)
        cosines = {name: (unit_vectors(*angles)[known] * lines).sum(-1) for name, angles in readings.items()}
        aimed = {name: np.mean(values > np.cos(np.radians(AIMED_DEG))) for name, values in cosines.items()}
        if aimed[best := max(aimed, key=aimed.__getitem__)] > 0.2 + 2 * aimed[""]:
            yield f"the strongest paths point at the users only if the angles are {best}."
            return
    facing = (unit_vectors(azimuth, zenith) * site.aps.mounts()[..., 1].numpy()[ap]).sum(-1) > 0
    if len(facing) and (not facing.any() or (len(facing) >= 10 and facing.mean() < IN_FRONT)):
        yield (
            f"{1 - facing.mean():.0%} of the links arrive from behind their panel. Check the mounts, and that angles "
            "point from the AP towards the source."
        )
    yield from about_facing(site.aps.boresight_azimuth_deg[ap], azimuth)
