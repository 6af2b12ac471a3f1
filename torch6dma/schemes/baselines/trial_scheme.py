"""What the searches without gradients get of ``6dma``: its budget, its receiver and its tuning of the weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch6dma.backends.coverage import TRIALS
from torch6dma.channel import Stream
from torch6dma.hardware import Design
from torch6dma.schemes.scheme import Scheme
from torch6dma.schemes.scheme_input import SchemeInput, tuning_starts
from torch6dma.solver import Objective, Solver
from torch6dma.solver.budget import Budget, counted
from torch6dma.solver.journal import note
from torch6dma.solver.problem import Problem
from torch6dma.solver.search_plan import has_weights
from torch6dma.solver.settings import START_FIT_SAMPLES
from torch6dma.solver.stages import best_designs
from torch6dma.solver.trial_poses import with_pose
from torch6dma.system import System
from torch6dma.system.system import FIT_SAMPLES

from .trials import LocalTrials, NetworkTrials, Trials

WEIGHT_STEPS = 1 / 6  # of the solver's steps are enough where it tunes the weights alone
LOCAL_SHARE = 1 / 4  # of the trials' samples find a start by local MMSE, where the system has another receiver
NETWORK_SAMPLES = 16  # the fewest for a pass through such a receiver
Method = Callable[[Trials, "Chance", list[Tensor]], None]  # spends the trials, the first of them on the given poses


@dataclass(frozen=True)
class TrialScheme(Scheme):
    """A scheme whose ``pose`` comes from `searched`."""

    tune: bool = True

    def tuning_solver(self, inputs: SchemeInput) -> Solver:
        return _tuning_solver(inputs)

    def samples_used(self, system: System, solver: Solver, objective: Objective, recorded: int | None) -> int | None:
        """Return its budget. The journal of a run has the count, which may be a few samples less."""
        return Budget.of(system, solver).samples if counted(system, objective) else None

    def ignores(self, system: System, warm_start: bool) -> set[str]:
        return super().ignores(system, warm_start) - ({"policy"} if warm_start and self.panel is None else set())


def _tuning_solver(inputs: SchemeInput) -> Solver:
    steps = inputs.solver.iterations
    if not inputs.problem.variables:
        steps = round(WEIGHT_STEPS * steps)
    return replace(inputs.solver, starts=tuning_starts(inputs), iterations=steps)


class Chance:
    """Random numbers that depend on the seed and the drop alone."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.drawn = 0

    def uniform(self, *shape: int) -> Tensor:
        """Return fresh numbers from 0 to 1, ``[drops, *shape]``."""
        like = self.problem.csi.power
        self.drawn = self.drawn + 1
        numbers = torch.arange(math.prod(shape), device=like.device).expand(len(like), -1)
        draws = self.problem.fading(Stream.STARTS, 1, self.drawn).draw(numbers, self.problem.backend)
        return (draws.angle() / (2 * math.pi) + 0.5).clamp(0, 1 - 1e-6).to(like).view(len(like), *shape)


@dataclass(frozen=True)
class Passes:
    """Passes of fading, and the samples of each."""

    count: int
    samples: int

    @classmethod
    def within(cls, budget: float, least: int) -> "Passes":
        """A large budget buys more of both."""
        samples = least * max(1, math.isqrt(max(int(budget), 0) // (100 * least)))
        return cls(max(1, int(budget) // samples), samples)


def searched(inputs: SchemeInput, method: Method, known: list[Tensor], least: int) -> Design:
    """Return the pose that a method finds from the first ``known`` pose. A trial has ``least`` samples or more."""
    problem = inputs.problem
    solver = inputs.solver
    weighted = has_weights(inputs.system)
    tuning = Budget.of(inputs.system, _tuning_solver(inputs), move=False, turn=False).samples
    final = 0 if inputs.can_tune else FIT_SAMPLES * weighted
    budget = (inputs.budget or Budget.of(inputs.system, solver).samples) - (tuning if inputs.can_tune else final)
    checks = 2 * (START_FIT_SAMPLES * weighted + solver.validation_samples)
    checks = checks if solver.safeguard and 2 * checks <= budget else 0  # A small budget goes to trials alone.
    budget -= checks
    additive = TRIALS.covers(inputs.system)
    chance = Chance(problem)

    passes = Passes.within(budget if additive else LOCAL_SHARE * budget, least)
    trials: Trials = LocalTrials(problem, passes.count - 1, passes.samples, known[0])
    method(trials, chance, known[1:])
    counts = {"local_trials": passes.count, "network_trials": 0}
    spent = passes.count * passes.samples
    if not additive:
        aps = known[0].shape[1]
        cost = 1 + weighted  # Weights are fitted to each pass.
        passes = Passes.within((budget - spent) / cost / aps, NETWORK_SAMPLES)
        count = max(0, ((budget - spent) // (cost * passes.samples) - 2) // aps)
        trials = NetworkTrials(problem, count, passes.samples, known[0], trials.best.pose)
        method(trials, chance, [trials.other])
        counts["network_trials"] = count
        spent = spent + (2 + count * aps) * cost * passes.samples
    note({"kind": "trials", **counts, "fading_samples": spent + checks + final})

    designs = [with_pose(trials.home, pose) for pose in (known[0], trials.best.pose)]
    if not checks:
        return designs[1]
    fitted = [inputs.system.fit(inputs.csi, each, inputs.seed, START_FIT_SAMPLES) for each in designs]
    return replace(best_designs(problem, solver, fitted, 1)[0], weights=None)
