"""Gains over the whole sphere: our own table, and the far-field exports of CST and HFSS."""

import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from torch6dma.errors import InputError
from torch6dma.files.columns import Columns
from torch6dma.files.table import InputTable, number
from torch6dma.files.table_file import TableFile

Grid = tuple[np.ndarray, np.ndarray, np.ndarray]  # azimuths, zenith angles, and dBi for each pair
GAINS = Columns("pattern", [("azimuth_deg",), ("zenith_deg", "elevation_deg"), ("gain_dbi", "gain_db")])
ANGLE = re.compile(r"(theta|phi)[\s_]*[\[(]?\s*(deg\w*\.?|°|rad\w*)?\s*[\])]?", re.I)
CST_HEADER = re.compile(r"^[ \t#]*((?:[^\[\]\n,;\"]+\[[^\]\n]*\][ \t]*){3,})\n(?:[ \t]*-{5,}[ \t]*(?=\n))?", re.M)
HELD_ANGLE = re.compile(r"\b(theta|phi)\s*=\s*'?\s*([-+.,\deE]*\d)\s*(deg|rad)'?", re.I)  # in an HFSS column's name
TOTALS = (  # The first kind that a file has is read, since the realised gain includes most losses.
    r"(realized ?gain( ?total)?|grlz|rlzd\.? ?gain)",
    r"((total ?)?gain( ?total)?)",
    r"(dir\.?( ?total)?|directivity)",
)
SAME_DB = 0.1  # An export may hold a direction twice, as at 0° and 360°.


class Exported(Columns):
    """A simulator's columns. They keep their names, but for the two angles."""

    def names(self, cells: Iterable[str]) -> list[str]:
        found = ((name, ANGLE.fullmatch(name)) for name in (unicodedata.normalize("NFKC", c).strip() for c in cells))
        return [
            f"{m[1].lower()}{('_rad' if (m[2] or '').lower().startswith('rad') else '')}" if m else cell
            for cell, m in found
        ]

    def wanted(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name]


EXPORTED = Exported("pattern", [("theta", "phi", "theta_rad", "phi_rad")])


def grid(file: TableFile, text: str) -> Grid:
    """Read a table of either kind. ``text`` is empty for a workbook."""
    head = text[:200_000]
    if file.workbook is not None:
        exported = file.workbook.has(EXPORTED) and not file.workbook.has(Columns("", GAINS.required))
    else:
        exported = bool(re.search(r"\b(theta|phi)(\b|_)", head, re.I)) and not re.search(
            r"azimuth[ _]*\W?deg", head, re.I
        )
    if not exported:
        return _own(file.table(GAINS, text))
    if cst := CST_HEADER.search(head):  # Its names hold spaces, and spaces separate them.
        names = (re.sub(r"\s+", "", name) for name in re.findall(r"[^\[\]]+\[[^\]]*\]", cst[1]))
        text = f"{text[: cst.start()]}{' '.join(names)}\n" + text[cst.end() :].replace("\t", " ")
    return _exported(file.table(EXPORTED, text))


def _own(table: InputTable) -> Grid:
    if "zenith_deg" in table.columns:
        zenith = table.numbers("zenith_deg", 0, 180, "For angles above the horizon name the column elevation_deg.")
    else:
        zenith = 90 - table.numbers("elevation_deg", -90, 90, "For angles from the top name the column zenith_deg.")
    gain = table.numbers("gain_dbi" if "gain_dbi" in table.columns else "gain_db", -np.inf, 60)
    return _gridded(table, table.numbers("azimuth_deg", -720, 720), zenith, gain, 0)


def _in_dbi(table: InputTable, name: str) -> np.ndarray:
    unit = re.search(r"[\[(]\s*(db[di]?)\s*[\])]|_(db[di]?)$|^(db)(10)?\(", name, re.I)
    if unit is None:
        hint = "Its name does not say dB, so it is read as a power ratio."
        with np.errstate(divide="ignore"):
            return 10 * np.log10(table.numbers(name, 0, 1e6, hint))
    return table.numbers(name, -np.inf, 60) + 2.15 * unit[0].lower().count("dbd")


def _exported(table: InputTable) -> Grid:
    angles = {
        name[: 5 if name[0] == "t" else 3]: table.numbers(name, -720, 720) * (180 / np.pi if "_" in name else 1)
        for name in EXPORTED.known
        if name in table.columns
    }
    patterns = (
        rf"((abs|db|db10|mag)\(\s*{total}\s*\)|{total})[\s_]*([\[(]?\s*(db[di]?)?\s*[\])]?)(\s*-.*)?"
        for total in TOTALS
    )
    kinds = ([name for name in table.columns if re.fullmatch(pattern, name, re.I)] for pattern in patterns)
    if not (gains := next(filter(None, kinds), [])):
        raise InputError(
            f"{table.path} has no column of total gain, such as dB(GainTotal) or Abs(Gain)[dBi]. It has "
            f"{', '.join(table.columns)[:200]}. Export the gain, not a field, a part or a normalised value."
        )
    held = [
        {m[1].lower(): number(m[2]) * (1 if m[3].lower() == "deg" else 180 / np.pi) for m in HELD_ANGLE.finditer(name)}
        for name in gains
    ]
    if len(others := dict.fromkeys(HELD_ANGLE.sub("", name).strip() for name in gains)) > 1:
        raise InputError(f"{table.path} holds several patterns: {'; '.join(list(others)[:2])}. Export one of them.")
    if any(len({**angles, **each}) < 2 for each in held):
        raise InputError(f"{table.path} holds one cut. Export all theta and all phi.")
    rows = len(table.lines)
    theta, phi = (
        np.concatenate([np.broadcast_to({**each, **angles}[name], rows) for each in held]) for name in ("theta", "phi")
    )
    # A negative theta, or one past 180°, is on the other side of the axis.
    theta = (theta.round(4) + 180) % 360 - 180
    gain = np.concatenate([_in_dbi(table, name) for name in gains])
    phi, theta, gain = _gridded(
        table, (phi + 180 * ((theta < 0) & (theta > -180))).round(3) % 360, abs(theta).round(3), gain, SAME_DB
    )
    if theta[-1] != 90:
        return phi, theta, gain
    warnings.warn(f"{table.path} ends at a theta of 90°, so the element hears nothing from beyond.", stacklevel=2)
    return phi, np.append(theta, [91, 135, 180]), np.pad(gain, ((0, 0), (0, 3)), constant_values=-np.inf)


def _gridded(table: InputTable, azimuth: np.ndarray, zenith: np.ndarray, gain: np.ndarray, same_db: float) -> Grid:
    azimuths, column = np.unique(azimuth.round(6), return_inverse=True)
    zeniths, row = np.unique(zenith.round(6), return_inverse=True)
    if len(azimuths) * len(zeniths) > 4 * len(gain):
        raise InputError(f"{table.path}: the angles form no grid. Give a row for every azimuth at every zenith angle.")
    grid = np.full((len(azimuths), len(zeniths)), np.nan)
    grid[column, row] = gain
    floor = gain.max() - (40 if same_db else np.inf)  # Nulls are a simulator's rounding.
    for line in np.flatnonzero(~np.isclose(grid[column, row].clip(floor), gain.clip(floor), 0, same_db))[:1]:
        message = "this direction has another gain elsewhere. Keep one frequency and one polarisation."
        table.refuse(line % len(table.lines), message)
    for pole in np.flatnonzero(zeniths % 180 == 0):  # One row is enough there.
        grid[np.isnan(grid[:, pole]), pole] = np.nanmax(grid[:, pole])
    if len(wrong := np.argwhere(np.isnan(grid))):
        i, j = wrong[0]
        raise InputError(f"{table.path} has no gain at azimuth {azimuths[i]:g}° and zenith angle {zeniths[j]:g}°.")
    return azimuths, zeniths, grid
