"""What a scheme is: a way from a chunk of drops to their design."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.hardware import Design, Panel
from torch6dma.hardware.panel import region_shapes_home
from torch6dma.numerics.arrays import for_each_drop
from torch6dma.receivers import Receiver
from torch6dma.scenarios import Scenario
from torch6dma.settings import assign
from torch6dma.solver import Objective, Solver
from torch6dma.solver.budget import Budget, counted
from torch6dma.solver.search import Search
from torch6dma.solver.search_plan import has_weights, trains_weights
from torch6dma.system import System
from torch6dma.system.system import FIT_SAMPLES

from .scheme_input import SchemeInput, checked_pose, policy_start, tuning_starts

REGION = ("array.region_wavelengths", "array.position_step_mm")  # A shared region's sides may change the home grid.
ROTATION = ("array.rotation_deg", "array.rotation_step_deg")
MOTORS = ("tracking.antenna_mm_s", "tracking.panel_deg_s")


@dataclass(frozen=True)
class Scheme:
    """A way to arrive at a design.

    A scheme of your own needs just a ``name`` and a ``pose``.

    Attributes:
        name: Its one name, in tables, figures and file names.
        pose: Returns the pose for a `SchemeInput`, with weights or for the closed form. None is fixed antennas.
        move, turn: What the solver may then change.
        tune: Whether the solver tunes the weights, the powers and the extra variables, even if it keeps the pose.
            Names, as in ``("gain",)``, make it tune just those extra variables, and leave the others at their start.
        search: The class that takes the solver's steps.
        reference: For a scheme that has no design to apply, returns ``rates``, ``uatf_rates``, and for each drop its
            ``samples`` and the ``sampling_variance`` of its sum rate.

    What it runs on:
        receiver: Takes the place of the system's.
        panel: Changes each AP's panel.
        oracle: Whether it knows the true statistics, even with a sounding.

    What a comparison must know of it:
        reads: Which of the bounds, ``policy``, ``solver`` and ``tracking`` its ``pose`` depends on. A study computes it
            once for all values of the others.
        check: Refuses, before any work, what it cannot be run with.
        one_pose: Whether its pose is the same in all drops, so that a sounding cannot keep an AP at home in just some.

    What a report says of it:
        description: A line for ``--help`` and the report.
        credit: Whose method it is.
        remark: Returns a sentence for under the table, or "", for a system.
        samples: Counts the fading samples of ``pose`` for a drop, from the solver and `SchemeInput.recorded`.
        learned: Whether its pose is the policy's, so that a run says what the policy does not see.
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
        has_uncounted_pose = (self.pose or self.reference) is not None and self.samples is None
        if has_uncounted_pose or system.overrides.mix or (solves and not counted(system, objective)):
            return None
        if self.searches or (solves and (trains_weights(system) or system.power_range_db)):
            solver = solver if self.searches else replace(solver, starts=1)
            own = Budget.of(system, solver, self.move, self.turn).samples
        else:
            own = FIT_SAMPLES if has_weights(system) else 0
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
        csi = inputs.csi
        system = inputs.system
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
        if self.pose is not None:
            return checked_pose(inputs, self.pose(inputs), self.name)
        if self.searches and inputs.warm_start:
            return policy_start(inputs, self.move, self.turn)
        return inputs.system.home(inputs.csi)
