"""DeepMIMO v4 datasets to a site. This module does not import DeepMIMO.

In DeepMIMO ``power`` is in dBW for 0 dBW sent, so it is the path gain in dB, but for the link budget that its MATLAB
converter adds. Phases are as each tracer wrote them. Angles are in degrees, and absent paths are NaN.
The ``*_el`` angles run from +z, except in datasets converted from AODT, where they run from the horizon.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torch6dma.errors import InputError, warn_all
from torch6dma.scenarios.sites.site import Site

from .phases import AS_A_LAG, WITH_DELAY, WITHOUT_DELAY, Convention, shown_by_sight
from .traced import Mounts, TracedDrop, chosen_users, traced_site

TRACERS = {"sionna": WITHOUT_DELAY, "insite": WITH_DELAY, "matlab": AS_A_LAG}  # by a word of the tracer's name
BUDGET = ("tx_power_dbw", "tx_gain_db", "rx_gain_db")
NEEDED = ("power", "aod_az", "aod_el", "rx_pos", "tx_pos")


def from_deepmimo(
    dataset: Any,
    boresight_azimuth_deg: ArrayLike | str,
    downtilt_deg: ArrayLike = 0.0,
    *,
    users: ArrayLike,
    ap_labels: Sequence[str] | None = None,
    user_labels: Sequence[str] | None = None,
    ap_positions_m: ArrayLike | None = None,
) -> Site:
    """Convert what ``deepmimo.load`` returns. Each transmitter becomes an AP, with its departure angles.

    The elevations and phases of Sionna, InSite and MATLAB are converted, and those of other tracers are inferred from
    the paths. If that fails, there is a warning and no phases. The MATLAB converter records the transmit power and the
    antenna gains, which are taken out. The InSite converter does not, so trace with 0 dBm.

    Args:
        dataset: A ``Dataset``, or a ``MacroDataset`` or a list whose transmitters share one receiver set.
        boresight_azimuth_deg, downtilt_deg: The mounts: one number, or one for each AP. The azimuth ``"users"`` turns
            each AP towards its users.
        users: Indices into the loaded receivers: a list, or a list for each drop.
        ap_labels, user_labels: One for each AP, and one for each place in a drop's list.
        ap_positions_m: ``[APs, 3]``. Mounts and labels then belong to the transmitters at these positions. Otherwise
            they follow the dataset's order, which for a converted Sionna trace is by x, y and z.
    """
    parts = (
        list(dataset)
        if isinstance(dataset, list | tuple)
        else getattr(dataset, "__dict__", {}).get("datasets", [dataset])
    )
    if not parts or not all(hasattr(part, "keys") for part in parts):
        raise InputError(f"dataset is a {type(dataset).__name__}, expected what deepmimo.load returns.")
    if type(dataset).__name__ == "DynamicDataset":
        raise InputError("This DeepMIMO dataset has several snapshots. Pass one of them, as in dataset[0].")
    sets = sorted({pair["rx_set_id"] for part in parts if (pair := _optional(part, "txrx"))})
    if len(sets) > 1:
        raise InputError(
            f"The dataset holds the receiver sets {sets}. Load the one with the users, as in "
            f"deepmimo.load(name, rx_sets=[{_largest_set(parts)}])."
        )
    for name in NEEDED:
        if any(_optional(part, name) is None for part in parts):
            raise InputError(f"The dataset was loaded without {name}. Load {', '.join(NEEDED)}.")
    common = _optional(dataset, "rt_params") or {}
    abouts = [_optional(part, "rt_params") or (common[0] if isinstance(common, list) else common) for part in parts]
    traces = {(str(each.get("raytracer_name", "")), float(each.get("frequency") or 0) / 1e9) for each in abouts}
    if len(traces) > 1:
        raise InputError(f"The transmitters come from different tracers or frequencies in GHz: {sorted(traces)}.")
    tracer, carrier_ghz = traces.pop()
    budgets = np.array([sum(float(each.get(name) or 0) for name in BUDGET) for each in abouts])
    grid, rows = _receivers(parts)
    aps = np.stack([np.reshape(part["tx_pos"], 3) for part in parts]).astype(float)
    each = ap_labels is not None or any(len(np.unique(angle)) > 1 for angle in (boresight_azimuth_deg, downtilt_deg))
    if "Sionna" in tracer and each and len(parts) > 1 and ap_positions_m is None:
        warnings.warn(
            "DeepMIMO sorts a Sionna trace's transmitters by position, so mounts and labels go to the APs at "
            f"{aps[:8].round(1).tolist()} in this order. To match them by position, pass ap_positions_m.",
            stacklevel=2,
        )
    known = next((convention for word, convention in TRACERS.items() if word in tracer.casefold()), None)
    if (from_horizon := _from_horizon(parts)) is None and known is None and "Aerial" not in tracer:
        warn_all(
            [f"The tracer {tracer!r} is unknown. aod_el is read from the zenith, as DeepMIMO defines it: check it."]
        )
    from_horizon = "Aerial" in tracer if from_horizon is None else from_horizon
    drops = []
    for chosen in chosen_users(users, len(grid)):
        drops.append(TracedDrop(columns := _columns(parts, rows[:, chosen], from_horizon), aps, grid[chosen]))
        columns["gain_db"] -= budgets[:, None, None]
    _own_phases(drops, known, tracer, carrier_ghz)
    mounts = Mounts(boresight_azimuth_deg, downtilt_deg, ap_labels, ap_positions_m)
    return traced_site(drops, mounts, user_labels, carrier_ghz or None)


def _own_phases(drops: list[TracedDrop], known: Convention | None, tracer: str, carrier_ghz: float) -> None:
    """Take the delay's part out of the phases, or leave them out if it cannot be told whether they hold it."""
    if "phase_deg" not in drops[0].columns or known == WITHOUT_DELAY:
        return
    usable = carrier_ghz > 0 and "delay_ns" in drops[0].columns
    if usable and known is None:
        joined = {name: np.concatenate([each.columns[name] for each in drops], 1) for name in ("phase_deg", "delay_ns")}
        metres = np.linalg.norm(np.concatenate([each.users_m for each in drops]) - drops[0].aps_m[:, None], axis=-1)
        if known := shown_by_sight(joined, metres, carrier_ghz):
            warn_all([f"The phases of the tracer {tracer!r} are read as its lines of sight show them to be meant."])
    for columns in (each.columns for each in drops):
        phase = columns.pop("phase_deg")
        if usable and known:
            columns["phase_deg"] = known.own_phase(phase, columns["delay_ns"], carrier_ghz)
    if not (usable and known):
        cause = (
            f"it is unknown how {tracer!r} means them" if known is None else "the delays or the frequency are missing"
        )
        warn_all([f"Phases are left out, because {cause}. Only channel.fading=traced needs them."])


def _optional(part: Any, name: str) -> Any:
    try:
        return part[name]
    except (KeyError, AttributeError, TypeError):
        return None


def _receivers(parts: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return the receivers' positions, and each one's row at each transmitter, or −1."""
    grids = [np.asarray(part["rx_pos"], dtype=float).reshape(-1, 3) for part in parts]
    if all(np.array_equal(grid, grids[0]) for grid in grids):
        return grids[0], np.tile(np.arange(len(grids[0])), (len(parts), 1))
    # AODT lists for each transmitter only the receivers that it reaches, in an order of its own.
    index = {key: i for i, key in enumerate(dict.fromkeys(tuple(place) for grid in grids for place in grid.round(3)))}
    rows = np.full((len(parts), len(index)), -1)
    for own, grid in zip(rows, grids, strict=True):
        own[[index[tuple(place)] for place in grid.round(3)]] = np.arange(len(grid))
    return np.array(list(index)), rows


def _largest_set(parts: list[Any]) -> int:
    """The users are most likely the largest set that does not transmit."""
    sending = {part["txrx"]["tx_set_id"] for part in parts}
    best = max(parts, key=lambda part: (part["txrx"]["rx_set_id"] not in sending, np.size(_optional(part, "rx_pos"))))
    return best["txrx"]["rx_set_id"]


def _from_horizon(parts: list[Any]) -> bool | None:
    """Tell elevations from zenith angles by each receiver's first path, which runs to its first interaction."""
    errors = []
    for part in parts:
        angle = np.asarray(part["aod_el"], dtype=float)
        points = _optional(part, "inter_pos")
        if (angle < -1e-3).any():
            return True
        if points is not None and angle.size and np.size(points):
            first = np.asarray(points, dtype=float)[:, 0, 0]
            x, y, z = (np.where(np.isnan(first), part["rx_pos"], first) - np.reshape(part["tx_pos"], 3)).T
            zenith = np.degrees(np.arctan2(np.hypot(x, y), z))
            errors.append(np.abs([angle[:, 0] - zenith, 90 - angle[:, 0] - zenith])[:, np.isfinite(angle[:, 0])])
    if errors and (joined := np.concatenate(errors, 1)).size:
        as_zenith, as_elevation = np.median(joined, 1)
        if min(as_zenith, as_elevation) < 1 < max(as_zenith, as_elevation):
            return bool(as_elevation < as_zenith)
    return None


def _columns(parts: list[Any], rows: np.ndarray, from_horizon: bool) -> dict[str, np.ndarray]:
    def gather(name: str) -> np.ndarray:
        """Return [APs, users, paths], padded with NaN."""
        out = np.full((*rows.shape, max(np.shape(part["power"])[-1] for part in parts)), np.nan)
        for block, part, own in zip(out, parts, rows, strict=True):
            values = np.asarray(part[name])[own[own >= 0], : out.shape[-1]]
            block[own >= 0, : values.shape[-1]] = values
        return out

    columns = {"azimuth_deg": gather("aod_az"), "gain_db": gather("power")}
    columns["zenith_deg"] = 90 - gather("aod_el") if from_horizon else gather("aod_el")
    for column, name, scale in (("phase_deg", "phase", 1), ("delay_ns", "delay", 1e9)):
        if all(_optional(part, name) is not None for part in parts):
            columns[column] = scale * gather(name)
    return columns
