"""The ``paths`` files of Remcom's Wireless InSite to a site.

A file holds the paths from one transmitter to one set of receivers. Each receiver has a line with its number and its
count of paths, and a summary. Each path has a line of numbers, its interactions as in Tx-R-Rx, and its points.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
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


Named = list[tuple[Path, re.Match[str]]]  # files, each with the parts of its name
Run = dict[str, dict[str, _Link]]  # by transmitter and receiver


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

    InSite 3.2 writes no phases. Later versions round the delays, which leaves phase errors of up to 5° at 28 GHz for
    delays under 1 µs.

    Args:
        files: A study area's folder, or its files, with InSite's names such as ``city.paths.t001_01.r002.p2m``.
            A set that transmits is not taken as users. A list of folders with the same transmitters and receivers
            is a list of runs, and each run becomes a drop.
        boresight_azimuth_deg, downtilt_deg, ap_labels, user_labels, ap_positions_m: As in `from_sionna`. APs are in
            the order of their sets and numbers.
        tx_power_dbm, carrier_ghz: Those of the trace, which the files do not state.
        users: Indices from 0 into the receivers of all sets: a list, or a list for each drop. All by default.
    """
    check_number("tx_power_dbm", tx_power_dbm, -100, 100)
    check_number("carrier_ghz", carrier_ghz, 0.01, 10_000)
    runs = [_run(named) for named in _runs(files)]
    aps = list(runs[0])
    drops: list[TracedDrop] = []
    for index, links in enumerate(runs):
        if list(links) != aps:
            raise InputError(f"Run {index} has other transmitters than the first. Is one of its files missing?")
        count = len(links[aps[0]])
        chosen = chosen_users(range(count) if users is None else users, count)
        if len(runs) > 1 and len(chosen) not in (1, len(runs)):
            raise InputError(f"users has {len(chosen)} lists, expected one, or one for each of {len(runs)} runs.")
        chosen = chosen if len(runs) == 1 else [chosen[index % len(chosen)]]
        drops += _drops(links, chosen, tx_power_dbm, carrier_ghz)
    receivers = max((list(links[aps[0]]) for links in runs), key=len)
    if users is None and user_labels is None and all(_begins(receivers, links[aps[0]]) for links in runs):
        user_labels = receivers
    own_labels = aps if ap_labels is None and ap_positions_m is None else ap_labels
    mounts = Mounts(boresight_azimuth_deg, downtilt_deg, own_labels, ap_positions_m)
    return traced_site(drops, mounts, user_labels, carrier_ghz)


def _begins(labels: list[str], own: Mapping[str, _Link]) -> bool:
    return labels[: len(own)] == list(own)


def _run(named: Named) -> Run:
    links: Run = {}
    for path, name in named:
        links.setdefault(name[1], {}).update({f"{name[3]}-{label}": link for label, link in _read(path)})
    receivers = list(next(iter(links.values())))
    if odd := [ap for ap, own in links.items() if list(own) != receivers]:
        raise InputError(f"{odd[0]} has other receivers than {next(iter(links))}. Is one of its files missing?")
    return links


def _drops(links: Run, users: list[np.ndarray], tx_power_dbm: float, carrier_ghz: float) -> Iterator[TracedDrop]:
    """Yield a drop for each list of a run's receivers."""
    by_ap = [list(own.values()) for own in links.values()]
    ends = np.array([[link.ends_m for link in own] for own in by_ap])
    aps_m = np.fmax.reduce(ends[:, :, 0], 1)
    users_m = np.fmax.reduce(ends[:, :, 1], 0)
    if len(unplaced := np.array(list(links))[np.isnan(aps_m[:, 0])]):
        raise InputError(f"{unplaced[0]} has no path, so its position is unknown. Leave its files out.")
    for chosen in users:
        columns = padded([[own[k].paths for k in chosen] for own in by_ap], COLUMNS)
        columns["gain_db"] -= tx_power_dbm
        if np.isfinite(phase := columns.pop("phase_deg"))[np.isfinite(columns["gain_db"])].all():
            columns["phase_deg"] = WITH_DELAY.own_phase(phase, columns["delay_ns"], carrier_ghz)
        yield TracedDrop(columns, aps_m, users_m[chosen])


def _runs(files: PathLike | Sequence[PathLike]) -> list[Named]:
    """Return the files of each run. Where two files are for the same link, each folder is a run."""
    given = [Path(each).expanduser() for each in ([files] if isinstance(files, str | os.PathLike) else files)]
    found = [path for each in given for path in (filter(_is_paths, each.iterdir()) if each.is_dir() else [each])]
    if faulty := [path for path in found if not _is_paths(path)]:
        raise InputError(
            f"{faulty[0]} is no folder, and is not named as InSite's paths are: NAME.paths.t001_01.r002.p2m."
        )
    named = [(path, name) for path in found if (name := NAME.search(path.name))]
    runs = [named]
    if _repeats(named):
        folders = dict.fromkeys(path.resolve().parent for path in found)
        runs = [[each for each in named if each[0].resolve().parent == folder] for folder in folders]
    if any(map(_repeats, runs)):
        raise InputError("Two files are for the same transmitter and receivers. Name those of one study area.")
    return [_to_receivers(run, files) for run in runs]


def _repeats(named: Named) -> bool:
    return len({name[0].lower() for _, name in named}) < len(named)


def _to_receivers(named: Named, files: object) -> Named:
    """Leave out the files whose receivers are a set that transmits, and sort the others."""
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
        rows = []
        ends = np.full((2, 3), np.nan)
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
    if more := next(lines, None):
        raise InputError(f"{path} line {more[0]}: there is more after the last receiver. Are two files joined?")
