"""The drops that a design is for: each drop has a row of its own, or one pose serves them all."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torch6dma.channel import StatisticalCSI
from torch6dma.channel.evidence import evidence_of
from torch6dma.hardware import Design
from torch6dma.numerics.arrays import for_each_drop

from .problem import Problem
from .settings import Solver
from .sounding_check import kept_to_evidence, shared_kept_to_evidence
from .stages import best_designs, repaired, with_weights


@dataclass(frozen=True)
class EachDrop:
    """A design that has a row for each drop of the ``problem``."""

    problem: Problem
    solver: Solver

    def cases(self, design: Design) -> Iterator[tuple[Problem, Design]]:
        """Yield each batch of drops, with the design as that batch uses it."""
        yield self.problem, with_weights(self.problem, design)

    def totals(self, function: Callable[[Problem, Design], Tensor], design: Design) -> Tensor:
        """Return a function of the drops, summed over those that each row of the design serves."""
        return function(*next(self.cases(design)))

    def refitted(self, design: Design) -> Design:
        """Return a design whose pose has changed with the better of its weights and fresh ones."""
        problem = self.problem
        fresh = problem.system.fit(problem.csi, design, problem.seed)
        if design.weights is None or fresh.weights is None or not problem.system.accepts(design):
            return fresh
        return best_designs(problem, Solver(), [design, fresh], 1)[0]

    def repaired(self, design: Design) -> Design:
        """Return the design with all but its pose moved as little as a user's constraints need."""
        if self.problem.constraints is None or not self.problem.free:
            return design
        return repaired(replace(self.problem, move=False, turn=False), self.solver, design, design)

    def checked(self, design: Design) -> tuple[Design, Tensor | None]:
        """Return what is left of the design by the sounding's evidence, and mark the APs that are kept at home."""
        if (evidence := evidence_of(self.problem.csi)) is None:
            return design, None
        return kept_to_evidence(self.problem, self.solver, evidence, with_weights(self.problem, design))


@dataclass(frozen=True)
class AllDrops(EachDrop):
    """One pose, without weights, for all the ``batches``. The ``problem`` is that of one drop."""

    batches: Sequence[StatisticalCSI]

    def cases(self, design: Design) -> Iterator[tuple[Problem, Design]]:
        for csi in self.batches:
            pose = design.map(partial(for_each_drop, like=csi.power))
            weights = self.problem.system.fit(csi, pose, self.problem.seed).weights
            yield replace(self.problem, csi=csi), replace(pose, weights=weights)

    def totals(self, function: Callable[[Problem, Design], Tensor], design: Design) -> Tensor:
        return torch.stack([function(*case).sum() for case in self.cases(design)]).sum(0, keepdim=True)

    def refitted(self, design: Design) -> Design:
        return design

    def repaired(self, design: Design) -> Design:
        return design

    def checked(self, design: Design) -> tuple[Design, Tensor | None]:
        return shared_kept_to_evidence(self.problem, self.batches, design)
