"""What a comparison records about designs that come from an estimate of the paths."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch

from torch6dma.channel import Stream
from torch6dma.channel.evidence import evidence_of
from torch6dma.hardware import Design
from torch6dma.schemes import Scheme, SchemeInput
from torch6dma.solver.caution import kept_to_evidence, warn_if_unchecked
from torch6dma.solver.problem import pose_is_free
from torch6dma.solver.promise import plausible_rates, with_interval
from torch6dma.solver.stages import with_weights
from torch6dma.system import System

from .chunk_store import Arrays
from .statistics import REFERENCE

PROMISE_ARRAYS = ("rates", "promised_rates", "plausible_changes", "kept_home")  # what `add_promises` reads


def cautious(scheme: Scheme, inputs: SchemeInput, system: System, design: Design) -> tuple[Design, Arrays]:
    """Return the design as `optimize` would keep it, with each plausible channel's change of its sum rate.

    A pose that several drops share has been checked by `optimize_shared`. One that follows from the last drop's stays
    as it is, because home may be out of its reach.
    """
    if (evidence := evidence_of(inputs.csi)) is None:
        return design, {}
    problem, arrays = replace(inputs.problem, system=system, tune=scheme.tuned if scheme.solves(system) else ()), {}
    tied = scheme.one_pose or scheme.uses("tracking") or inputs.shared_pose is not None
    if not (scheme.fixed or tied) and (scheme.panel is not None or pose_is_free(system.panel, True, True)):
        design, home = kept_to_evidence(problem, inputs.solver, with_weights(problem, design))
        arrays["kept_home"] = home.cpu().numpy()
    if scheme.uses("tracking"):
        warn_if_unchecked(inputs.csi, scheme.name)
    promised, plausible = plausible_rates(problem, evidence, [with_weights(problem, design)], Stream.EVALUATION)
    return design, {**arrays, "plausible_changes": (plausible[0] - promised).sum(-1).T.double().cpu().numpy()}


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
