"""What a scheme designs from."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol

from torch6dma.channel import StatisticalCSI
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.hardware.design_file import EXTRA
from torch6dma.settings import assign
from torch6dma.solver import Objective, Solver, optimize
from torch6dma.solver.optimization import searched
from torch6dma.solver.problem import Problem
from torch6dma.solver.search_plan import trains_weights
from torch6dma.solver.watching import Observer
from torch6dma.system import System
from torch6dma.system.evaluation import EVALUATION_SAMPLES

from .tracking import Tracking


class Kept(Protocol):
    def get(self, name: str, /) -> Design | None: ...

    def __setitem__(self, name: str, design: Design, /) -> None: ...


@dataclass(frozen=True)
class SchemeInput:
    """What a scheme designs from.

    Most schemes need only the first five fields. A comparison fills in the others, for the schemes that use them.

    Attributes:
        csi: A chunk of drops.
        system: Its motors have no steps, because the design is rounded afterwards.
        solver, objective, seed: The comparison's.

    For the learned policy:
        policy: Returns its pose for some drops, a system and, if one is given, a `Near`.
        weighed: Adds its weights to a pose.
        warm_start: Whether a solver starts from its pose.

    For a scheme that looks beyond its chunk:
        drops: Returns the CSI of the scenario's drops with these numbers.
        numbers: What ``drops`` calls the chunk's own drops. In a slice of CSI they differ from ``csi.drops``.
        recorded: How many drops the scenario has; None if it draws any number.
        kept: Designs, by name, that the scheme keeps for its other chunks. A resumed run finds them again.
        shared_pose: If one pose is to serve all drops, returns it.
        tracking: How users and motors move.

    For the work itself:
        samples, reference_samples: ``evaluation.samples`` and ``evaluation.instantaneous_samples``.
        budget: The fading samples that ``6dma`` spends on a drop of this comparison, and so may a baseline.
        memory_gb: The working memory.
        observer: For `optimize`.
        ends_later: Whether the caller ends the design itself, as a comparison does: it rounds, checks and reports it.
    """

    csi: StatisticalCSI
    system: System
    solver: Solver
    objective: Objective
    seed: int
    policy: Callable[..., Design]
    warm_start: bool = False
    shared_pose: Callable[[], Design] | None = None
    observer: Observer | None = None
    tracking: Tracking = field(default_factory=Tracking)
    drops: Callable[[list[int]], StatisticalCSI] | None = None
    recorded: int | None = None
    weighed: Callable[[StatisticalCSI, Design, System, int], Design] | None = None
    kept: Kept = field(default_factory=dict[str, Design])
    samples: int = EVALUATION_SAMPLES
    reference_samples: int | None = None
    memory_gb: float = 1.0
    numbers: Sequence[int] = ()
    budget: int | None = None
    ends_later: bool = False

    def __post_init__(self) -> None:
        assign(self, system=self.system.at(self.csi))

    @cached_property
    def problem(self) -> Problem:
        return Problem(self.csi, self.system, self.objective, self.seed)

    @property
    def own_numbers(self) -> Sequence[int]:
        return self.numbers or self.csi.drops.tolist()

    @property
    def can_tune(self) -> bool:
        """Whether the solver has anything to choose beside the pose."""
        return trains_weights(self.system) or bool(self.problem.variables)

    def optimize(self, csi: StatisticalCSI, system: System, solver: Solver, **options: Any) -> Design:
        """Call `optimize` with this objective and seed. If the design ``ends_later``, run its search alone."""
        if self.ends_later:
            return searched(csi, system, solver, self.objective, seed=self.seed, **options).design
        return optimize(csi, system, solver, self.objective, seed=self.seed, **options)

    def once(self, name: str, make: Callable[[], Design]) -> Design:
        """Return a design that is the same for all chunks, and make it only if no chunk has."""
        if (design := self.kept.get(name)) is None:
            self.kept[name] = design = make()
        return design.to(self.csi.power.device)


def tuning_starts(inputs: SchemeInput, tuned: Collection[str] | None = None) -> int:
    """Return the starts of a search that keeps the pose. Only extra variables could differ between them."""
    has_extra = any(name.startswith(EXTRA) for name in replace(inputs.problem, tune=tuned).free)
    return inputs.solver.starts if has_extra else 1


def checked_pose(inputs: SchemeInput, pose: Design, scheme: str) -> Design:
    """Return a scheme's own pose on the drops' device, or refuse one that does not fit the panel."""
    pose = pose.to(inputs.csi.power.device, inputs.csi.power.dtype)
    home = inputs.system.home(inputs.csi)
    panel = inputs.system.panel
    if (pose.positions.shape, pose.orientations.shape) != (home.positions.shape, home.orientations.shape):
        raise InputError(f"The pose of {scheme} must have the shapes of inputs.system.home(inputs.csi).")
    if not panel.holds(pose.positions, pose.orientations):
        raise InputError(f"The pose of {scheme} lies outside the panel's bounds. Apply {type(panel).__name__}.clip.")
    return pose


def policy_start(inputs: SchemeInput, move: bool, turn: bool) -> Design:
    """Return the policy's pose, in which all that the search keeps fixed stays at home."""
    panel = inputs.system.panel
    if not (move or panel.shared):
        panel = panel.mapped(partial(replace, region_wavelengths=0.0))
    if not turn:
        panel = panel.mapped(partial(replace, rotation_deg=0.0))
    pose = inputs.policy(inputs.csi, replace(inputs.system, panel=panel))
    return pose if move else replace(pose, positions=inputs.system.home(inputs.csi).positions)
