"""A finished design on another site or link budget, and under errors."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch6dma.errors import InputError, warn_all
from torch6dma.hardware import Design
from torch6dma.hardware.origin import Source
from torch6dma.settings import Settings, setting
from torch6dma.system import System, evaluate, with_motor_errors
from torch6dma.system.matching import take_users, user_order, with_users

from .chunk import RateArrays
from .entry import add_gains, scores_entry
from .workload import Workload


@dataclass(frozen=True)
class Errors(Settings):
    """Standard deviations of Gaussian errors, on each axis, drawn once a drop."""

    section = "errors"
    angle_deg: float = setting(0.0, "The error of the arrival directions", 0)
    position_mm: float = setting(0.0, "The error of the antenna motors", 0)
    rotation_deg: float = setting(0.0, "The error of the panel motors", 0)


class Scoring:
    """A design matched to a workload's labels. With ``own_drops`` it meets the drops that it was made for."""

    def __init__(
        self, design: Design, workload: Workload, errors: Errors, design_drop: object, own_drops: bool
    ) -> None:
        assert design.origin is not None and design.origin.source is not None
        comparison = workload.comparison
        made = design.origin.source
        self.workload = workload
        self.errors = errors
        self.numbers = (own_drops and comparison.scenario.numbers(made.drops)) or list(range(comparison.count))
        self.source = comparison.scenario.source(self.numbers, comparison.radio, comparison.seed)
        rows = _match_drops(design, made, self.source, design_drop)
        self.design = _match_labels(design, made, self.source, rows, workload.system)
        if design_drop is not None:
            self.design = replace(self.design, weights=None)

    def entries(self, on_chunk: Callable[[int, str], None] = lambda *_: None) -> dict[str, Any]:
        """Return each design's rates. ``on_chunk`` is told how many drops are done, and which come next."""
        parts = []
        for span in self.workload.chunks(range(len(self.numbers))):
            on_chunk(span.start, f"drops {span.start} to {span.stop - 1}")
            parts.append(self._chunk(slice(span.start, span.stop)))
        entries = {}
        for name in parts[0]:
            entries[name] = scores_entry(RateArrays.joined([part[name] for part in parts]), self.source)
        add_gains(entries, 0)
        return entries

    def _chunk(self, span: slice) -> dict[str, RateArrays]:
        comparison = self.workload.comparison
        system = self.workload.system
        errors = self.errors
        csi = self.workload.csi(self.numbers[span])
        design = self.design[span].to(self.workload.device)
        if errors.angle_deg:
            csi = csi.perturbed(math.radians(errors.angle_deg), comparison.seed)
        if errors.position_mm or errors.rotation_deg:
            spread = errors.position_mm / comparison.radio.wavelength_mm, math.radians(errors.rotation_deg)
            design = with_motor_errors(csi, design, system, *spread, comparison.seed)
        designs = {"fpa": None, "refitted_weights": replace(design, weights=None)}
        if design.weights is not None:
            designs["saved_weights"] = design
        found = (
            evaluate(csi, each, system, seed=comparison.seed, samples=comparison.samples) for each in designs.values()
        )
        return {name: RateArrays.of(result.arrays()) for name, result in zip(designs, found, strict=True)}


def _match_drops(design: Design, made: Source, met: Source, chosen: object) -> list[int]:
    """Return the design's row for each drop."""
    index = {label: row for row, label in enumerate(made.drops)}
    if chosen is not None:
        if str(chosen) not in index:
            raise InputError(f"design_drop is {chosen!r}, and the design has the drops {', '.join(made.drops[:12])}.")
        return [index[str(chosen)]] * len(met.drops)
    missing = [label for label in met.drops if label not in index]
    if missing and not all((values == values[:1]).all() for values in (design.positions, design.orientations)):
        raise InputError(
            f"The design has a pose for each of its {len(index)} drops, and none for drop {missing[0]!r}. "
            "Set design_drop=LABEL to use one pose throughout, or make the design with pose.shared=true."
        )
    return [index.get(label, 0) for label in met.drops]


def _match_labels(design: Design, made: Source, met: Source, rows: list[int], system: System) -> Design:
    """Put the design in the site's order of APs and users. It keeps its weights only where they still apply."""
    for label in met.aps:
        if label not in made.aps:
            raise InputError(f"The design has no AP {label!r}. Its APs are {', '.join(made.aps[:12])}.")
    if (antennas := design.positions.shape[2]) != system.panel.antennas:
        raise InputError(f"The design has {antennas} antennas a panel, and array gives {system.panel.antennas}.")
    by_ap = [made.aps.index(label) for label in met.aps]
    maker = design.origin and design.origin.receiver
    usable = maker == system.receiver.name and system.accepts(design)
    design = design[rows]
    if design.extra and met.aps != made.aps:
        raise InputError(f"The design's {', '.join(design.extra)} cannot be matched to other APs, or to another order.")
    if design.extra and met.user_axis != made.take(rows).user_axis:
        warn_all([f"The users differ, and {', '.join(design.extra)} stays as it is. That is wrong if it is per user."])
    matched = Design(design.positions[:, by_ap], design.orientations[:, by_ap], extra=design.extra)
    if not system.panel.holds(matched.positions, matched.orientations):
        raise InputError("The design lies outside this array's bounds. Use the array settings that it was made with.")
    order = user_order(made, met, rows) if set(met.drops) <= set(made.drops) else None
    if order is None or not set(made.users) & set(met.users):
        if design.power_db is not None or design.downlink_db is not None:
            warnings.warn("The design's powers are for other users or drops, so all send at full power.", stacklevel=2)
        return matched
    weights, power_db = with_users(design.weights, design.power_db, str(maker), order)
    if (met.aps, met.user_axis) == (made.aps, made.take(rows).user_axis):
        weights = design.weights
    elif weights is not None:  # Serial weights belong to their place in the chain.
        whole = met.aps == made.aps if system.receiver.chained else len(met.aps) == len(made.aps)
        weights = weights[:, by_ap] if whole else None
    if (down := design.downlink_db) is not None:
        down = take_users(down[:, by_ap] if down.shape[1] > 1 else down, order, 2)
        if down.shape[1] > 1 and not system.receiver.distributed:
            warnings.warn(
                "The design's downlink powers are for another kind of receiver, and are not used.", stacklevel=2
            )
            down = None
    return replace(matched, weights=weights if usable else None, power_db=power_db, downlink_db=down)
