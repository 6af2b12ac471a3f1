"""The three tables of a site, from cells to checked arrays."""

import warnings
from pathlib import Path

import numpy as np

from torch6dma.channel.unit_checks import POSITIVE_GAIN, RADIAN_LIMIT, check_angles, check_gains
from torch6dma.errors import naming, warn_all
from torch6dma.files.columns import Columns
from torch6dma.files.table import NO_VALUE, InputTable
from torch6dma.scenarios.base import AccessPoints

from . import site_warnings
from .panel_columns import READERS, own_panels
from .roster import Places
from .site import Paths

COORDINATES = ("x_m", "y_m", "z_m")
MAX_COORDINATE_M = 1e8
ANY = (-1e15, 1e15)  # beyond it, an angle has no digits left after wrapping
FIELD = {"phase_deg": ANY, "cross_gain_db": (-np.inf, 0), "cross_phase_deg": ANY, "delay_ns": (0, 1e9)}
OF_THE_TRACE = {"carrier_ghz": (0.01, 10_000), "traced_slant_deg": (-180, 180)}  # the same in every row of the APs
APS = Columns(
    "aps",
    [(name,) for name in ("ap", *COORDINATES, "boresight_azimuth_deg", "downtilt_deg")],
    (*READERS, *OF_THE_TRACE),
)
USERS = Columns("users", [(name,) for name in ("user", *COORDINATES)], ("drop",))
PATHS = Columns(
    "paths",
    [("ap",), ("user",), ("azimuth_deg",), ("zenith_deg", "elevation_deg"), ("gain_db",)],
    ("drop", *FIELD, "distance_m"),
)
Labels = tuple[str, ...]


def _labels(table: InputTable, name: str) -> tuple[Labels, np.ndarray]:
    if name not in table.columns:
        return ("0",), np.zeros(len(table.lines), np.int64)
    labels, index = table.labels(name)
    warn_all(site_warnings.about_labels(name, labels), table.path)
    return labels, index


def _lookup(labels: Labels, known: Labels) -> np.ndarray:
    index = {label: i for i, label in enumerate(known)}
    return np.array([index.get(label, -1) for label in labels])


def _coordinates(table: InputTable) -> np.ndarray:
    return np.column_stack([table.numbers(name, -MAX_COORDINATE_M, MAX_COORDINATE_M) for name in COORDINATES])


def _refuse_repeats(table: InputTable, keys: np.ndarray, column: str) -> None:
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    for row in np.flatnonzero(first[inverse] != np.arange(len(keys)))[:1]:
        label = table.columns[column][row].strip()
        earlier = table.lines[first[inverse[row]]]
        table.refuse(row, f"{column} {label!r} repeats line {earlier}. Give each one row and its own label.")


def access_points(table: InputTable, folder: Path) -> AccessPoints:
    labels, index = _labels(table, "ap")
    _refuse_repeats(table, index, "ap")
    azimuth = table.numbers("boresight_azimuth_deg", *ANY)
    downtilt = table.numbers("downtilt_deg", -90, 90)
    warn_all(site_warnings.about_mounts(azimuth, downtilt), table.path)
    azimuth = np.where(np.abs(azimuth) > 360, np.round(180 - (180 - azimuth) % 360, 10), azimuth)
    return AccessPoints(labels, _coordinates(table), azimuth, downtilt, own_panels(table, labels, folder))


def trace_settings(table: InputTable) -> dict[str, float]:
    """Return what a table of APs says of the whole trace, as keywords of `Site`."""
    found: dict[str, float] = {}
    for name in (name for name in OF_THE_TRACE if name in table.columns):
        filled = np.array([bool(cell.strip()) for cell in table.columns[name]])
        values = table.numbers(name, *OF_THE_TRACE[name], used=filled)
        for row in np.flatnonzero(filled).tolist():
            if found.setdefault(name.removeprefix("traced_"), float(values[row])) != values[row]:
                table.refuse(row, f"{name} differs from the rows above. A site has one.")
    return found


def user_rows(table: InputTable) -> tuple[Labels, Labels, Places]:
    """Return the labels of users and drops, and the positions."""
    (users, user) = _labels(table, "user")
    (drops, drop) = _labels(table, "drop")
    _refuse_repeats(table, drop * len(users) + user, "user")
    return users, drops, Places(drop, user, _coordinates(table))


def path_rows(table: InputTable, aps: AccessPoints, aps_name: str) -> tuple[Labels, Labels, Paths]:
    """Return the labels of users and drops, and the paths."""
    (named, ap) = table.labels("ap")
    (users, user) = _labels(table, "user")
    (drops, drop) = _labels(table, "drop")
    ap = _lookup(named, aps.labels)[ap]
    for row in np.flatnonzero(ap < 0)[:1]:
        label = table.columns["ap"][row].strip()
        twins = [repr(known) for known in aps.labels if site_warnings.loose(known) == site_warnings.loose(label)]
        known = ", ".join(map(repr, aps.labels[:8])) + (", …" if len(aps.labels) > 8 else "")
        hint = f" It differs from {twins[0]} only in case or spacing." if twins else ""
        table.refuse(row, f"ap {label!r} is not in {aps_name}, which has {known}.{hint}")
    gain = _gains(table)
    present = gain > -np.inf
    azimuth, zenith = _angles(table, present)
    field = {
        name: table.numbers(name, *limits, used=present) for name, limits in FIELD.items() if name in table.columns
    }
    if "distance_m" in table.columns:  # A path without one has an empty cell, and a plane wave has inf.
        given = np.array([not NO_VALUE.fullmatch(cell.strip()) for cell in table.columns["distance_m"]])
        field["distance_m"] = table.numbers("distance_m", 1e-3, np.inf, "Leave it empty if unknown.", present & given)
    if "delay_ns" in field and 0 < field["delay_ns"][present].max() < 1:
        table.refuse(int(np.argmax(present)), "every delay_ns is under 1, which looks like seconds or microseconds.")
    for name in ("phase_deg", "cross_phase_deg"):
        if name in field and present.sum() >= 10 and 1 < np.abs(field[name][present]).max() <= RADIAN_LIMIT:
            warnings.warn(f"{table.path}: every {name} is within ±2π. Are they radians?", stacklevel=2)
    return users, drops, Paths(drop, ap, user, azimuth, zenith, gain, **field)


def _angles(table: InputTable, present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    azimuth = table.numbers("azimuth_deg", *ANY, used=present)
    if "zenith_deg" in table.columns:
        hint = "For angles above the horizon name the column elevation_deg."
        column = "zenith_deg"
        zenith = table.numbers("zenith_deg", 0, 180, hint, present)
        vertical = zenith
        if "elevation_deg" in table.columns and not np.allclose(
            90 - table.parse("elevation_deg")[present], zenith[present], atol=0.1
        ):
            warnings.warn(f"{table.path}: elevation_deg disagrees with zenith_deg, and is ignored.", stacklevel=2)
    else:
        hint = "For angles from straight up name the column zenith_deg."
        column = "elevation_deg"
        vertical = table.numbers("elevation_deg", -90, 90, hint, present)
        zenith = 90 - vertical
    with naming(table.path):
        warn_all(check_angles(azimuth[present], vertical[present], column), table.path)
    # Rounding makes 350 and −10, or an elevation and its zenith, the same number to the last bit.
    return np.round((np.where(present, azimuth, 0) + 180) % 360 - 180, 10), np.round(zenith, 10)


def _gains(table: InputTable) -> np.ndarray:
    gain = table.numbers("gain_db", -np.inf, np.inf)
    finite = gain[np.isfinite(gain)]
    with naming(table.path):
        check_gains(finite)
    for row in np.flatnonzero(gain > 0)[:1]:
        table.refuse(row, f"gain_db is {gain[row]:g}, expected at most 0. {POSITIVE_GAIN}")
    for row in np.flatnonzero(gain == 0)[:1]:
        table.refuse(row, "gain_db is 0, which is no loss at all. If it pads an absent path, write -inf.")
    # A file cut inside its last number still parses, and -117.19 cut to -1 would swamp every other path.
    if table.open_end == "gain_db" and len(finite) > 1 and gain[-1] > max(finite[:-1].max() + 30, -20):
        table.refuse(-1, f"gain_db is {gain[-1]:g} where the file ends, far above the rest. Is the file cut off?")
    return gain


def joined_users(
    traced: InputTable, users: Labels, drops: Labels, paths: Paths, placed: InputTable | None
) -> tuple[Labels, Places | None]:
    """Return the users' labels and positions. A user that only ``placed`` has in a drop is there, unheard."""
    pairs = np.unique(paths.drop * len(users) + paths.user)
    reused = len(pairs) > len(users) or len(drops) == 1
    if placed is not None:
        labels, known_drops, places = user_rows(placed)
        if set(labels) & set(users) and ("drop" not in placed.columns or set(known_drops) & set(drops)):
            return _with_positions(placed, users, drops, pairs, reused, labels, known_drops, places)
        warnings.warn(f"{placed.path} shares no user or no drop with the paths, and is ignored.", stacklevel=2)
    if np.bincount(pairs // len(users)).max() == len(users) and len(pairs) < len(drops) * len(users):
        drop, user = divmod(int(np.setdiff1d(np.arange(len(drops) * len(users)), pairs)[0]), len(users))
        warnings.warn(
            f"{traced.path}: a user with no row in a drop is not in it, as {users[user]!r} in drop {drops[drop]!r}. "
            "To count it there with rate 0, give it a row with gain_db -inf, or a position in the table of users.",
            stacklevel=2,
        )
    return users, None


def _with_positions(
    table: InputTable,
    users: Labels,
    drops: Labels,
    pairs: np.ndarray,
    reused: bool,
    labels: Labels,
    known: Labels,
    rows: Places,
) -> tuple[Labels, Places]:
    traced_drop, traced_user = np.divmod(pairs, len(users))
    if "drop" in table.columns:
        drop = _lookup(known, drops)[rows.drop]
        row = np.arange(len(rows.drop))
        if extra := [known[index] for index in np.unique(rows.drop[drop < 0])[:5]]:
            warnings.warn(
                f"{table.path}: drops without any path are left out, such as {', '.join(extra)}.", stacklevel=2
            )
    elif reused:  # The same users stand in every drop.
        drop, row = np.divmod(np.arange(len(drops) * len(labels)), len(labels))
    else:
        drop = traced_drop
        row = _lookup(users, labels)[traced_user]
    drop, row = drop[(drop >= 0) & (row >= 0)], row[(drop >= 0) & (row >= 0)]
    everyone = tuple(dict.fromkeys([*users, *(labels[index] for index in rows.user[row])]))
    if unheard := everyone[len(users) :]:
        named = ", ".join(map(repr, unheard[:5]))
        warnings.warn(
            f"{table.path}: {len(unheard)} users have no path at all, and count with rate 0: {named}.", stacklevel=2
        )
    return everyone, Places(drop, _lookup(labels, everyone)[rows.user[row]], rows.positions_m[row])
