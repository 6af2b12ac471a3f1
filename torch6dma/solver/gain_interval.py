"""The gain that an estimate of the paths promises, and the rates on the plausible channels of its sounding."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.channel.evidence import Evidence, evidence_of
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.system import SavedDesign, System
from torch6dma.system.inputs import Drops, resolve

from .objective import Objective
from .problem import Problem
from .stages import with_weights

SAMPLES = 64  # of fading, for each plausible channel
FIT_SAMPLES = 128  # behind the weights that are fitted to one
BATCHES = 8  # of fading, for the estimate itself. Their spread gives its sampling error.
BATCH_SAMPLES = 256
DEVIATIONS = 2.5  # standard ones, from the plausible channels' mean to each end of an interval


class PromisedGain(NamedTuple):
    """The sum rate's gain if the estimate were true, and an interval for the true gain, each ``[drops]``."""

    gain: Tensor
    low: Tensor
    high: Tensor


def promised_gain(
    csi: Drops, design: Design | SavedDesign, system: System | None = None, *, seed: int = 0
) -> PromisedGain:
    """Return what a design is expected to gain over fixed antennas, with an interval that covers the estimate's error.

    Args:
        csi: A result of `estimate_csi` or `load_testbed`.
        design: Missing weights come from the closed form.
        system: By default the one that the design was made for.
        seed: With each drop's number it fixes the fading.

    Returns:
        A `PromisedGain` with ``gain``, ``low`` and ``high``, each ``[drops]`` in bit/s/Hz.
    """
    csi, chosen, system = resolve(csi, design, system, seed)
    if (evidence := evidence_of(csi)) is None or chosen is None:
        raise InputError("promised_gain needs a design, and paths from estimate_csi or load_testbed.")
    problem = Problem(csi, system, Objective(), seed)
    designs = [with_weights(problem, each) for each in (problem.completed(chosen), problem.home())]
    promised, plausible = plausible_rates(problem, evidence, designs, Stream.EVALUATION)
    return gain_with_interval((promised[0] - promised[1]).sum(-1), (plausible[0] - plausible[1]).sum(-1))


def gain_with_interval(promised: Tensor, plausible: Tensor) -> PromisedGain:
    """The plausible channels are on the first axis of ``plausible``."""
    middle = plausible.mean(0)
    half = DEVIATIONS * plausible.std(0)
    return PromisedGain(promised, promised.minimum(middle - half), promised.maximum(middle + half))


@torch.no_grad()
def plausible_rates(
    problem: Problem, evidence: Evidence, designs: Sequence[Design], stream: Stream
) -> tuple[Tensor, Tensor]:
    """Return the rates ``[designs, drops, users]`` on the estimate, and ``[designs, channels, drops, users]``.

    Half of the plausible channels keep a design's weights. The others fit them afresh, as a network may once its
    antennas are in place. Each takes few samples, but the same as the estimate, so only the difference is noisy.
    """

    def rates(on: Problem, designs: Sequence[Design], samples: int, start: int = 0) -> Tensor:
        prepared = on.prepared.checked()
        fading = problem.fading(stream, samples, start)
        return torch.stack([prepared.rates(design, fading) for design in designs])

    batches = torch.stack([rates(problem, designs, BATCH_SAMPLES, i * BATCH_SAMPLES) for i in range(BATCHES)])
    promised = batches.mean(0)
    same_samples = rates(problem, designs, SAMPLES)
    found = []
    errors = (batches - promised) * (2 / BATCHES) ** 0.5  # as between the promise and another evaluation of its size
    for index, csi in enumerate(evidence.channels(problem.csi)):
        used = [problem.system.fit(csi, each, problem.seed, FIT_SAMPLES) for each in designs] if index % 2 else designs
        change = rates(replace(problem, csi=csi), used, SAMPLES) - same_samples
        found.append((promised + change + errors[index // 2 % BATCHES]).clamp_min(0))
    return promised, torch.stack(found, 1)
