"""The work that `optimize` spends on one drop, known before it begins. Baselines get the same."""

from dataclasses import dataclass, replace

from torch6dma.backends.coverage import redefines
from torch6dma.receivers import Receiver
from torch6dma.system import System
from torch6dma.system.system import FIT_SAMPLES

from .objective import Objective
from .problem import pose_is_free
from .sampler import REFIT_SAMPLES
from .settings import START_FIT_SAMPLES, Solver


def has_weights(system: System) -> bool:
    """Say whether the system's designs hold long-timescale weights."""
    return system.link_model.uses_weights and type(system.receiver).fit is not Receiver.fit


def trains_weights(system: System) -> bool:
    """Say whether the solver follows the gradient of those weights."""
    return has_weights(system) and system.receiver.trainable


def aps_act_alone(system: System) -> bool:
    """Say whether each AP adds its own part to a user's signal, whatever the others do. Scouts take that to be so."""
    return system.receiver.distributed and not (system.overrides.mix or system.overrides.sample_rates)


def counted(system: System, objective: Objective) -> bool:
    """Say whether a `Budget` holds all samples. Retries, repairs and joint weights take more."""
    return not (objective.has_min_rate or redefines(objective, "constraints") or system.overrides.mix)


@dataclass(frozen=True)
class Budget:
    """The stages of one call of `optimize`.

    Attributes:
        solver: It has no scouts if the pose cannot change.
        in_squares: Whether the whole search first runs in the squares that a shared region encloses.
    """

    system: System
    solver: Solver
    in_squares: bool = False

    @classmethod
    def of(cls, system: System, solver: Solver, move: bool = True, turn: bool = True) -> "Budget":
        """Return the stages of a search from the home pose."""
        if not pose_is_free(system.panel, move, turn):
            solver = replace(solver, scouts=0)
        return cls(system, solver, move and solver.safeguard and system.panel.squares() is not None)

    @property
    def twice(self) -> bool:
        """Whether the given start gets a search of its own, beside the one from the scouts' pose."""
        return self.solver.searches_twice(aps_act_alone(self.system))

    @property
    def steps(self) -> int:
        """All steps, with the samples that score the scouts counted as steps."""
        return (1 + self.in_squares) * (self.solver.spent_steps + self.twice * self.solver.iterations)

    @property
    def lead_in(self) -> int:
        """Those of them that come before the main search."""
        return self.steps - sum(count * length for count, length in self.solver.rounds())

    @property
    def samples(self) -> int:
        """Every fading sample of steps, fits and comparisons."""
        one_region = self._search_samples(self.solver)
        if self.twice:
            one_region += self._search_samples(self.solver.from_one_start())
        return FIT_SAMPLES * has_weights(self.system) + (1 + self.in_squares) * one_region

    def _search_samples(self, solver: Solver) -> int:
        rounds, trained = solver.rounds(), trains_weights(self.system)
        total = sum(count * length for count, length in rounds) * solver.samples + solver.scouting_samples
        finalists = (3 if trained else 2) if solver.safeguard else 0
        total += (sum(count for count, _ in rounds[:-1]) + finalists) * solver.validation_samples
        if not has_weights(self.system):
            return total - START_FIT_SAMPLES * bool(solver.scouting_rounds())
        total += START_FIT_SAMPLES * (solver.starts - 1)
        if trained:
            return total + FIT_SAMPLES * solver.safeguard
        refits = sum(count * (max(length - 1, 0) // solver.refit_every) for count, length in rounds)
        return total + FIT_SAMPLES + REFIT_SAMPLES * refits


def samples_used(solver: Solver) -> int:
    """Count every fading sample that `optimize` passes through the paper's system for one drop."""
    return Budget(System(), solver).samples
