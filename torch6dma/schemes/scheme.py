"""What a scheme is: a way from a chunk of drops to their design."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Protocol

from torch import Tensor

from torch6dma.channel import StatisticalCSI
from torch6dma.errors import InputError
from torch6dma.hardware import Design, Panel
from torch6dma.hardware.design_file import EXTRA
from torch6dma.hardware.panel import region_shapes_home
from torch6dma.numerics.arrays import for_each_drop
from torch6dma.receivers import Receiver
from torch6dma.scenarios import Scenario
from torch6dma.settings import assign
from torch6dma.solver import Objective, Solver, optimize
from torch6dma.solver.budget import Budget, counted, has_weights, trains_weights
from torch6dma.solver.optimization import searched
from torch6dma.solver.problem import Problem
from torch6dma.solver.search import Search
from torch6dma.solver.watching import Observer
from torch6dma.system import System
from torch6dma.system.evaluation import EVALUATION_SAMPLES
from torch6dma.system.system import FIT_SAMPLES

from .tracking import Tracking

REGION = ("array.region_wavelengths", "array.position_step_mm")  # A shared region's sides may change the home grid.
ROTATION = ("array.rotation_deg", "array.rotation_step_deg")
MOTORS = ("tracking.antenna_mm_s", "tracking.panel_deg_s")


class Kept(Protocol):
    def get(self, name: str, /) -> Design | None: ...

    def __setitem__(self, name: str, design: Design, /) -> None: ...


@dataclass(frozen=True)
class SchemeInput:
    """What a scheme designs from.

    Attributes:
        csi: A chunk of drops.
        system: Its motors have no steps, because the design is rounded afterwards.
        policy: Returns the learned policy's pose for some drops, a system and, if one is given, a `Near`.
        warm_start: Whether a solver starts from that pose.
        shared_pose: If one pose is to serve all drops, returns it.
        observer: For `optimize`.
        tracking: How users and motors move.
        drops: Returns the CSI of the scenario's drops with these numbers.
        recorded: How many drops the scenario has; None if it draws any number.
        weighed: Adds the policy's weights to a pose.
        kept: Designs, by name, that the scheme keeps for its other chunks. A resumed run finds them again.
        samples, reference_samples: ``evaluation.samples`` and ``evaluation.instantaneous_samples``.
        memory_gb: The working memory.
        numbers: What ``drops`` calls the chunk's own drops. In a slice of CSI they differ from ``csi.drops``.
        budget: The fading samples that ``6dma`` spends on a drop of this comparison, and so may a baseline.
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


@dataclass(frozen=True)
class Scheme:
    """A way to arrive at a design.

    Attributes:
        name: Its one name, in tables, figures and file names.
        description: A line for ``--help`` and the report.
        pose: Returns the pose for a `SchemeInput`, with weights or for the closed form. None is fixed antennas.
        move, turn: What the solver may then change.
        receiver: Takes the place of the system's.
        reads: Which of the bounds, ``policy``, ``solver`` and ``tracking`` its ``pose`` depends on. A study computes it
            once for all values of the others.
        panel: Changes each AP's panel.
        samples: Counts the fading samples of ``pose`` for a drop, from the solver and `SchemeInput.recorded`.
        credit: Whose method it is.
        check: Refuses, before any work, what it cannot be run with.
        remark: Returns a sentence for under the table, or "", for a system.
        learned: Whether its pose is the policy's, so that a run says what the policy does not see.
        oracle: Whether it knows the true statistics, even with a sounding.
        reference: For a scheme that has no design to apply, returns ``rates``, ``uatf_rates``, and for each drop its
            ``samples`` and the ``sampling_variance`` of its sum rate.
        tune: Whether the solver tunes the weights, the powers and the extra variables, even if it keeps the pose.
            Names, as in ``("gain",)``, make it tune just those extra variables, and leave the others at their start.
        search: The class that takes the solver's steps.
        one_pose: Whether its pose is the same in all drops. A sounding's doubts then cannot keep an AP at home in some.
    """

    name: str
    description: str = ""
    pose: Callable[[SchemeInput], Design] | None = None
    move: bool = False
    turn: bool = False
    receiver: Receiver | None = None
    reads: Collection[str] = (*REGION, *ROTATION, "policy")
    panel: Callable[[Panel], Panel] | None = None
    samples: Callable[[Solver, int | None], int] | None = None
    credit: str = ""
    check: Callable[[Scenario, System, Solver, Objective], None] | None = None
    remark: Callable[[System], str] | None = None
    learned: bool = False
    reference: Callable[[SchemeInput], dict[str, Tensor]] | None = None
    oracle: bool = False
    tune: bool | Collection[str] = False
    search: type[Search] = Search
    one_pose: bool = False

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,49}", str(self.name)):
            raise InputError(f"The scheme name {self.name!r} names files. Use up to 50 letters, digits, _ and -.")
        if not isinstance(self.tune, int):
            assign(self, tune=(self.tune,) if isinstance(self.tune, str) else tuple(self.tune))

    @property
    def tuned(self) -> Collection[str] | None:
        """The extra variables that its solver changes. None is all."""
        return None if isinstance(self.tune, int) else self.tune

    @property
    def searches(self) -> bool:
        """Whether the solver changes the pose."""
        return self.move or self.turn

    @property
    def fixed(self) -> bool:
        """Whether the antennas stay at home."""
        return not self.searches and self.pose is None and self.reference is None

    @property
    def shareable(self) -> bool:
        """Whether it can make one pose for all drops."""
        return self.pose is None and self.reference is None and self.search is Search

    def uses(self, key: str) -> bool:
        """Say whether ``pose`` depends on this setting or section."""
        return (self.pose or self.reference) is not None and key in self.reads

    def system(self, system: System) -> System:
        """Return the system that this scheme runs on."""
        system = system if self.panel is None else replace(system, panel=system.panel.mapped(self.panel))
        return system if self.receiver is None else replace(system, receiver=self.receiver)

    def solves(self, system: System) -> bool:
        """Say whether the solver runs. With power control it does so for every scheme."""
        return self.searches or bool(self.tune) or system.power_range_db > 0

    def samples_used(self, system: System, solver: Solver, objective: Objective, recorded: int | None) -> int | None:
        """Count the fading samples behind one drop's design. None if that is unknown, or differs between drops."""
        solves = self.solves(system)
        if ((self.pose or self.reference) and self.samples is None) or (solves and not counted(system, objective)):
            return None
        if system.overrides.mix:
            return None
        if self.searches or (solves and (trains_weights(system) or system.power_range_db)):
            solver = solver if self.searches else replace(solver, starts=1)
            own = Budget.of(system, solver, self.move, self.turn).samples
        else:
            own = FIT_SAMPLES * has_weights(system)
        return own + (self.samples(solver, recorded) if self.samples else 0)

    def ignores(self, system: System, warm_start: bool) -> set[str]:
        """Return the settings, and whole sections, that cannot affect its designs or rates."""
        used = {
            "solver": self.solves(system),
            "receiver": self.receiver is None,
            "sounding": not self.oracle,
            "policy": self.searches and warm_start,
            **dict.fromkeys(("tracking", "tracking.iterations", *MOTORS, "evaluation.instantaneous_samples"), False),
            "array.region_wavelengths": self.move or region_shapes_home(self.system(system).panel),
            "array.position_step_mm": self.move,
            **dict.fromkeys(ROTATION, self.turn),
        }
        return {key for key, needed in used.items() if not needed and not self.uses(key)}

    def design(self, brief: SchemeInput) -> Design:
        """Return the design for a chunk of drops."""
        inputs = brief  # The argument keeps its released name.
        csi, system = inputs.csi, inputs.system
        if self.searches and inputs.shared_pose is not None:
            pose = inputs.shared_pose().map(lambda value: for_each_drop(value, csi.power))
            return system.fit(csi, pose, inputs.seed)
        start = inputs.problem.completed(self._start(inputs))
        if not (self.searches or (self.solves(system) and inputs.can_tune)):
            return start if start.weights is not None and system.accepts(start) else system.fit(csi, start, inputs.seed)
        return inputs.optimize(
            csi,
            system,
            inputs.solver if self.searches else self.tuning_solver(inputs),
            move=self.move,
            turn=self.turn,
            start=start,
            observer=inputs.observer if self.pose is None else None,  # A curve would leave out the work on the pose.
            search=self.search,
            tune=self.tuned,
        )

    def tuning_solver(self, inputs: SchemeInput) -> Solver:
        """Return the solver for a pose that stays as it is. Its starts differ in the extra variables alone."""
        return replace(inputs.solver, starts=tuning_starts(inputs, self.tuned))

    def _start(self, inputs: SchemeInput) -> Design:
        csi, system, panel = inputs.csi, inputs.system, inputs.system.panel
        if self.pose is not None:
            pose, home = self.pose(inputs).to(csi.power.device, csi.power.dtype), system.home(csi)
            if (pose.positions.shape, pose.orientations.shape) != (home.positions.shape, home.orientations.shape):
                raise InputError(f"The pose of {self.name} must have the shapes of inputs.system.home(inputs.csi).")
            if not panel.holds(pose.positions, pose.orientations):
                raise InputError(
                    f"The pose of {self.name} lies outside the panel's bounds. Apply {type(panel).__name__}.clip."
                )
            return pose
        if not (self.searches and inputs.warm_start):
            return system.home(csi)
        # What the scheme keeps fixed stays at home.
        panel = panel if self.move or panel.shared else panel.mapped(partial(replace, region_wavelengths=0.0))
        panel = panel if self.turn else panel.mapped(partial(replace, rotation_deg=0.0))
        pose = inputs.policy(csi, replace(system, panel=panel))
        return pose if self.move else replace(pose, positions=system.home(csi).positions)
