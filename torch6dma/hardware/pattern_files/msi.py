"""MSI/Planet files: a horizontal and a vertical cut, as losses under a stated peak gain."""

import re
import warnings

import numpy as np

from torch6dma.errors import InputError
from torch6dma.files.table import number

NUMBER = r"[-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?"
CUT = re.compile(
    rf'^[ \t"]*(HORIZONTAL|VERTICAL)\b[ \t:=;,"]*(\d*)(?:[ \t;,."]|{NUMBER[:5]}\d)*(?:[#%(/].*)?$', re.I | re.M
)
GAIN = re.compile(
    rf'^[ \t"]*GAIN(?:[ \t_]*[\[(]?(dB\w*)[\])]?)?[ \t:=;"]*,?[ \t"]*({NUMBER})[ \t;,"]*[\[(]?([a-z]*)', re.I | re.M
)
GAIN_UNIT = re.compile(r"^[ \t]*(?:GAIN_?)?UNITS?\b[ \t:=;,]*(dB[id])", re.I | re.M)
OVER_DBI = {"dbi": 0.0, "dbic": 0.0, "dbd": 2.15}
AGREED_DEG = 10  # Where the cuts disagree straight behind, the vertical one holds from this far off the horizon.
Cut = tuple[np.ndarray, np.ndarray]


def _cells(line: str) -> list[str]:
    """A comma separates the two cells only where nothing else does."""
    before_comment = re.split(r"[#%]|//", line)[0]
    text = before_comment.replace('"', "").strip(" \t;,")
    if not text:
        return []
    cells = re.split(r"[\s;]+|,\s+", text)
    return text.split(",") if len(cells) == 1 else cells


def _cuts(text: str) -> dict[str, Cut]:
    """Return the angles and the losses of each cut."""
    cuts = {}
    for heading in CUT.finditer(text):
        name = heading[1].upper()
        first = text.count("\n", 0, heading.start()) + 1
        rows = []
        for line, content in enumerate(text[heading.end() :].split("\n"), first):
            if content.strip(' \t"')[:1].isalpha() or content.startswith("\x1a"):
                break
            if cells := _cells(content):
                rows.append([*map(number, cells)])
                if len(cells) != 2 or not np.isfinite(rows[-1]).all():
                    raise InputError(f"line {line} is {content.strip()[:40]!r}, expected an angle and a loss in dB.")
        if not rows and heading[2] != "360":  # a line such as VERTICAL 7, which gives the beamwidth
            continue
        if name in cuts:
            raise InputError(f"{name} comes twice. Keep one frequency and one tilt in a file.")
        closed = len(rows) > 1 and abs(rows[-1][0] - rows[0][0]) == 360  # The first angle may come again at the end.
        if len(rows) < 8 or (heading[2] and int(heading[2]) not in (len(rows), len(rows) - closed)):
            raise InputError(f"{name} has {len(rows)} rows, expected {heading[2] or 360}. Is the file cut off?")
        angles, losses = np.array(rows[: len(rows) - closed]).T
        if np.diff(ring := np.sort(angles % 360), append=ring[0] + 360).max() > 45:
            raise InputError(f"{name} does not go all the way round, in degrees.")
        # Some writers keep the minus sign that the format leaves out.
        cuts[name] = angles, -losses if losses.max() < -losses.min() else losses
    if wrong := sorted({"HORIZONTAL", "VERTICAL"} - cuts.keys()):
        raise InputError(f"there is no {wrong[0]} section.")
    return cuts


def _peak_dbi(text: str, name: str) -> float:
    stated = GAIN.search(text)
    apart = GAIN_UNIT.search(text)
    unit = stated and (stated[1] or stated[3] or (apart[1] if apart else "db")).casefold()
    if not stated or unit not in ("db", *OVER_DBI):
        raise InputError("there is no line such as GAIN 8 dBi or GAIN 5.85 dBd.")
    if unit == "db":
        warnings.warn(f"{name}: GAIN has no unit, so it is dBd, 2.15 dB under dBi.", stacklevel=2)
    return number(stated[2]) + OVER_DBI.get(str(unit), OVER_DBI["dbd"])


def grid(text: str, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return azimuths, zenith angles and dBi that hold both cuts.

    The horizontal angle runs clockwise, and the vertical one down from the horizon in front. This is the horizontal
    projection interpolation of Altair's WinProp (AMan) user guide: each point of the horizon keeps the horizontal cut,
    and off the horizon gains the vertical cut's change from there, of its front and of its back half in shares. Here
    the back half's share starts at 90°, so that in front it is the sum of the cuts, as in 3GPP TR 38.901.

    With the horizontal loss H, the vertical loss V, the azimuth φ and the angle θ below the horizon, the loss is
    H(φ) + V(0) + (1 − w)·(V(θ) − V(0)) + w·(V(180° − θ) − V(180°)). The share w is 0 in the front half, and rises to 1
    straight behind. An electrical tilt is already in V, so TILT is not read. The unit and the zero directions follow
    Radio Mobile's description of the format.
    """
    cuts = _cuts(text)
    azimuth = np.arange(-180, 180, 0.5)
    down = np.arange(-90, 90.1, 0.5)
    across = np.interp(-azimuth, *cuts["HORIZONTAL"], period=360)[:, None] - cuts["HORIZONTAL"][1].min()
    front, back = (
        np.interp(at, *cuts["VERTICAL"], period=360) - cuts["VERTICAL"][1].min() for at in (down, 180 - down)
    )
    horizon = across + front[down == 0]
    behind = (abs(azimuth[:, None]) / 90 - 1).clip(0, 1)
    back_here = back + (horizon[0] - back[down == 0]) * (1 - abs(down) / AGREED_DEG).clip(0)
    loss = horizon + (1 - behind) * (front - front[down == 0]) + behind * (back_here - horizon[0])
    # A null straight behind must not raise a lobe beside it, and no sum is deeper than the file's deepest value.
    loss = loss.clip(np.minimum(across, back), np.maximum(horizon, max(across.max(), front.max(), back.max())))
    return azimuth, down + 90, _peak_dbi(text, name) - loss
