"""What a comparison records about designs that come from an estimate of the paths."""

from collections.abc import Mapping
from typing import Any

import torch

from torch6dma.channel import Stream
from torch6dma.channel.evidence import evidence_of
from torch6dma.hardware import Design
from torch6dma.solver.problem import Problem
from torch6dma.solver.promise import plausible_rates, with_interval
from torch6dma.solver.stages import with_weights

from .chunk_store import Arrays
from .statistics import REFERENCE

PROMISE_ARRAYS = ("rates", "promised_rates", "plausible_changes", "kept_home")  # what `add_promises` reads


def plausible_changes(problem: Problem, design: Design) -> Arrays:
    """Return by how much each plausible channel changes a design's sum rate, if the paths are an estimate."""
    if (evidence := evidence_of(problem.csi)) is None:
        return {}
    promised, plausible = plausible_rates(problem, evidence, [with_weights(problem, design)], Stream.EVALUATION)
    return {"plausible_changes": (plausible[0] - promised).sum(-1).T.double().cpu().numpy()}


def add_promises(entries: dict[str, dict[str, Any]], found: Mapping[str, Arrays], fitted_drops: int) -> None:
    """Add each scheme's promised gain over ``fpa``. The ends of its interval are the means of the drops' own."""
    sums = {}
    for name, arrays in found.items():
        if len(arrays.get("plausible_changes", ())) == len(arrays["rates"]):  # Chunks of older versions have none.
            promised = torch.from_numpy(arrays.get("promised_rates", arrays["rates"])).sum(-1)
            sums[name] = promised, promised + torch.from_numpy(arrays["plausible_changes"]).T
            if "kept_home" in arrays:
                entries[name]["kept_home"] = arrays["kept_home"].tolist()
    for name in sums.keys() - {REFERENCE} if REFERENCE in sums else ():
        each = with_interval(*(ours - fpa for ours, fpa in zip(sums[name], sums[REFERENCE], strict=True)))
        mean, low, high = (values[fitted_drops:].mean().item() for values in each)
        lists = {key: values.tolist() for key, values in each._asdict().items()}
        entries[name]["promised_gain"] = {"mean": mean, "interval": [low, high], **lists}
