"""How every search ends: round to the motors, check against the sounding, and check the constraints.

`optimize`, `optimize_shared` and each scheme of a comparison all end here. The result is a `Record`, from which the
warnings, the tables and the methods text all take what they say.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.channel.evidence import sounded_poses, sounded_turns
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.hardware.origin import Source
from torch6dma.presentation.sentences import few_poses_note, home_note

from .objective import Objective
from .problem import Problem
from .rounding import nearest, rounded
from .served import EachDrop
from .stages import CONSTRAINED_CHECKS

Pose = Literal["free", "tied", "held"]
"""What the ending may do to a pose. One that is *tied* to other drops', or to an earlier time step's, is only rounded
to the nearest step. One that is *held* was never chosen, and stays as it is."""
Judge = Callable[[Problem, Design], tuple[Problem, Tensor]]
"""Returns the drops on which a design is judged, and its rates there."""


@dataclass(frozen=True)
class Record:
    """A finished design, and where it falls short. None stands for a check that does not apply.

    Attributes:
        unrounded: The design before it was put on the motors' steps.
        kept_home: The APs whose move the sounding does not support, ``[rows of the design, APs]``.
        sounded_poses: The count of poses behind the estimate from which a pose was chosen.
        constraints: The values of a user's own, ``[drops, C]``. Each is to be at most 0.
        shortfalls: By how much each user misses the minimum rate, or else 0, ``[drops, users]``.
        unimproved: The drops in which the search returned its start.
    """

    design: Design
    unrounded: Design | None = None
    kept_home: Tensor | None = None
    sounded_poses: int | None = None
    constraints: Tensor | None = None
    shortfalls: Tensor | None = None
    unimproved: Tensor | None = None


def ended(
    served: EachDrop, design: Design, pose: Pose, unimproved: Tensor | None = None, judge: Judge | None = None
) -> Record:
    """Take a search's design through the last steps. By default it is judged on validation fading."""
    problem = served.problem
    unrounded = None
    if pose != "held" and problem.system.panel.stepped:
        unrounded = design
        design = rounded(served, design) if pose == "free" else nearest(served, design)

    kept_home = None
    if pose == "free" and sounded_turns(problem.csi) is not None:
        design, kept_home = served.checked(design)

    constraints, shortfalls = _shortcomings(served, design, judge)
    return Record(
        design=design,
        unrounded=unrounded,
        kept_home=kept_home,
        sounded_poses=None if pose == "held" else sounded_poses(problem.csi),
        constraints=constraints,
        shortfalls=shortfalls,
        unimproved=unimproved,
    )


@torch.no_grad()
def _shortcomings(served: EachDrop, design: Design, judge: Judge | None) -> tuple[Tensor | None, Tensor | None]:
    """Return the ``constraints`` and the ``shortfalls`` of a `Record`."""
    if not (served.problem.constrained or served.problem.constraints is not None) or design.positions.is_meta:
        return None, None
    constraints = []
    shortfalls = []
    for problem, each in served.cases(design):
        if judge is None:
            rates = problem.rates(each, Stream.VALIDATION, CONSTRAINED_CHECKS * served.solver.validation_samples)
        else:
            problem, rates = judge(problem, each)
        if problem.constraints is not None:
            values = problem.constraints(rates, each)
            if not values.isfinite().all():
                name = problem.constraints.name
                raise InputError(f"{name} is NaN or infinite for a design. A user without a path has rate 0.")
            constraints.append(values)
        if problem.constrained:
            shortfalls.append(shortfalls_of(problem.objective, rates, problem.csi.slots))
    return torch.cat(constraints) if constraints else None, torch.cat(shortfalls) if shortfalls else None


def shortfalls_of(objective: Objective, rates: Tensor, slots: Tensor | None) -> Tensor:
    """Return by how much each user misses its minimum rate, or else 0."""
    return (objective.min_rates(rates, slots) - rates).clamp_min(0)


def warnings_of(record: Record, problem: Problem, is_shared: bool = False) -> list[str]:
    """Return a sentence for each way in which a design falls short. A comparison has its table for these."""
    found = []
    if record.unimproved is not None and not record.unimproved.is_meta and record.unimproved.any():
        drops = _drops(record.unimproved)
        found.append(f"The search found nothing better than its start in {drops}, and returns the start there.")
    if record.kept_home is not None and record.kept_home.any():
        opening = "In a pose that several drops share, " if is_shared else ""
        found.append(f"{opening}{home_note(record.kept_home.tolist(), _ap_labels(problem))}.")
    if note := few_poses_note(record.sounded_poses):
        found.append(note)
    if record.constraints is not None and problem.constraints is not None and (record.constraints > 0).any():
        drops = _drops((record.constraints > 0).any(1))
        found.append(f"{problem.constraints.name} is violated in {drops}, by up to {record.constraints.max():.3g}.")
    if record.shortfalls is not None and record.shortfalls.any():
        missed = record.shortfalls > 0
        found.append(
            f"The minimum rate is not met for {int(missed.sum())} users in {_drops(missed.any(1))}, by up to "
            f"{record.shortfalls.max():.3g} bit/s/Hz. Lower objective.min_rate, or raise solver.retries."
        )
    return found


def _drops(marked: Tensor) -> str:
    return f"{int(marked.sum())} of {len(marked)} drops"


def _ap_labels(problem: Problem) -> Sequence[str]:
    return (problem.csi.origin or Source.numbered(0, problem.csi.power.shape[1], 0)).aps
