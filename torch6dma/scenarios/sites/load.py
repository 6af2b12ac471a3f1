"""Site tables to scenarios."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torch6dma.errors import InputError, warn_all
from torch6dma.files import PathLike
from torch6dma.files.columns import Columns
from torch6dma.files.table import InputTable
from torch6dma.files.table_file import TableFile
from torch6dma.scenarios.base import AccessPoints
from torch6dma.scenarios.propagation import PathModel
from torch6dma.settings import Settings, nest, same_setting, setting, values_of

from . import site_warnings
from .position_site import PositionSite
from .site import Site
from .site_tables import APS, PATHS, USERS, access_points, joined_users, path_rows, trace_settings, user_rows

ETOILE = Path(__file__).parents[2] / "data" / "etoile"


@dataclass(frozen=True)
class SiteFiles(Settings):
    """A site's tables. With none it is the bundled Etoile site."""

    section = "scenario"
    name: str = setting("site", "The scenario's kind", choices=("site",))
    aps: str | None = setting(None, "The table of APs, or a workbook with all tables; relative to where you are")
    paths: str | None = setting(None, "The table of traced paths")
    users: str | None = setting(None, "The table of user positions; without paths, the paper's model fills them in")
    num_paths: int = same_setting(PathModel, "num_paths")
    rician_db: float = same_setting(PathModel, "rician_db")
    encoding: str | None = setting(None, "The code page of tables that are not UTF-8 or UTF-16", needs="scenario.aps")

    def load(self) -> Site | PositionSite:
        if not (self.aps or self.paths or self.users):
            warnings.warn("No scenario.aps was given, so this is the bundled Etoile site.", stacklevel=2)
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
    """Read a site from its tables, each a text file or an ``.xlsx`` workbook.

    Args:
        aps: The table of APs. If it is a workbook, its other sheets serve for tables that are not named.
        paths: The table of paths. Without it, paths come from ``users`` and ``model``.
        users: The table of user positions.
        model: The path model for a site without ``paths``.
        encoding: The code page of files that are neither UTF-8 nor UTF-16.

    Returns:
        A scenario, which `compare` takes. Its ``csi`` method gives the drops as tensors.

    Examples:
        >>> torch6dma.etoile().save("site")
        >>> torch6dma.load_site("site/aps.csv", "site/paths.csv").csi().power.shape  # drops, APs, users, paths
        torch.Size([6, 10, 10, 12])
    """
    model = model or PathModel()
    first = TableFile(aps, encoding)
    table = first.table(APS)
    mounted = access_points(table, first.path.parent)
    trace = trace_settings(table)

    def table_in(file: PathLike | None, kind: Columns) -> InputTable | None:
        """Read a table from its own file, or else from a sheet of the APs' workbook, if there is one."""
        if file is not None:
            return TableFile(file, encoding).table(kind)
        return first.table(kind) if first.also_holds(kind) else None

    traced = table_in(paths, PATHS)
    placed = table_in(users, USERS)
    site: Site | PositionSite
    if traced is not None:
        if model != PathModel():
            raise InputError("scenario.num_paths and scenario.rician_db do not apply to traced paths. Leave them out.")
        labels, drops, rows = path_rows(traced, mounted, first.path.name)
        labels, places = joined_users(traced, labels, drops, rows, placed)
        site = Site(mounted, labels, drops, rows, places, **trace)
        warn_all(site_warnings.about_site(site), traced.path)
    elif placed is not None:
        labels, drops, places = user_rows(placed)
        # Here the positions decide every gain, so a doubt stops the run.
        if wrong := list(site_warnings.about_positions(mounted.positions_m, places.positions_m)):
            raise InputError(f"{first.path.name} and {placed.path}: {wrong[0]}")
        if trace:
            warn_all(["carrier_ghz and traced_slant_deg are for traced paths. Set radio.carrier_ghz."], aps)
        apart = places.positions_m[:10_000, None] - mounted.positions_m
        towards = np.degrees(np.arctan2(apart[..., 1], apart[..., 0]))
        warn_all(
            site_warnings.about_facing(np.resize(mounted.boresight_azimuth_deg, towards.size), towards.ravel()),
            first.path,
        )
        site = PositionSite(mounted, labels, drops, places, model)
    else:
        raise InputError("A site needs scenario.paths=FILE (traced paths) or scenario.users=FILE (positions).")
    files = [None if file is None else str(Path(file).expanduser().absolute()) for file in (aps, paths, users)]
    recipe = SiteFiles("site", files[0], files[1], files[2], model.num_paths, model.rician_db, encoding)
    site.recipe = nest(values_of(recipe))["scenario"]
    return site


def read_aps(path: PathLike, encoding: str | None = None) -> AccessPoints:
    """Read a table of APs, as the importers take it.

    Args:
        path: A table with each AP's label, position and mount.
        encoding: That of a text file, if it is not found by itself.
    """
    return access_points(TableFile(path, encoding).table(APS), Path(path).expanduser().parent)


def etoile() -> Site:
    """Return the bundled site: 10 APs, 10 users and 6 drops around the Arc de Triomphe, traced at 20 GHz."""
    site = load_site(ETOILE / "aps.csv", ETOILE / "paths.csv", ETOILE / "users.csv")
    assert isinstance(site, Site)
    site.recipe = {"name": "etoile"}
    site.carrier_ghz = 20.0
    return site
