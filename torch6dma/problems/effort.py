"""How hard a search tries."""

from dataclasses import dataclass

from torch6dma.errors import check_choice
from torch6dma.settings import Settings, setting


@dataclass(frozen=True)
class Effort(Settings):
    """The size of a search. It also sets the evaluations that the baselines get."""

    section = "effort"
    starts: int = setting(32, "Random starts of each instance", 1, 1e6)
    rounds: int = setting(24, "Rounds of re-seating and steps, after the first two", 0, 1e6)
    steps: int = setting(30, "Gradient steps in a round", 1, 1e6)
    polish: int = setting(
        150, "L-BFGS iterations in each pass of the finish. Newton's method gets a quarter as many", 2, 1e6
    )


PRESETS = {"quick": Effort(8, 6, 20, 60), "default": Effort(), "thorough": Effort(96, 60, 40, 450)}


def as_effort(effort: Effort | str) -> Effort:
    if isinstance(effort, Effort):
        return effort
    check_choice("effort", effort, PRESETS)
    return PRESETS[effort]
