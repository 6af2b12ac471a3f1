"""Any movable-antenna problem: write its objective in PyTorch, name its variables, and call `maximize`."""

from torch6dma.presentation.latex import Math

from .antennas import Antennas
from .channels import jakes_correlation, multipath, near_field_steering, steering
from .duality import least_power_precoder, max_min_precoder
from .effort import Effort
from .kinds import Boresights, Box, Phases, Ports, VariableKind
from .metrics import beampattern_gain, direction_crb, log_det_rate, mimo_rates, rates, secrecy_rates, sinr
from .powers import Covariance, Precoder, Simplex
from .precoders import maximum_ratio, regularized_zero_forcing, water_filling, wmmse, zero_forcing
from .problem import Function, Values
from .reporting import tensorboard
from .set_up import circular_array, from_db, from_dbm, linear_array, planar_array, random_paths, to_db, to_dbm
from .solution import Solution, load_solution
from .solve import maximize, maximize_min, minimize
from .sweeping.result import Sweep
from .sweeping.run import sweep
from .trajectory import Trajectory

__all__ = [
    "Antennas",
    "Boresights",
    "Box",
    "Covariance",
    "Effort",
    "Function",
    "Math",
    "Phases",
    "Ports",
    "Precoder",
    "Simplex",
    "Solution",
    "Sweep",
    "Trajectory",
    "Values",
    "VariableKind",
    "beampattern_gain",
    "circular_array",
    "direction_crb",
    "from_db",
    "from_dbm",
    "jakes_correlation",
    "least_power_precoder",
    "linear_array",
    "load_solution",
    "log_det_rate",
    "max_min_precoder",
    "maximize",
    "maximize_min",
    "maximum_ratio",
    "mimo_rates",
    "minimize",
    "multipath",
    "near_field_steering",
    "planar_array",
    "random_paths",
    "rates",
    "regularized_zero_forcing",
    "secrecy_rates",
    "sinr",
    "steering",
    "sweep",
    "tensorboard",
    "to_db",
    "to_dbm",
    "water_filling",
    "wmmse",
    "zero_forcing",
]
