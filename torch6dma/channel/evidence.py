"""What a sounding leaves open about the paths that were estimated from it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.errors import warn_all

from .csi import StatisticalCSI

PREFIX = "evidence."  # of the names in `Detail.extra`
POSES = PREFIX + "poses"  # [drops, APs]


class Evidence(NamedTuple):
    """The *plausible channels*, which explain the samples about as well as the estimate, and where panels may turn."""

    directions: Tensor  # [drops, APs, users, plausible channels, paths, 3]
    power: Tensor  # [drops, APs, users, plausible channels, paths]
    estimated: Tensor  # [drops, APs, users], the estimate's own link gains
    turns: Tensor  # [drops, APs, 2, 3], the least and the greatest angles
    failed: Tensor  # [drops, APs], where the paths do not explain the samples

    def named(self) -> dict[str, Tensor]:
        return {PREFIX + name: values for name, values in self._asdict().items()}

    def channels(self, csi: StatisticalCSI) -> Iterator[StatisticalCSI]:
        """Yield the plausible channels. Each path of ``csi`` keeps its place in them, and so its fading."""
        detail = replace(csi.known, extra={})
        for directions, power in zip(self.directions.unbind(3), self.power.unbind(3), strict=True):
            arrays = directions.to(csi.power).contiguous(), power.to(csi.power).contiguous()
            yield csi.unchecked(*arrays, csi.drops, origin=csi.origin, detail=detail)


def sounded_turns(csi: StatisticalCSI) -> Tensor | None:
    """Return `Evidence.turns`, if the paths are an estimate."""
    return None if csi.detail is None else csi.detail.extra.get(PREFIX + "turns")


def sounded_poses(csi: StatisticalCSI) -> int | None:
    """Return how many poses were sounded, if the paths are an estimate."""
    counts = None if csi.detail is None else csi.detail.extra.get(POSES)
    return None if counts is None else int(counts.min())


def without_evidence(csi: StatisticalCSI) -> StatisticalCSI:
    """Return the same paths, as if they were no estimate."""
    if sounded_turns(csi) is None:
        return csi
    extra = {name: each for name, each in csi.known.extra.items() if not name.startswith(PREFIX)}
    detail = replace(csi.known, extra=extra)
    return csi.unchecked(csi.directions, csi.power, csi.drops, origin=csi.origin, detail=detail)


def evidence_of(csi: StatisticalCSI) -> Evidence | None:
    """Return None unless the paths are an estimate."""
    if sounded_turns(csi) is None:
        return None
    evidence = Evidence(*(csi.known.extra[PREFIX + name] for name in Evidence._fields))
    gains = csi.link_gains
    if gains.shape == evidence.estimated.shape and torch.allclose(gains, evidence.estimated.to(gains), rtol=1e-3):
        return evidence
    warn_all(["The estimated paths have been changed, so the design is not checked against their sounding."])
    return None
