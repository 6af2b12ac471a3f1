"""Designs from an estimate of the paths, checked on the plausible channels that its sounding leaves open."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.channel.evidence import Evidence, evidence_of
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.numerics.arrays import where
from torch6dma.system import SavedDesign, System
from torch6dma.system.inputs import Drops, resolve

from .monitor import Monitor
from .objective import Objective
from .problem import Problem
from .search import Search
from .settings import Solver
from .stages import Stages, with_weights

SAMPLES, FIT_SAMPLES = 64, 128  # of fading, for each plausible channel
BATCHES, BATCH_SAMPLES = 8, 256  # of fading, for the estimate itself
STRETCH = 1.5  # The worst case lies this many times as far under the mean as the worst plausible channel does.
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
    return with_interval((promised[0] - promised[1]).sum(-1), (plausible[0] - plausible[1]).sum(-1))


def with_interval(promised: Tensor, plausible: Tensor) -> PromisedGain:
    """The plausible channels are on the first axis of ``plausible``."""
    middle, half = plausible.mean(0), DEVIATIONS * plausible.std(0)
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
        prepared, fading = on.prepared.checked(), problem.fading(stream, samples, start)
        return torch.stack([prepared.rates(design, fading) for design in designs])

    batches = torch.stack([rates(problem, designs, BATCH_SAMPLES, i * BATCH_SAMPLES) for i in range(BATCHES)])
    promised, same_samples, found = batches.mean(0), rates(problem, designs, SAMPLES), []
    errors = (batches - promised) * (2 / BATCHES) ** 0.5  # as between the promise and another evaluation of its size
    for index, csi in enumerate(evidence.channels(problem.csi)):
        used = [problem.system.fit(csi, each, problem.seed, FIT_SAMPLES) for each in designs] if index % 2 else designs
        change = rates(replace(problem, csi=csi), used, SAMPLES) - same_samples
        found.append((promised + change + errors[index // 2 % BATCHES]).clamp_min(0))
    return promised, torch.stack(found, 1)


def kept_to_evidence(problem: Problem, solver: Solver, design: Design) -> tuple[Design, Tensor]:
    """Return a design that beats fixed antennas in the worst case, and mark the APs ``[drops, APs]`` kept at home.

    If the design does not, the APs go home whose own move does not gain in the worst case. If that fails too, all do.
    """
    blind = problem.csi.link_gains.sum(2) == 0
    if (evidence := evidence_of(problem.csi)) is None:
        return design, torch.zeros_like(blind)
    given, home = design, blind | evidence.failed
    if problem.turn:
        turns = design.orientations.clamp(*problem.orientation_bounds)
        design = replace(design, orientations=problem.system.panel.on_steps(design.positions, turns)[1])
    design = _settled(problem, solver, given, _at_home(problem, design, home))
    rows = _doubtful(problem, evidence, design, torch.arange(len(blind), device=blind.device))
    if len(rows):
        home[rows] |= ~_gaining_aps(*_of_drops(problem, evidence, rows), design[rows])
        design = _settled(problem, solver, design, _at_home(problem, design, home))
        home[_doubtful(problem, evidence, design, rows)] = True
        design = _settled(problem, solver, design, _at_home(problem, design, home))
    return design, home


def _of_drops(problem: Problem, evidence: Evidence, rows: Tensor) -> tuple[Problem, Evidence]:
    return replace(problem, csi=problem.csi[rows]), Evidence(*(part[rows] for part in evidence))


def _doubtful(problem: Problem, evidence: Evidence, design: Design, rows: Tensor) -> Tensor:
    """Return those of these drops in which the design may lose to fixed antennas."""
    (problem, evidence), design = _of_drops(problem, evidence, rows), design[rows]
    fixed = _fitted(problem, _at_home(problem, design, rows.new_ones(design.positions.shape[:2], dtype=torch.bool)))
    return rows[_worst_gains(problem, evidence, design, [fixed])[0] < 0]


def _gaining_aps(problem: Problem, evidence: Evidence, design: Design) -> Tensor:
    drops, aps = design.positions.shape[:2]
    each = torch.eye(aps, dtype=torch.bool, device=problem.device)[:, None].expand(-1, drops, -1)
    others = [_fitted(problem, _at_home(problem, design, one)) for one in each]
    return _worst_gains(problem, evidence, _fitted(problem, design), others).T > 0


@torch.no_grad()
def _worst_gains(problem: Problem, evidence: Evidence, design: Design, others: list[Design]) -> Tensor:
    """Return by how much the design ranks above each of the others in the worst case, ``[others, drops]``."""
    designs = [design, *others]
    pairs = zip(plausible_rates(problem, evidence, designs, Stream.VALIDATION)[1], designs, strict=True)
    ranks = torch.stack([torch.stack([problem.rank(each, one) for each in rates]) for rates, one in pairs])
    gains = ranks[:1] - ranks[1:]
    return gains.mean(1).lerp(gains.amin(1), STRETCH)


def _at_home(problem: Problem, design: Design, aps: Tensor) -> Design:
    """What the problem does not let change stays as it is."""
    home = problem.home()
    positions = where(aps & problem.move, home.positions, design.positions)
    orientations = where(aps & problem.turn, home.orientations, design.orientations)
    return replace(design, positions=positions, orientations=orientations)


def _fitted(problem: Problem, design: Design) -> Design:
    return problem.system.fit(problem.csi, design, problem.seed)


def _settled(problem: Problem, solver: Solver, old: Design, new: Design) -> Design:
    """Give fresh weights to the drops whose pose has changed, and tune their other variables again."""
    changed = (new.positions != old.positions).flatten(1).any(1) | (new.orientations != old.orientations).any((1, 2))
    if not len(rows := changed.nonzero()[:, 0]):
        return old
    own = replace(problem, csi=problem.csi[rows], move=False, turn=False)
    fresh = _fitted(own, new[rows])
    if own.free:
        fresh = Stages(Search, Monitor()).solve(own, replace(solver, starts=1, scouts=0), fresh)
    return new.with_drops(rows, fresh)
