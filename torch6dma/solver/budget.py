"""The work that `optimize` spends on one drop, known before it begins. Baselines get the same."""

from dataclasses import dataclass, replace

from torch6dma.backends.coverage import redefines
from torch6dma.system import System
from torch6dma.system.system import FIT_SAMPLES

from .objective import Objective
from .search_plan import SearchPlan, has_weights
from .search_space import pose_is_free
from .settings import Solver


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
        return SearchPlan(self.system, self.solver).plain_search is not None

    @property
    def searches(self) -> int:
        """How often the whole search runs: in the squares, and then in the whole region."""
        return 2 if self.in_squares else 1

    @property
    def steps(self) -> int:
        """All steps, with the samples that score the scouts counted as steps."""
        plain_steps = self.solver.iterations if self.twice else 0
        return self.searches * (self.solver.spent_steps + plain_steps)

    @property
    def lead_in(self) -> int:
        """Those of them that come before the main search."""
        return self.steps - sum(count * length for count, length in self.solver.rounds())

    @property
    def samples(self) -> int:
        """Every fading sample of steps, fits and comparisons."""
        of_the_start = FIT_SAMPLES if has_weights(self.system) else 0
        of_a_search = sum(SearchPlan(self.system, self.solver).samples().values())
        return of_the_start + self.searches * of_a_search


def samples_used(solver: Solver) -> int:
    """Count every fading sample that `optimize` passes through the paper's system for one drop."""
    return Budget(System(), solver).samples
