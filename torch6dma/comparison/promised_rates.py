"""What a comparison records about designs that come from an estimate of the paths."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.channel.evidence import evidence_of
from torch6dma.hardware import Design
from torch6dma.solver.gain_interval import gain_with_interval, plausible_rates
from torch6dma.solver.problem import Problem
from torch6dma.solver.stages import with_weights

from .chunk import Chunk
from .statistics import REFERENCE


def plausible_changes(problem: Problem, design: Design) -> np.ndarray | None:
    """Return by how much each plausible channel changes a design's sum rate, if the paths are an estimate."""
    if (evidence := evidence_of(problem.csi)) is None:
        return None
    promised, plausible = plausible_rates(problem, evidence, [with_weights(problem, design)], Stream.EVALUATION)
    return (plausible[0] - promised).sum(-1).T.double().cpu().numpy()


class PromisedSums(NamedTuple):
    """A design's sum rates on the estimate, ``[drops]``, and on the plausible channels, ``[channels, drops]``."""

    promised: Tensor
    plausible: Tensor


def promised_sums(chunk: Chunk) -> PromisedSums | None:
    if chunk.plausible_changes is None:
        return None
    rates = chunk.scores.rates if chunk.promised_rates is None else chunk.promised_rates
    promised = torch.from_numpy(rates).sum(-1)
    return PromisedSums(promised, promised + torch.from_numpy(chunk.plausible_changes).T)


def add_promises(entries: dict[str, dict[str, Any]], sums: Mapping[str, PromisedSums], fitted_drops: int) -> None:
    """Add each scheme's promised gain over ``fpa``. The ends of its interval are the means of the drops' own."""
    if REFERENCE not in sums:
        return
    fpa = sums[REFERENCE]
    for name in sums.keys() - {REFERENCE}:
        gain = gain_with_interval(sums[name].promised - fpa.promised, sums[name].plausible - fpa.plausible)
        mean, low, high = (values[fitted_drops:].mean().item() for values in gain)
        of_each_drop = {key: values.tolist() for key, values in gain._asdict().items()}
        entries[name]["promised_gain"] = {"mean": mean, "interval": [low, high], **of_each_drop}
