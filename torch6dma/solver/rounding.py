"""A design on the motors' steps: the nearest one, unless that breaks a constraint or a minimum rate."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.hardware import Design
from torch6dma.numerics.arrays import where

from .problem import Problem
from .served import EachDrop
from .stages import CONSTRAINED_CHECKS
from .variables import POSE

ROUNDS = 4  # of other roundings, for the drops that still violate something
TOWARDS_HOME = (0.25, 0.5, 1.0)  # shares of the way, for constraints whose gradient does not help


def nearest(served: EachDrop, design: Design) -> Design:
    positions, orientations = served.problem.system.panel.round(design.positions, design.orientations)
    return served.refitted(replace(design, positions=positions, orientations=orientations))


def rounded(served: EachDrop, design: Design) -> Design:
    """Return the nearest pose that the motors reach or, where that violates something, the best of its neighbours."""
    problem = served.problem
    best = nearest(served, design)
    if not (problem.constrained or problem.constraints is not None) or problem.csi.power.is_meta:
        return best
    samples = CONSTRAINED_CHECKS * served.solver.validation_samples

    def score(candidate: Design) -> Tensor:
        return served.totals(lambda batch, each: batch.score(each, samples), candidate)

    best_score = score(best)
    for _ in range(ROUNDS):
        excess, slopes = _excess_and_slopes(served, best, samples)
        if not (excess > 0).any():
            break
        before = best_score
        for pose in [best, *_downhill(problem, best, slopes), *_homeward(problem, best)]:
            candidate = served.repaired(nearest(served, pose))
            wins = (excess > 0) & ((new_score := score(candidate)) > best_score)
            best = best.map(lambda old, new, wins=wins: where(wins, new, old), candidate)
            best_score = torch.where(wins, new_score, best_score)
        if torch.equal(best_score, before):
            break
    return best


@torch.enable_grad()
def _excess_and_slopes(served: EachDrop, design: Design, samples: int) -> tuple[Tensor, dict[str, Tensor]]:
    """Return each row's sum of squared violations, and its gradient in the pose."""

    def squared_excess(problem: Problem, each: Design) -> Tensor:
        rates = problem.prepared.rates(each, problem.fading(Stream.VALIDATION, samples))
        excess = ((problem.min_rates - rates).clamp_min(0) * problem.reachable).square().sum(1)
        if (constraints := problem.constraints) is not None:
            values = (constraints(rates, each) + constraints.margins(rates, each) / 2) / constraints.scales(rates, each)
            excess = excess + values.nan_to_num().clamp_min(0).square().sum(1)
        return excess

    pose = {name: design.named()[name].detach().clone().requires_grad_() for name in POSE}
    excess = served.totals(squared_excess, design.with_values(pose))
    slopes = torch.autograd.grad(excess.sum(), list(pose.values()), materialize_grads=True)
    return excess.detach(), {name: slope.nan_to_num() for name, slope in zip(POSE, slopes, strict=True)}


def _downhill(problem: Problem, design: Design, slopes: dict[str, Tensor]) -> list[Design]:
    """Return poses in which the 1, 2, 4, … coordinates that help most go one motor step against the violation."""
    panel = problem.system.panel
    steps = {
        "positions": panel.position_step_wavelengths * problem.move,
        "orientations": math.radians(panel.rotation_step_deg) * problem.turn,
    }
    gains = torch.cat([steps[name] * slopes[name].abs().flatten(1) for name in POSE], 1)
    ranks = gains.argsort(dim=1, descending=True, stable=True).argsort(1)  # 0 for the coordinate that helps most
    useful = int((gains > 0).sum(1).max())
    counts = {min(2**power, useful) for power in range(useful.bit_length() + 1)} - {0}
    found = []
    for count in sorted(counts):
        chosen = (ranks < count).split([slopes[name][0].numel() for name in POSE], 1)
        moved = {}
        for name, mask in zip(POSE, chosen, strict=True):
            moved[name] = design.named()[name] - steps[name] * slopes[name].sign() * mask.view_as(slopes[name])
        found.append(design.with_values(moved))
    return found


def _homeward(problem: Problem, design: Design) -> list[Design]:
    home = problem.home().named()
    free = [name for name, is_free in zip(POSE, (problem.move, problem.turn), strict=True) if is_free]
    return [
        design.with_values({name: design.named()[name].lerp(home[name], share) for name in free})
        for share in TOWARDS_HOME
    ]
