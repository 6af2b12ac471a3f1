"""The long timescale: the objective, the variables, the starts and the search."""

from .gain_interval import promised_gain
from .objective import Objective
from .optimization import optimize, round_to_motors
from .search_space import Near
from .settings import Solver
from .shared_pose import optimize_shared
from .starts import point_at_power

__all__ = [
    "Near",
    "Objective",
    "Solver",
    "optimize",
    "optimize_shared",
    "point_at_power",
    "promised_gain",
    "round_to_motors",
]
