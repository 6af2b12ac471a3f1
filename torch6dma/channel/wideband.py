"""Traced phases and delays, replayed over subcarriers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.numerics.arrays import sent

from .csi import StatisticalCSI, Survey
from .ensemble import Draw, Ensemble
from .fading import Fading


@dataclass(frozen=True)
class Wideband(Ensemble):
    """Nothing is random. The last axis of ``response`` is the subcarrier, and any fading stands for all of them."""

    def check(self, fading: Draw) -> None:
        if not isinstance(fading, Fading):
            raise InputError("channel.fading=traced takes no fading coefficients: its samples are the subcarriers.")

    def sample(self, fading: Draw, aps: slice = slice(None)) -> Tensor:
        self.check(fading)
        return self.response[:, aps].permute(0, 4, 1, 3, 2)

    def mean(self, statistic: Callable[[Draw], Tensor], fading: Draw) -> Tensor:
        return statistic(fading)

    def coupled(self, moments: Tensor, fading: Draw) -> Tensor:
        return moments


def check_traced(csi: StatisticalCSI) -> None:
    detail = csi.known
    for name, values in (("phase_deg", detail.phase), ("delay_ns", detail.delay)):
        if values is None or (not values.is_meta and values.isnan().any()):
            raise InputError(f"channel.fading=traced needs a site whose paths all have {name}.")


def wideband_response(
    respond: Callable[[StatisticalCSI, Design], Tensor], csi: StatisticalCSI, design: Design
) -> Tensor:
    """Return the channel ``[drops, APs, users, antennas, subcarriers]``.

    ``respond`` meets each subcarrier of a drop as a drop of its own, with positions in that subcarrier's wavelengths.
    """
    detail = csi.known
    real = csi.power.dtype
    assert detail.phase is not None and detail.delay is not None
    frequencies = csi.remembered(
        detail.radio, "frequencies", lambda _: sent(detail.radio.frequencies_hz, detail.mounts)
    )
    count = len(frequencies)
    scales = (frequencies / (1e9 * detail.radio.carrier_ghz)).to(real).repeat(len(csi))
    each = csi.remembered(detail.radio, "subcarriers", lambda survey: _repeated(survey, frequencies).remembering())
    if csi.survey is not None and csi.directions is not csi.survey.csi.directions:  # The users have moved.
        each = _repeated(csi, frequencies, each.survey)
    design = design.map(lambda values: values.expand(len(csi), *values.shape[1:]).repeat_interleave(count, 0))
    response = respond(each, replace(design, positions=design.positions * scales[:, None, None, None]))
    # A delay is thousands of periods, so it is reduced in double precision.
    turns = (detail.delay[:, None] * frequencies[:, None, None, None]).frac()
    phase = (detail.phase[:, None] - 2 * math.pi * turns).to(real).flatten(0, 1)[:, :, :, None]
    return (response * torch.complex(phase.cos(), phase.sin())).sum(-1).unflatten(0, (-1, count)).movedim(1, -1)


def _repeated(csi: StatisticalCSI, frequencies: Tensor, survey: Survey | None = None) -> StatisticalCSI:
    repeat = partial(torch.repeat_interleave, repeats=(count := len(frequencies)), dim=0)
    origin = csi.origin and csi.origin.take([row for row in range(len(csi)) for _ in range(count)])
    arrays = repeat(csi.directions), repeat(csi.power), repeat(csi.drops)
    own = frequencies.repeat(len(csi))[:, None].expand(-1, csi.power.shape[1])
    return csi.unchecked(*arrays, None, origin, replace(csi.known.map(repeat), frequency=own), survey)
