"""A network whose APs have different panels."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch6dma.backends.coverage import redefines
from torch6dma.errors import InputError, naming
from torch6dma.hardware.origin import Source
from torch6dma.numerics.arrays import sent
from torch6dma.settings import assign

from .panel import OWN_SETTINGS, Panel
from .patterns import Pattern, PatternByAP

Pose = tuple[Tensor, Tensor]
OF_THE_NETWORK = ("kinds", "present", "of_each", "mapped", "continuous", "holds", "on_steps", "stepped", "slant_deg")


@dataclass(frozen=True)
class MixedPanels(Panel):
    """A `Panel` whose ``per_ap`` is matched to these APs. Homes and bounds gain a leading axis of APs.

    The antenna axis is as long as the largest panel. The places that a smaller one leaves stay at 0, and hear nothing.
    """

    labels: tuple[str, ...] = ()
    common: Panel | None = None  # the panel of the other APs, whose class they all have

    def __post_init__(self) -> None:
        common = replace(self.common or Panel(), **{**_values(self), "per_ap": {}})
        if wrong := [name for name in OF_THE_NETWORK if redefines(common, name)]:
            raise InputError(f"Panels for single APs (array.per_ap) do not support {type(common).__name__}.{wrong[0]}.")
        assign(self, **_values(Panel(**_values(self))), common=common)
        kinds: list[Panel] = []
        which = []
        per_ap = {}
        for label in self.labels:
            with naming(f"AP {label}"):
                panel = replace(common, **self.per_ap[label]) if label in self.per_ap else common
            if label in self.per_ap:
                per_ap[label] = {name: getattr(panel, name) for name in self.per_ap[label]}
            kinds += [] if panel in kinds else [panel]
            which.append(kinds.index(panel))
        assign(self, per_ap=per_ap, _kinds=tuple(kinds), _which=which)

    def __getattr__(self, name: str) -> Any:
        """A field that a subclass of `Panel` adds is the same for all APs."""
        if name not in getattr(self.common, "__dataclass_fields__", ()):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        return getattr(self.common, name)

    @property
    def kinds(self) -> tuple[Panel, ...]:
        return self._kinds

    @property
    def each(self) -> list[Panel]:
        return [self.kinds[index] for index in self._which]

    def of_each(self, aps: int) -> list[Panel]:
        return self.each

    def mapped(self, change: Callable[[Panel], Panel]) -> Panel:
        panels = [*map(change, self.each)]
        per_ap = {
            ap: {name: getattr(own, name) for name in OWN_SETTINGS} for ap, own in zip(self.labels, panels, strict=True)
        }
        return MixedPanels(**{**_values(panels[0]), "per_ap": per_ap}, labels=self.labels, common=panels[0])

    @property
    def antennas(self) -> int:
        return max(kind.antennas for kind in self.kinds)

    @cached_property
    def present(self) -> Tensor | None:
        mask = self._stacked(lambda kind: torch.ones(kind.antennas, 1))[..., 0] > 0
        return None if mask.all() else mask

    @cached_property
    def element(self) -> Pattern:
        patterns = tuple(dict.fromkeys(kind.element for kind in self.kinds))
        which = torch.tensor([[patterns.index(panel.element) for panel in self.each]])
        return PatternByAP(patterns, which) if len(patterns) > 1 else patterns[0]

    @property
    def moves(self) -> bool:
        return any(kind.moves for kind in self.kinds)

    @property
    def turns(self) -> bool:
        return any(kind.turns for kind in self.kinds)

    @property
    def shared(self) -> bool:
        return any(kind.shared for kind in self.kinds)

    def squares(self) -> Panel | None:
        pairs = zip(self.labels, self.each, strict=True)
        inner = {ap: {**self.per_ap.get(ap, {}), "region": "squares"} for ap, panel in pairs if panel.squares()}
        return replace(self, per_ap={**self.per_ap, **inner}) if inner else None

    def _stacked(self, rows: Callable[..., Tensor]) -> Tensor:
        padded = [pad(rows(kind), (0, 0, 0, self.antennas - kind.antennas)) for kind in self.kinds]
        return torch.stack(padded)[self._which]

    def home(self) -> Tensor:
        return self._stacked(lambda kind: kind.home())

    def reach(self) -> Tensor:
        return self._stacked(lambda kind: kind.reach().expand(kind.antennas, 3))

    def box(self) -> tuple[Tensor, Tensor]:
        return self._stacked(lambda kind: kind.box()[0]), self._stacked(lambda k: k.box()[1].expand(k.antennas, 3))

    def limits(self) -> Tensor:
        return torch.stack([kind.limits() for kind in self.kinds])[self._which]

    def position_bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        host = torch.empty(0, dtype=like.dtype)
        lower, upper = (self._stacked(lambda k, i=i: k.position_bounds(host)[i].expand(k.antennas, 3)) for i in (0, 1))
        return sent(lower, like), sent(upper, like)

    def orientation_bounds(self, like: Tensor) -> tuple[Tensor, Tensor]:
        ends = [torch.stack(kind.orientation_bounds(torch.empty(0, dtype=like.dtype))) for kind in self.kinds]
        lower, upper = torch.stack(ends, 1)[:, self._which]
        return sent(lower, like), sent(upper, like)

    def by_kind(self, pose_of: Callable[[Panel, list[int]], Pose]) -> Pose:
        """Join the poses that a function gives for each distinct panel and its APs."""
        groups = [[ap for ap, own in enumerate(self._which) if own == i] for i in range(len(self.kinds))]
        positions, orientations = zip(*map(pose_of, self.kinds, groups), strict=True)
        order = torch.tensor([ap for group in groups for ap in group]).argsort().tolist()
        padded = [pad(part, (0, 0, 0, self.antennas - part.shape[-2])) for part in positions]
        return torch.cat(padded, -3)[..., order, :, :], torch.cat(orientations, -2)[..., order, :]

    def _applied(self, method: str, positions: Tensor, orientations: Tensor) -> Pose:
        return self.by_kind(
            lambda k, aps: getattr(k, method)(positions[..., aps, : k.antennas, :], orientations[..., aps, :])
        )

    def clip(self, positions: Tensor, orientations: Tensor) -> Pose:
        return self._applied("clip", positions, orientations)

    def round(self, positions: Tensor, orientations: Tensor) -> Pose:
        return self._applied("round", positions, orientations)


def _values(panel: Panel) -> dict[str, Any]:
    return {entry.name: getattr(panel, entry.name) for entry in fields(Panel)}


def for_aps(panel: Panel, labels: Sequence[str], own: Mapping[str, Mapping[str, Any]]) -> Panel:
    """Return the panels of these APs. ``own`` holds the site's settings for some, and ``per_ap`` comes before them."""
    if not (panel.per_ap or own):
        return panel
    per_ap = {ap: {**own.get(ap, {}), **panel.per_ap.get(ap, {})} for ap in labels if ap in own or ap in panel.per_ap}
    if isinstance(panel, MixedPanels) and panel.labels == tuple(labels) and per_ap == panel.per_ap:
        return panel
    unknown = [label for label in panel.per_ap if label not in labels]
    if unknown and not (isinstance(panel, MixedPanels) and set(labels) & set(panel.labels)):
        raise InputError(f"array.per_ap names {unknown[0]!r}, and the APs are {', '.join(labels[:12])}.")
    common = panel.common if isinstance(panel, MixedPanels) else panel
    return MixedPanels(**{**_values(panel), "per_ap": per_ap}, labels=tuple(labels), common=common)


def panel_at(panel: Panel, where: Any) -> Panel:
    """Return `for_aps` for a `Source`, or for the APs of a `StatisticalCSI`."""
    if (source := where if isinstance(where, Source) else where.origin) is None:
        if not panel.per_ap or len(getattr(panel, "labels", ())) == where.power.shape[1]:
            return panel
        source = Source.numbered(0, where.power.shape[1], 0)
    return for_aps(panel, source.aps, source.panels)
