"""Designs from an estimate of the paths, checked on the plausible channels that its sounding leaves open."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.channel.evidence import Evidence, evidence_of, sounded_turns
from torch6dma.errors import warn_all
from torch6dma.hardware import Design
from torch6dma.numerics.arrays import for_each_drop, where

from .gain_interval import plausible_rates
from .problem import Problem
from .settings import Solver
from .stages import Stages

STRETCH = 1.5  # The worst case lies this many times as far under the mean as the worst plausible channel does.


def kept_to_evidence(problem: Problem, solver: Solver, evidence: Evidence, design: Design) -> tuple[Design, Tensor]:
    """Return a design that beats fixed antennas in the worst case, and mark the APs ``[drops, APs]`` kept at home.

    If the design does not, the APs go home whose own move does not gain in the worst case. If that fails too, all do.
    """
    given = design
    home = _unknown_aps(problem, evidence)
    if problem.turn:
        turns = design.orientations.clamp(*problem.orientation_bounds)
        design = replace(design, orientations=problem.system.panel.on_steps(design.positions, turns)[1])
    design = _settled(problem, solver, given, _with_aps_at_home(problem, design, home))
    rows = _doubtful(problem, evidence, design, torch.arange(len(home), device=home.device))
    if len(rows):
        home[rows] |= ~_gaining_aps(*_of_drops(problem, evidence, rows), design[rows])
        design = _settled(problem, solver, design, _with_aps_at_home(problem, design, home))
        home[_doubtful(problem, evidence, design, rows)] = True
        design = _settled(problem, solver, design, _with_aps_at_home(problem, design, home))
    return design, home


def shared_kept_to_evidence(problem: Problem, batches: Sequence[StatisticalCSI], pose: Design) -> tuple[Design, Tensor]:
    """Do as `kept_to_evidence` for one pose, by its total gain over the batches' drops. The marks are ``[1, APs]``.

    ``problem`` is that of one drop. An AP also stays at home if most drops know nothing of its paths.
    """
    every = pose.positions.new_ones(pose.positions.shape[:2], dtype=torch.bool)
    cases = [(replace(problem, csi=csi), found) for csi in batches if (found := evidence_of(csi)) is not None]
    if not cases:
        return pose, ~every

    def worst_gains(ours: Tensor, others: list[Tensor]) -> Tensor:
        """Compare the pose with some APs at home to the pose with others at home."""
        poses = [_with_aps_at_home(problem, pose, aps) for aps in (ours, *others)]
        gains = []
        for case, evidence in cases:
            designs = [_fitted(case, each.map(partial(for_each_drop, like=case.csi.power))) for each in poses]
            gains.append(_gains(case, evidence, designs[0], designs[1:]))
        return _worst(torch.cat(gains, 2).sum(2))

    unknown = torch.cat([_unknown_aps(case, evidence) for case, evidence in cases])
    home = unknown.float().mean(0, keepdim=True) > 0.5
    if worst_gains(home, [every]) < 0:
        each = torch.eye(home.shape[1], dtype=torch.bool, device=problem.device)
        home |= worst_gains(home, [home | one for one in each]) <= 0
        if worst_gains(home, [every]) < 0:
            home = every
    return _with_aps_at_home(problem, pose, home), home


def warn_if_unchecked(csi: StatisticalCSI, what: str) -> None:
    """Say of a design that it has not been through `kept_to_evidence`, if its paths are an estimate."""
    if sounded_turns(csi) is not None:
        warn_all([f"{what} is not checked against the sounding's errors, so it may do worse than fixed antennas."])


def _unknown_aps(problem: Problem, evidence: Evidence) -> Tensor:
    """Mark the APs ``[drops, APs]`` that have no path, or whose paths do not explain their samples."""
    return (problem.csi.link_gains.sum(2) == 0) | evidence.failed


def _of_drops(problem: Problem, evidence: Evidence, rows: Tensor) -> tuple[Problem, Evidence]:
    return replace(problem, csi=problem.csi[rows]), Evidence(*(part[rows] for part in evidence))


def _doubtful(problem: Problem, evidence: Evidence, design: Design, rows: Tensor) -> Tensor:
    """Return those of these drops in which the design may lose to fixed antennas."""
    (problem, evidence) = _of_drops(problem, evidence, rows)
    design = design[rows]
    fixed = _fitted(
        problem, _with_aps_at_home(problem, design, rows.new_ones(design.positions.shape[:2], dtype=torch.bool))
    )
    return rows[_worst(_gains(problem, evidence, design, [fixed]))[0] < 0]


def _gaining_aps(problem: Problem, evidence: Evidence, design: Design) -> Tensor:
    drops, aps = design.positions.shape[:2]
    each = torch.eye(aps, dtype=torch.bool, device=problem.device)[:, None].expand(-1, drops, -1)
    others = [_fitted(problem, _with_aps_at_home(problem, design, one)) for one in each]
    return _worst(_gains(problem, evidence, _fitted(problem, design), others)).T > 0


@torch.no_grad()
def _gains(problem: Problem, evidence: Evidence, design: Design, others: list[Design]) -> Tensor:
    """Return by how much the design ranks above each of the others, ``[others, plausible channels, drops]``."""
    designs = [design, *others]
    _, all_rates = plausible_rates(problem, evidence, designs, Stream.VALIDATION)
    of_designs = []
    for one, of_channels in zip(designs, all_rates, strict=True):
        of_designs.append(torch.stack([problem.rank(rates, one) for rates in of_channels]))
    ranks = torch.stack(of_designs)
    return ranks[:1] - ranks[1:]


def _worst(gains: Tensor) -> Tensor:
    """Return the worst case of `_gains`, without their axis of plausible channels."""
    return gains.mean(1).lerp(gains.amin(1), STRETCH)


def _with_aps_at_home(problem: Problem, design: Design, aps: Tensor) -> Design:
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
        fresh = Stages().solve(own, solver.from_one_start(), fresh)
    return new.with_drops(rows, fresh)
