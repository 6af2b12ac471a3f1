"""A file of measured channel samples, as a scenario."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch6dma.channel import Radio, StatisticalCSI
from torch6dma.errors import InputError, check_number, naming, warn_all
from torch6dma.files import PathLike, check_format
from torch6dma.hardware import Panel
from torch6dma.hardware.mixed_panels import for_aps
from torch6dma.hardware.origin import Source
from torch6dma.settings import Settings, setting
from torch6dma.sounding.estimate import estimate
from torch6dma.sounding.samples import checked_samples

from .given import GivenDrops
from .lab_files import read_variables

FORMAT = 1
MEMORY_GB = 4.0  # enough for a panel of 4 × 4 antennas
POSITIONS = ("positions_wavelengths", "positions_mm")
ORIENTATIONS = ("orientations_deg", "orientations_rad")
REQUIRED = [("channels",), POSITIONS, ORIENTATIONS, ("noise",), ("carrier_ghz",)]
OPTIONAL = ("pilot_gain", "aps", "users", "drops", "format", "phase_sign", "shared_phase")
PLAUSIBLE_NOISE = (1e-4, 10.0)  # of samples that are scaled as H is
SLACK_WAVELENGTHS = 0.05  # by which a measured pose may lie outside the panel's bounds
SLACK_RAD = 0.02


@dataclass(frozen=True)
class TestbedFile(Settings):
    section = "scenario"
    name: str = setting("testbed", "The scenario's kind", choices=("testbed",))
    file: str | None = setting(None, "The .npz or .mat file of samples and poses")
    phase_sign: int | None = setting(
        None, "1 if an antenna gains phase as it nears a source, and -1 if it loses it", -1, 1
    )

    def load(self, panel: Panel, memory_gb: float | None = None) -> "Testbed":
        if self.file is None:
            raise InputError("scenario=testbed needs scenario.file=FILE.")
        return load_testbed(self.file, panel, memory_gb=memory_gb, phase_sign=self.phase_sign)


class Testbed(GivenDrops):
    """The paths that were estimated from a file. ``given`` is that estimate, and ``panel`` the one that measured it."""

    def __init__(self, csi: StatisticalCSI, panel: Panel, carrier_ghz: float) -> None:
        super().__init__(replace(csi, detail=replace(csi.known, radio=Radio(carrier_ghz=carrier_ghz))))
        self.panel = panel
        self.carrier_ghz = carrier_ghz
        self.remark = ""  # for under a table of its results

    def radio_for(self, given: Radio | None) -> Radio:
        return given or self.given.known.radio  # Any other carrier is refused.

    def check_panel(self, panel: Panel) -> None:
        def elements(of: Panel) -> list[Any]:
            return [(each.element, each.coupling and each.efficiency) for each in of.of_each(len(self.aps.labels))]

        if elements(panel) != elements(self.panel):
            raise InputError("The system has another pattern or coupling than the panel that load_testbed was given.")

    def _csi(self, drops: Sequence[int], radio: Radio, seed: int) -> StatisticalCSI:
        if abs(radio.carrier_ghz / self.carrier_ghz - 1) > 1e-6:
            raise InputError(f"radio.carrier_ghz is {radio.carrier_ghz:g}, and the file has {self.carrier_ghz:g}.")
        return super()._csi(drops, radio, seed)


def load_testbed(
    path: PathLike, panel: Panel | None = None, *, memory_gb: float | None = None, phase_sign: int | None = None
) -> Testbed:
    """Read a testbed's ``.npz`` or ``.mat`` file of samples and poses, and return its estimated paths as a scenario.

    Args:
        path: The manual's page on pilots and testbeds lists the file's variables.
        panel: The hardware. Every pose must lie within its bounds.
        memory_gb: The estimate's working memory. None is 4.
        phase_sign: As for `estimate_csi`, if the file does not state it.
    """
    path = Path(path).expanduser().absolute()
    with naming(path):
        testbed = _testbed(path, read_variables(path), panel or Panel(), memory_gb or MEMORY_GB, phase_sign)
    testbed.recipe = {"name": "testbed", "file": str(path), **({"phase_sign": phase_sign} if phase_sign else {})}
    return testbed


def _number(found: dict[str, np.ndarray], name: str, lowest: float, highest: float = 1e300) -> float:
    if found[name].size != 1:
        raise InputError(f"{name} has shape {list(found[name].shape)}, expected one number.")
    value = found[name].item()
    return float(check_number(name, int(value) if isinstance(value, bool) else value, lowest, highest))


def _labels(found: dict[str, np.ndarray], name: str, default: tuple[str, ...]) -> tuple[str, ...]:
    if name not in found:
        return default
    cells = [np.ravel(cell).tolist() for cell in found[name].ravel()] if found[name].dtype.names is None else []
    if any(len(cell) != 1 for cell in cells) or len(cells) != len(default):
        raise InputError(f"{name} must hold {len(default)} labels, as channels has. In MATLAB, save them with cellstr.")
    texts = (each.decode() if isinstance(each, bytes) else each for (each,) in cells)
    labels = tuple(f"{each:.15g}" if isinstance(each, float) else str(each).strip() for each in texts)
    if len(set(labels)) < len(labels) or not all(labels):
        raise InputError(f"{name} has an empty label, or one that repeats.")
    return labels


def _testbed(
    path: Path, found: dict[str, np.ndarray], panel: Panel, memory_gb: float, phase_sign: int | None
) -> Testbed:
    for names in REQUIRED:
        if sum(name in found for name in names) != 1:
            raise InputError(f"it must hold {' or '.join(names)}, once. It has {', '.join(found) or 'nothing'}.")
    if unknown := sorted(found.keys() - {*OPTIONAL, *(name for names in REQUIRED for name in names)}):
        warn_all([f"{', '.join(unknown)} is not read."], path)
    if "format" in found:
        check_format("it", int(_number(found, "format", 1, 1e6)), FORMAT, "testbed file")
    carrier = _number(found, "carrier_ghz", 0.01, 10_000)
    noise = _number(found, "noise", 1e-300)
    arrays = {name: found[name] for name in ("channels", *POSITIONS, *ORIENTATIONS) if name in found}
    if wrong := [name for name, values in arrays.items() if values.dtype.kind not in "iufc"]:
        raise InputError(f"{wrong[0]} is not an array of numbers.")
    channels, positions, orientations = (values * np.float64(1) for values in arrays.values())
    stated_noise = noise
    if "pilot_gain" in found:
        scaled = 1 / _number(found, "pilot_gain", 1e-3, 1e9)
        channels = channels * (scaled / noise) ** 0.5
        noise = scaled
    elif not PLAUSIBLE_NOISE[0] <= noise <= PLAUSIBLE_NOISE[1]:
        raise InputError(f"noise is {noise:g}, so the samples seem to be in a receiver's own units. Add pilot_gain.")
    channels = _with_all_axes(channels, positions, "drops" in found)
    positions = positions / Radio(carrier_ghz=carrier).wavelength_mm if "positions_mm" in found else positions
    orientations = orientations * np.pi / 180 if "orientations_deg" in found else orientations
    samples = checked_samples(channels, positions, orientations, noise)._replace(stated_noise=stated_noise)
    drops, _, _, aps, _, users = samples.channels.shape
    numbered = Source.numbered(drops, aps, users)
    source = Source(*(_labels(found, name, getattr(numbered, name)) for name in ("aps", "users", "drops")))  # type: ignore[arg-type]
    panel = for_aps(panel, source.aps, {})
    shared_phase = "shared_phase" in found and bool(_number(found, "shared_phase", 0, 1))
    if samples.positions.shape[3] > 1:  # One antenna on a positioner stands in for any panel.
        _check_positions(samples.positions, panel)
    if (samples.orientations.abs() - panel.limits()).max() > SLACK_RAD:
        raise InputError(
            f"an angle goes up to {samples.orientations.abs().max().rad2deg():.3g}°. Check array.rotation_deg."
        )
    if "orientations_deg" in found and 0 < samples.orientations.abs().max() < min(
        0.03, panel.limits().max().item() / 20
    ):
        warn_all(["every orientations_deg is under 2. Are they radians?"], path)
    csi, notes = estimate(samples, panel, source, memory_gb, _phase_sign(found, phase_sign), shared_phase)
    warn_all(notes)
    testbed = Testbed(replace(csi, origin=source), panel, carrier)
    testbed.remark = " ".join([_levels(csi, noise, "pilot_gain" in found), *notes])
    return testbed


def _phase_sign(found: dict[str, np.ndarray], given: int | None) -> int | None:
    if "phase_sign" not in found:
        return given
    own = _number(found, "phase_sign", -1, 1)
    if given not in (None, own):
        raise InputError(f"its phase_sign is {own:g}, and the setting of that name is {given}. Leave one of them out.")
    return int(own)


def _with_all_axes(channels: np.ndarray, positions: np.ndarray, has_drops: bool) -> np.ndarray:
    """Restore the axes of length 1: the first, which one drop may leave out, and the last ones, which MATLAB drops."""
    if channels.ndim >= 6:
        return channels
    with_drops = channels.reshape(*channels.shape, *[1] * (6 - channels.ndim))
    without = channels.reshape(1, *channels.shape, *[1] * (5 - channels.ndim))

    def fits(shape: tuple[int, ...]) -> bool:
        drops, poses, _, aps, antennas, _ = shape
        given = (1, 1, 1, 1, *positions.shape)[-5:-1]
        return given[3] == antennas and all(a in (1, b) for a, b in zip(given, (drops, poses, aps), strict=False))

    return with_drops if has_drops or (fits(with_drops.shape) and not fits(without.shape)) else without


def _levels(csi: StatisticalCSI, noise: float, stated: bool) -> str:
    """Say which scale the samples were taken to have. A wrong one gives wrong rates and a perfect fit."""
    source = "from the file's pilot_gain" if stated else "which is 1 / noise, because the file has no pilot_gain"
    snr_db = 10 * csi.link_gains[csi.link_gains > 0].log10()
    levels = f" Links then have SNRs of {snr_db.min():.0f} to {snr_db.max():.0f} dB." if len(snr_db) else ""
    return f"The pilot gain is taken to be {1 / noise:.3g}, {source}.{levels}"


def _check_positions(positions: torch.Tensor, panel: Panel) -> None:
    if positions.shape[3] != panel.antennas:
        raise InputError(f"it has {positions.shape[3]} antennas a panel. Set array.rows and array.columns to match.")
    centre, half = panel.box()
    if (beyond := ((positions - centre).abs() - half).max()) > SLACK_WAVELENGTHS:
        raise InputError(
            f"an antenna lies {beyond:.3g}λ outside its region. Positions are x, y and z from the panel's centre, not "
            "offsets from home. Antennas go row by row, from the lowest x and z. Check that order, their unit, "
            "carrier_ghz and the array settings."
        )
