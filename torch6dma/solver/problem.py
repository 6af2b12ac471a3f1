"""What is to be designed."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.backends.coverage import redefined
from torch6dma.channel import Fading, StatisticalCSI, Stream
from torch6dma.channel.evidence import sounded_turns
from torch6dma.channel.fading_cache import FadingCache
from torch6dma.errors import InputError
from torch6dma.hardware import Design, Panel, Variable
from torch6dma.hardware.design_file import EXTRA
from torch6dma.hardware.variable import own_variables
from torch6dma.settings import assign
from torch6dma.system import System
from torch6dma.system.formula import with_starts
from torch6dma.system.prepared import PreparedSystem, prepare

from .constraints import Constraints
from .objective import PENALTY, Objective, penalty
from .settings import Solver

INFEASIBLE = 1e4  # more than the inverse hyperbolic sines of any two numbers differ by


class Near(NamedTuple):
    """A pose, and how far each coordinate may go from it, in wavelengths and in radians."""

    start: Design
    within: tuple[float, float]

    def boxes(self, panel: Panel) -> list[tuple[Tensor, Tensor]]:
        """Return the bounds of the positions and of the orientations."""
        like = self.start.positions
        whole = panel.position_bounds(like), panel.orientation_bounds(like)
        pose = zip((like, self.start.orientations), self.within, whole, strict=True)
        return [((value - reach).clamp(*box), (value + reach).clamp(*box)) for value, reach, box in pose]


def pose_is_free(panel: Panel, move: bool, turn: bool) -> bool:
    """Say whether a search that may move or turn has any room to do so."""
    return (move and panel.moves) or (turn and panel.turns)


@dataclass(frozen=True)
class Problem:
    """Drops to design for, and which parts of the pose may change. Of its extra `variables`, those that ``tune``
    names are free, or all.

    ``within`` is how far each coordinate may go from the start, in wavelengths and in radians. ``repeats`` says that
    ``csi`` holds the same drops that many times.
    """

    csi: StatisticalCSI
    system: System
    objective: Objective
    seed: int = 0
    move: bool = True
    turn: bool = True
    within: tuple[float, float] | None = None
    repeats: int = 1
    tune: Collection[str] | None = None

    def __post_init__(self) -> None:
        assign(self, system=self.system.at(self.csi))

    @property
    def backend(self) -> str:
        return self.system.backend

    @property
    def device(self) -> torch.device:
        return self.csi.power.device

    @property
    def constrained(self) -> bool:
        return self.objective.has_min_rate

    @cached_property
    def min_rates(self) -> Tensor:
        """Each user's least rate, ``[drops, users]``."""
        return self.objective.min_rates(self.csi.power[:, 0, :, 0], self.csi.slots)

    @property
    def reachable(self) -> Tensor:
        """Mark the users that have a path, ``[drops, users]``."""
        return self.csi.power.sum((1, 3)) > 0

    @property
    def user_weights(self) -> Tensor:
        """Return the objective's weights, ``[drops, users]``."""
        if self.csi.origin is not None:
            self.objective.check(len(self.csi.origin.users))
        return self.objective.user_weights(self.csi.power[:, 0, :, 0], self.csi.slots)

    def bounds(self, start: Design) -> list[tuple[Tensor, Tensor]]:
        """Return the boxes of the positions and of the orientations."""
        if self.within is None:
            return [self.system.panel.position_bounds(self.csi.power), self.orientation_bounds]
        return Near(start, self.within).boxes(self.system.panel)

    @property
    def orientation_bounds(self) -> tuple[Tensor, Tensor]:
        """The panel's limits. If the paths are an estimate, a panel also keeps near the angles that were sounded."""
        low, high = self.system.panel.orientation_bounds(self.csi.power)
        if (turns := sounded_turns(self.csi)) is None:
            return low, high
        return low.maximum(turns[:, :, 0].to(low)), high.minimum(turns[:, :, 1].to(high))

    @cached_property
    def _streams(self) -> dict[Stream, Fading]:
        """The first sample of each stream so far. Hashing the keys costs as much as a short pass of fading."""
        return {}

    def fading(self, stream: Stream, samples: int, start: int = 0, paired: bool = False) -> Fading:
        if stream not in self._streams:
            fading = Fading.of(self.csi.drops, self.seed, stream, 1)
            cache = None if fading.keys.is_cpu else FadingCache(fading.keys, self.repeats)
            self._streams[stream] = replace(fading, cache=cache)
        return replace(self._streams[stream], samples=samples, start=start, paired=paired)

    @cached_property
    def prepared(self) -> PreparedSystem:
        return prepare(self.system, self.csi)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """All but the pose and the weights: the powers, and those of a user's channel and objective."""
        ours, theirs = self.prepared.fixed.variables, own_variables(self.objective, self.csi, self.system.panel)
        if wrong := sorted(ours.keys() & theirs.keys(), key=str):
            raise InputError(
                f"The objective and the channel or the system both have the variable {wrong[0]}. Declare it in one."
            )
        return {**self.system.power_variables(self.csi), **ours, **theirs}

    @cached_property
    def free(self) -> dict[str, Variable]:
        """The `variables` that a search changes."""
        if self.tune is None:
            return self.variables
        known = [name.removeprefix(EXTRA) for name in self.variables if name.startswith(EXTRA)]
        if unknown := [name for name in self.tune if name not in known]:
            raise InputError(f"tune names {unknown[0]!r}, and the extra variables are: {', '.join(known) or 'none'}.")
        held = {EXTRA + name for name in known if name not in self.tune}
        return {name: variable for name, variable in self.variables.items() if name not in held}

    @cached_property
    def constraints(self) -> Constraints | None:
        """A user's own constraints, if there are any."""
        if "constraints" not in self.own:
            return None
        home, panel, usual, free = self.home(), self.system.panel, Solver(), {}
        for name, variable in self.free.items():
            free[name] = variable if name.startswith(EXTRA) else replace(variable, step=usual.power_step)
        if self.move:
            free["positions"] = Variable(home.positions, *panel.position_bounds(home.positions), usual.position_step)
        if self.turn:
            bounds = panel.orientation_bounds(home.orientations)
            free["orientations"] = Variable(home.orientations, *bounds, usual.orientation_step)
        return Constraints(self.objective, self.csi, free)

    @cached_property
    def _ranking_scales(self) -> Tensor:
        """The constraints' scales at the home pose and at rates of 1, which all designs are ranked by."""
        assert self.constraints is not None
        home = self.system.fit(self.csi, self.home(), samples=16)
        return self.constraints.scales(torch.ones_like(self.csi.power[:, 0, :, 0]), home)

    def completed(self, design: Design) -> Design:
        """Give a design the start of each extra variable that it lacks."""
        extra = {name: variable for name, variable in self.variables.items() if name.startswith(EXTRA)}
        return with_starts(design, extra)

    def home(self) -> Design:
        return self.completed(self.system.home(self.csi))

    @property
    def own_model(self) -> bool:
        """Whether a user's subclass takes part, other than a receiver."""
        return bool(self.system.overrides.parts or self.own)

    @cached_property
    def own(self) -> set[str]:
        """The names that a user's subclass of the objective defines."""
        return redefined(self.objective)

    @property
    def own_value(self) -> bool:
        return "value" in self.own or "utility" in self.own

    def value(self, rates: Tensor, design: Design) -> Tensor:
        """Return `Objective.value`, checked."""
        value = self.objective.value(rates.to(self.csi.power.dtype), design, self.csi)
        if not (isinstance(value, Tensor) and value.shape == rates.shape[:1] and value.is_floating_point()):
            found = f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            raise InputError(f"{self.value_name} returned {found}, expected one real number a drop, [{len(rates)}].")
        return value

    @property
    def value_name(self) -> str:
        return f"{type(self.objective).__name__}.{'value' if 'value' in self.own else 'utility'}"

    @torch.no_grad()
    def rates(self, design: Design, stream: Stream, samples: int) -> Tensor:
        """Return the rates that the solver works on: those under the system's uncertainty."""
        self.system.check_weights(design)
        return self.prepared.checked().rates(design, self.fading(stream, samples))

    def rank(self, rates: Tensor, design: Design, margins: Tensor | float = 0.0) -> Tensor:
        """Return a number for each drop that is larger for a better design; see `Objective.score`.

        A design that keeps a user's constraints, with these ``margins``, ranks above all that do not.
        """
        if self.constraints is None:
            return self._rank(rates, design)
        values = self.constraints(rates, design) + margins
        excess = (values.clamp_min(0) / self._ranking_scales).sum(1)
        return self._rank(rates, design).asinh() - torch.where(excess == 0, 0.0, INFEASIBLE + PENALTY * excess)

    def _rank(self, rates: Tensor, design: Design) -> Tensor:
        if "value" not in self.own or "score" in self.own:
            return self.objective.score(rates, self.reachable, self.csi.slots)
        value = self.value(rates, design).double()
        # Whatever the value's unit, its inverse hyperbolic sine is small beside the penalty.
        return (value.asinh() if self.constrained else value) - penalty(
            self.objective, rates, self.reachable, self.csi.slots
        )

    @torch.no_grad()
    def score(self, design: Design, samples: int) -> Tensor:
        """Return `rank` on validation fading. A design that is not finite ranks last."""
        rates = self.rates(design, Stream.VALIDATION, samples)
        margins = 0.0 if self.constraints is None else self.constraints.margins(rates, design) / 2
        return self.rank(rates, design, margins).nan_to_num(-torch.inf, -torch.inf)
