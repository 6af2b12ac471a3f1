"""Site tables to scenarios."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch6dma.channel.plausibility import RADIAN_LIMIT, check_angles, check_gains
from torch6dma.errors import InputError, naming
from torch6dma.files import PathLike
from torch6dma.settings import Settings, nest, same_setting, setting, values_of

from .base import AccessPoints
from .propagation import PathModel
from .site import Paths, PositionSite, Site
from .table import Table, read_table

ETOILE = Path(__file__).parents[1] / "data" / "etoile"
COORDINATES = ("x_m", "y_m", "z_m")
MAX_COORDINATE_M = 1e8
MAX_POSITIONS = 50_000_000  # drops × users


@dataclass(frozen=True)
class SiteFiles(Settings):
    """A site's tables. With none it is the bundled Etoile site."""

    section = "scenario"
    name: str = setting("site", "The scenario's kind", choices=("site",))
    aps: str | None = setting(None, "The table of APs, relative to where the command is typed")
    paths: str | None = setting(None, "The table of traced paths")
    users: str | None = setting(None, "The table of user positions; without paths, the paper's model fills them in")
    num_paths: int = same_setting(PathModel, "num_paths")
    rician_db: float = same_setting(PathModel, "rician_db")
    encoding: str | None = setting(None, "The code page of tables that are not UTF-8 or UTF-16", needs="scenario.aps")

    def load(self) -> Site | PositionSite:
        if not (self.aps or self.paths or self.users):
            warnings.warn(
                "No scenario.aps or scenario.paths was given, so this is the bundled Etoile site.", stacklevel=2
            )
            return etoile()
        if self.aps is None:
            raise InputError("scenario=site needs scenario.aps=FILE.")
        model = PathModel(self.num_paths, self.rician_db)
        return load_site(self.aps, self.paths, self.users, model=model, encoding=self.encoding)


def load_site(
    aps: PathLike,
    paths: PathLike | None = None,
    users: PathLike | None = None,
    *,
    model: PathModel | None = None,
    encoding: str | None = None,
) -> Site | PositionSite:
    """Read a site from its tables.

    Args:
        aps: ``aps.csv``.
        paths: ``paths.csv``. Without it, paths come from ``users`` and ``model``.
        users: ``users.csv``. Beside ``paths`` it only serves pictures.
        model: The path model for a site without ``paths``.
        encoding: The code page of files that are neither UTF-8 nor UTF-16.
    """
    model = model or PathModel()
    if paths is not None and model != PathModel():
        raise InputError("scenario.num_paths and scenario.rician_db do not apply to traced paths. Leave them out.")
    site = _read_site(aps, paths, users, model, encoding)
    files = (file and str(Path(file).absolute()) for file in (aps, paths, users))
    site.recipe = nest(values_of(SiteFiles("site", *files, **vars(model), encoding=encoding)))["scenario"]  # type: ignore[arg-type, misc]
    return site


def _read_site(
    aps: PathLike, paths: PathLike | None, users: PathLike | None, model: PathModel, encoding: str | None
) -> Site | PositionSite:
    access_points = read_aps(aps, encoding)
    placed = None if users is None else _read_users(users, encoding)
    if paths is None:
        if placed is None:
            raise InputError("A site needs scenario.paths=FILE (traced paths) or scenario.users=FILE (positions).")
        return PositionSite(access_points, *placed, model)
    user_labels, drop_labels, rows = _read_paths(paths, access_points, Path(aps), encoding)
    positions = None
    if placed is not None and len(drop_labels) * len(user_labels) <= MAX_POSITIONS:
        known_users, known_drops, places = placed
        # A padded row and column of NaN stand for the labels that users.csv does not have.
        padded = np.pad(places, ((0, 1), (0, 1), (0, 0)), constant_values=np.nan)
        positions = padded[np.ix_(_lookup(drop_labels, known_drops), _lookup(user_labels, known_users))]
    return Site(access_points, user_labels, drop_labels, rows, positions)


def etoile() -> Site:
    """Return the bundled site: 10 APs, 10 users and 6 drops around the Arc de Triomphe, traced at 20 GHz."""
    site = load_site(ETOILE / "aps.csv", ETOILE / "paths.csv", ETOILE / "users.csv")
    assert isinstance(site, Site)
    site.recipe = {"name": "etoile"}
    return site


def _lookup(labels: tuple[str, ...], known: tuple[str, ...]) -> np.ndarray:
    index = {label: i for i, label in enumerate(known)}
    return np.array([index.get(label, -1) for label in labels])


def _coordinates(table: Table) -> np.ndarray:
    return np.column_stack([table.numbers(name, -MAX_COORDINATE_M, MAX_COORDINATE_M) for name in COORDINATES])


def _refuse_repeats(table: Table, keys: np.ndarray, column: str) -> None:
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    for row in np.flatnonzero(first[inverse] != np.arange(len(keys)))[:1]:
        label, earlier = table.columns[column][row].strip(), table.lines[first[inverse[row]]]
        table.refuse(row, f"{column} {label!r} repeats line {earlier}. Give each one row and its own label.")


def _drops(table: Table) -> tuple[tuple[str, ...], np.ndarray]:
    return table.labels("drop") if "drop" in table.columns else (("0",), np.zeros(len(table.lines), np.int64))


def read_aps(path: PathLike, encoding: str | None = None) -> AccessPoints:
    """Read ``aps.csv``."""
    names = ("ap", *COORDINATES, "boresight_azimuth_deg", "downtilt_deg")
    table = read_table(path, [(name,) for name in names], encoding=encoding)
    labels, index = table.labels("ap")
    _refuse_repeats(table, index, "ap")
    azimuth, downtilt = table.numbers("boresight_azimuth_deg", -360, 360), table.numbers("downtilt_deg", -90, 90)
    # A row of panels can truly face within 6° of +x, so this suspicion does not stop the run.
    if np.abs(azimuth).max() <= RADIAN_LIMIT and np.abs(downtilt).max() < 1.6 and (azimuth % 1).any():
        warnings.warn(f"{table.path}: every boresight_azimuth_deg is within ±2π. Are they radians?", stacklevel=2)
    return AccessPoints(labels, _coordinates(table), azimuth, downtilt)


def _read_users(path: PathLike, encoding: str | None) -> tuple[tuple[str, ...], tuple[str, ...], np.ndarray]:
    table = read_table(path, [(name,) for name in ("user", *COORDINATES)], ("drop",), encoding)
    (users, user), (drops, drop) = table.labels("user"), _drops(table)
    if len(drops) * len(users) > MAX_POSITIONS:
        raise InputError(f"{table.path} has {len(users):,} users in {len(drops):,} drops. Reuse labels across drops.")
    _refuse_repeats(table, drop * len(users) + user, "user")
    positions = np.full((len(drops), len(users), 3), np.nan)
    positions[drop, user] = _coordinates(table)
    return users, drops, positions


def _read_paths(
    path: PathLike, aps: AccessPoints, aps_path: Path, encoding: str | None
) -> tuple[tuple[str, ...], tuple[str, ...], Paths]:
    required = [("ap",), ("user",), ("azimuth_deg",), ("zenith_deg", "elevation_deg"), ("gain_db",)]
    table = read_table(path, required, ("drop",), encoding)
    (named, ap), (users, user), (drops, drop) = table.labels("ap"), table.labels("user"), _drops(table)
    ap = _lookup(named, aps.labels)[ap]
    for row in np.flatnonzero(ap < 0)[:1]:
        known = ", ".join(map(repr, aps.labels[:8])) + (", …" if len(aps.labels) > 8 else "")
        table.refuse(row, f"ap {table.columns['ap'][row].strip()!r} is not in {aps_path.name}, which has {known}.")

    gain = _gains(table)
    present = gain > -np.inf
    azimuth = table.numbers("azimuth_deg", -360, 360, used=present)
    if "zenith_deg" in table.columns:
        hint = "For angles above the horizon name the column elevation_deg."
        column, zenith = "zenith_deg", table.numbers("zenith_deg", 0, 180, hint, present)
        vertical = zenith
    else:
        hint = "For angles from straight up name the column zenith_deg."
        column, vertical = "elevation_deg", table.numbers("elevation_deg", -90, 90, hint, present)
        zenith = 90 - vertical
    with naming(table.path):
        for message in check_angles(azimuth[present], vertical[present], column):
            warnings.warn(f"{table.path}: {message}", stacklevel=3)
    # Rounding makes 350 and −10, or an elevation and its zenith, the same number to the last bit.
    azimuth = np.round((np.where(present, azimuth, 0) + 180) % 360 - 180, 10)
    return users, drops, Paths(drop, ap, user, azimuth, np.round(zenith, 10), gain)


def _gains(table: Table) -> np.ndarray:
    gain = table.numbers("gain_db", -np.inf, np.inf)
    finite = gain[np.isfinite(gain)]
    with naming(table.path):
        check_gains(finite)
    for row in np.flatnonzero(gain > 0)[:1]:
        table.refuse(row, f"gain_db is {gain[row]:g}, expected at most 0. If it is a path loss, change its sign.")
    # A file cut inside its last number still parses, and -117.19 cut to -1 would swamp every other path.
    if table.open_end == "gain_db" and len(finite) > 1 and gain[-1] > max(finite[:-1].max() + 30, -20):
        table.refuse(-1, f"gain_db is {gain[-1]:g} where the file ends, far above the rest. Is the file cut off?")
    return gain
