"""The long timescale: bounds, objectives, solvers and schemes."""

from .design import Design
from .evaluate import Evaluation, evaluate, with_motor_errors
from .objective import Objective
from .panel import Panel
from .problem import Near
from .scheme import Brief, Scheme
from .shared_pose import optimize_shared
from .solve import optimize, round_to_motors
from .solver import Solver
from .starts import point_at_power
from .storage import SavedDesign, load_design
from .system import System
from .tracking import Tracking

__all__ = [
    "Brief",
    "Design",
    "Evaluation",
    "Near",
    "Objective",
    "Panel",
    "SavedDesign",
    "Scheme",
    "Solver",
    "System",
    "Tracking",
    "evaluate",
    "load_design",
    "optimize",
    "optimize_shared",
    "point_at_power",
    "round_to_motors",
    "with_motor_errors",
]
