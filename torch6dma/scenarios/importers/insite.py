"""The ``paths`` files of Remcom's Wireless InSite to a site.

A file holds the paths from one transmitter to one set of receivers. Each receiver has a line with its number and its
count of paths, and a summary. Each path has a line of numbers, its interactions as in Tx-R-Rx, and its points.
"""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from torch6dma.errors import InputError, check_number
from torch6dma.files import PathLike
from torch6dma.files.table import number
from torch6dma.files.table_file import TableFile
from torch6dma.scenarios.sites.site import Site

from .phases import WITH_DELAY
from .traced import Mounts, TracedDrop, chosen_users, padded, traced_site

NAME = re.compile(r"\.paths\.(t\d+_(\d+))\.(r(\d+))\.p2m$", re.IGNORECASE)
COLUMNS = ("gain_db", "phase_deg", "delay_ns", "zenith_deg", "azimuth_deg")
NO_SIGNAL_DBM = -250


class _Link(NamedTuple):
    paths: np.ndarray  # [paths, COLUMNS]
    ends_m: np.ndarray  # the transmitter and the receiver, NaN without a path


def from_insite(
    files: PathLike | Sequence[PathLike],
    boresight_azimuth_deg: ArrayLike | str,
    downtilt_deg: ArrayLike = 0.0,
    *,
    tx_power_dbm: float,
    carrier_ghz: float,
    users: ArrayLike | None = None,
    ap_labels: Sequence[str] | None = None,
    user_labels: Sequence[str] | None = None,
    ap_positions_m: ArrayLike | None = None,
) -> Site:
    """Read paths that were traced between upright, isotropic, vertical antennas. Transmitters become APs.

    Args:
        files: A study area's folder, or its files, with InSite's names such as ``city.paths.t001_01.r002.p2m``.
            A set that transmits is not taken as users.
        boresight_azimuth_deg, downtilt_deg, ap_labels, user_labels, ap_positions_m: As in `from_sionna`. APs are in
            the order of their sets and numbers.
        tx_power_dbm, carrier_ghz: Those of the trace, which the files do not state.
        users: Indices from 0 into the receivers of all sets: a list, or a list for each drop. All by default.
    """
    check_number("tx_power_dbm", tx_power_dbm, -100, 100)
    check_number("carrier_ghz", carrier_ghz, 0.01, 10_000)
    links: dict[str, dict[str, _Link]] = {}
    for path, name in _named(files):
        links.setdefault(name[1], {}).update({f"{name[3]}-{label}": link for label, link in _read(path)})
    receivers = list(next(iter(links.values())))
    if odd := [ap for ap, own in links.items() if list(own) != receivers]:
        raise InputError(f"{odd[0]} has other receivers than {next(iter(links))}. Is one of its files missing?")
    ends = np.array([[link.ends_m for link in own.values()] for own in links.values()])
    aps_m, users_m = np.fmax.reduce(ends[:, :, 0], 1), np.fmax.reduce(ends[:, :, 1], 0)
    if len(unplaced := np.array(list(links))[np.isnan(aps_m[:, 0])]):
        raise InputError(f"{unplaced[0]} has no path, so its position is unknown. Leave its files out.")
    drops = []
    for chosen in chosen_users(range(len(receivers)) if users is None else users, len(receivers)):
        columns = padded([[own[receivers[k]].paths for k in chosen] for own in links.values()], COLUMNS)
        columns["gain_db"] -= tx_power_dbm
        if np.isfinite(phase := columns.pop("phase_deg"))[np.isfinite(columns["gain_db"])].all():
            columns["phase_deg"] = WITH_DELAY.own_phase(phase, columns["delay_ns"], carrier_ghz)
        drops.append(TracedDrop(columns, aps_m, users_m[chosen]))
    own_labels = list(links) if ap_labels is None and ap_positions_m is None else ap_labels
    mounts = Mounts(boresight_azimuth_deg, downtilt_deg, own_labels, ap_positions_m)
    return traced_site(drops, mounts, receivers if users is None and user_labels is None else user_labels, carrier_ghz)


def _named(files: PathLike | Sequence[PathLike]) -> list[tuple[Path, re.Match[str]]]:
    given = [Path(each).expanduser() for each in ([files] if isinstance(files, str | os.PathLike) else files)]
    found = [path for each in given for path in (filter(_is_paths, each.iterdir()) if each.is_dir() else [each])]
    if faulty := [path for path in found if not _is_paths(path)]:
        raise InputError(
            f"{faulty[0]} is no folder, and is not named as InSite's paths are: NAME.paths.t001_01.r002.p2m."
        )
    named = [(path, name) for path in found if (name := NAME.search(path.name))]
    if len({name[0].lower() for _, name in named}) < len(named):
        raise InputError("Two files are for the same transmitter and receivers. Name those of one study area.")
    sending = {int(name[2]) for _, name in named}
    if not (named := [(path, name) for path, name in named if int(name[4]) not in sending]):
        raise InputError(f"{files} has no paths to a set of receivers, in files such as NAME.paths.t001_01.r002.p2m.")
    return sorted(named, key=lambda each: (int(each[1][2]), int(each[1][1][1:].split("_")[0]), int(each[1][4])))


def _is_paths(path: Path) -> bool:
    return bool(NAME.search(path.name))


def _read(path: Path) -> Iterator[tuple[int, _Link]]:
    text = TableFile(path).text().splitlines()
    lines = ((n, line.split()) for n, line in enumerate(text, 1) if line.strip("\x1a \t") and line.lstrip()[0] != "#")

    def take(what: str, *counts: int) -> list[float]:
        """Return the numbers of the next line, which has one of these counts. With none it is text."""
        if (found := next(lines, None)) is None:
            raise InputError(f"{path} ends before {what}. Is the file cut off?")
        values = [*map(number, found[1])] if counts else []
        if counts and (len(values) not in counts or not np.isfinite(values).all()):
            raise InputError(f"{path} line {found[0]} is {' '.join(found[1])[:60]!r}, expected {what}.")
        return values

    for _ in range(int(take("the number of receivers", 1)[0])):
        label, count = map(int, take("a receiver and its number of paths", 2))
        rows, ends = [], np.full((2, 3), np.nan)
        if count:
            take("a receiver's power, mean delay and delay spread", 3)
        for _ in range(count):
            values = take("a path's 8 or 9 numbers", 8, 9)  # InSite 3.2 writes no phase.
            take("a path's interactions")
            points = [take("a point's x, y and z", 3) for _ in range(max(0, int(values[1])) + 2)]
            ends = np.array([points[0], points[-1]])
            if values[2] > NO_SIGNAL_DBM:  # The last two numbers are θ and φ at the transmitter.
                rows.append([values[2], values[3] if len(values) == 9 else np.nan, 1e9 * values[-5], *values[-2:]])
        yield label, _Link(np.array(rows), ends)
    if wrong := list(lines):
        line, _ = wrong[0]
        raise InputError(f"{path} line {line}: there is more after the last receiver. Are two files joined?")
