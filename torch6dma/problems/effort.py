"""How hard a search tries."""

from dataclasses import dataclass

from torch6dma.errors import check_choice
from torch6dma.settings import Settings, setting

from .kinds import Level
from .problem import UserProblem


@dataclass(frozen=True)
class Effort(Settings):
    """The size of a search. It also sets the evaluations that the baselines get."""

    section = "effort"
    starts: int = setting(32, "Random starts of each instance", 1, 1e6)
    rounds: int = setting(24, "Rounds of re-seating and steps, after the first two", 0, 1e6)
    steps: int = setting(30, "Gradient steps in a round", 1, 1e6)
    polish: int = setting(
        150, "L-BFGS iterations in each pass of the finish, or 4 for each of Newton's method. 0 is no finish", 0, 1e6
    )


PRESETS = {
    "glance": Effort(12, 5, 2, 0),
    "quick": Effort(8, 6, 20, 60),
    "default": Effort(),
    "thorough": Effort(96, 60, 40, 450),
}
# What ``default`` means for three common sorts of problem without constraints.
MANY_SHORT_ROUNDS = Effort(32, 44, 10)  # Only places are free, so a scan finds a new optimum and few steps reach it.
SHORTER_ROUNDS = Effort(32, 20, 20)  # A following precoder adapts at once, but its powers need some steps.
FEW_LONG_ROUNDS = Effort(40, 3, 60)  # A plain precoder suits the present seats, so scans find little and starts more.
FEW_PLACES = 8  # With more antennas than this, no start has them all well placed, and scans pay after all.


def check_effort(effort: Effort | str) -> None:
    if not isinstance(effort, Effort):
        check_choice("effort", effort, PRESETS)


def effort_for(effort: Effort | str, problem: UserProblem) -> Effort:
    """Return a preset's numbers. Those of ``default`` depend on the sort of problem, and on no instance."""
    if isinstance(effort, Effort):
        return effort
    places = [name for name in problem.places if not isinstance(problem.kinds[name], Level)]
    all_take_steps = len(problem.continuous) == len(problem.kinds)
    if effort != "default" or problem.has_multipliers or not (places and all_take_steps):
        return PRESETS[effort]
    others = [name for name in problem.kinds if name not in places and name not in problem.hidden]
    has_few_places = sum(problem.kinds[name].items for name in places) <= FEW_PLACES
    if not (others or problem.followers):
        return MANY_SHORT_ROUNDS
    if has_few_places:
        return FEW_LONG_ROUNDS if others else SHORTER_ROUNDS
    return PRESETS["default"]
