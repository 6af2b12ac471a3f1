"""Any movable-antenna problem: write its objective in PyTorch, name its variables, and call `maximize`."""

from torch6dma.presentation.latex import Math

from .antennas import Antennas
from .channels import jakes_correlation, multipath, near_field_steering, steering
from .effort import Effort
from .kinds import Boresights, Box, Phases, Ports, Precoder, VariableKind
from .metrics import direction_crb, log_det_rate, mimo_rates, rates, secrecy_rates, sinr
from .precoders import maximum_ratio, regularized_zero_forcing, water_filling, wmmse, zero_forcing
from .problem import Function, Values
from .solution import Solution, load_solution
from .solve import maximize, maximize_min, minimize
from .sweeping.result import Sweep
from .sweeping.run import sweep

__all__ = [
    "Antennas",
    "Boresights",
    "Box",
    "Effort",
    "Function",
    "Math",
    "Phases",
    "Ports",
    "Precoder",
    "Solution",
    "Sweep",
    "Values",
    "VariableKind",
    "direction_crb",
    "jakes_correlation",
    "load_solution",
    "log_det_rate",
    "maximize",
    "maximize_min",
    "maximum_ratio",
    "mimo_rates",
    "minimize",
    "multipath",
    "near_field_steering",
    "rates",
    "regularized_zero_forcing",
    "secrecy_rates",
    "sinr",
    "steering",
    "sweep",
    "water_filling",
    "wmmse",
    "zero_forcing",
]
