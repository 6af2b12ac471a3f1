"""What a problem lets a search change, and within which bounds."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from torch import Tensor

from torch6dma.channel import StatisticalCSI
from torch6dma.channel.evidence import sounded_turns
from torch6dma.errors import InputError
from torch6dma.hardware import Design, Panel, Variable
from torch6dma.hardware.design_file import EXTRA
from torch6dma.hardware.variable import own_variables
from torch6dma.system import System
from torch6dma.system.formula import with_starts
from torch6dma.system.prepared import PreparedSystem, prepare

from .objective import Objective
from .settings import Solver


class Near(NamedTuple):
    """A pose, and how far each coordinate may go from it, in wavelengths and in radians."""

    start: Design
    within: tuple[float, float]

    def boxes(self, panel: Panel) -> list[tuple[Tensor, Tensor]]:
        """Return the bounds of the positions and of the orientations."""
        like = self.start.positions
        distance, angle = self.within
        return [
            _around(self.start.positions, distance, panel.position_bounds(like)),
            _around(self.start.orientations, angle, panel.orientation_bounds(like)),
        ]


def _around(value: Tensor, reach: float, bounds: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    return (value - reach).clamp(*bounds), (value + reach).clamp(*bounds)


def pose_is_free(panel: Panel, move: bool, turn: bool) -> bool:
    """Say whether a search that may move or turn has any room to do so."""
    return (move and panel.moves) or (turn and panel.turns)


class SearchSpace:
    """The part of a `Problem` that knows its variables."""

    csi: StatisticalCSI
    system: System
    objective: Objective
    move: bool
    turn: bool
    within: tuple[float, float] | None
    tune: Collection[str] | None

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
    def prepared(self) -> PreparedSystem:
        return prepare(self.system, self.csi)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """All but the pose and the weights: the powers, and those of a user's channel and objective."""
        ours = self.prepared.fixed.variables
        theirs = own_variables(self.objective, self.csi, self.system.panel)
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

    def free_with_usual_steps(self) -> dict[str, Variable]:
        """Return all free variables, the pose too, with the step sizes of the default solver."""
        home = self.home()
        panel = self.system.panel
        usual = Solver()
        found = {}
        for name, variable in self.free.items():
            found[name] = variable if name.startswith(EXTRA) else replace(variable, step=usual.power_step)
        if self.move:
            lower, upper = panel.position_bounds(home.positions)
            found["positions"] = Variable(home.positions, lower, upper, usual.position_step)
        if self.turn:
            lower, upper = panel.orientation_bounds(home.orientations)
            found["orientations"] = Variable(home.orientations, lower, upper, usual.orientation_step)
        return found

    def completed(self, design: Design) -> Design:
        """Give a design the start of each extra variable that it lacks."""
        extra = {name: variable for name, variable in self.variables.items() if name.startswith(EXTRA)}
        return with_starts(design, extra)

    def home(self) -> Design:
        return self.completed(self.system.home(self.csi))
