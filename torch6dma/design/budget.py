"""How many drops and samples fit in a memory budget.

The factors count the copies of each array that are alive at the peak of a step or a fit, rounded up.
"""

from dataclasses import dataclass

from torch6dma.errors import InputError
from torch6dma.receivers.base import FusedReceiver

from .objective import Objective
from .solver import Solver
from .system import System

GB = 1e9
KERNEL_THREADS = 2  # workspaces counted; each further thread adds one


@dataclass(frozen=True)
class Size:
    """One drop's dimensions, and the bytes of a complex number."""

    aps: int
    users: int
    paths: int
    overflow_paths: int = 0
    complex_bytes: int = 8


@dataclass(frozen=True)
class Plan:
    drops: int
    samples: int


def estimate(
    size: Size, system: System, solver: Solver, objective: Objective, fused: bool
) -> tuple[float, float, float]:
    """Return the bytes for the process, for each drop, and for each sample of a drop."""
    aps, users, antennas, word = size.aps, size.users, system.panel.antennas, size.complex_bytes
    estimated = system.pilots.count is not None
    paths = max(size.paths, antennas) if estimated or size.overflow_paths else size.paths
    links, weights = aps * users, aps * users * users
    kernel = fused and isinstance(system.receiver, FusedReceiver)

    drop = links * paths * (160 + antennas * word * (6 if fused else 12)) + links * 1500
    drop += size.overflow_paths * (200 + antennas * 16 * 6)
    drop += weights * (16 * 5 + word * (10 + 3 * solver.starts))
    if estimated:
        drop += links * antennas**2 * 16 * 24
    if objective.min_rate > 0:
        drop += (users + 1) * (weights + aps * antennas * 2) * (5 * word + 32)
    if kernel:
        workspace = 16 * 16 * (3 * links * antennas + aps * antennas**2 + links * paths + 3 * users**2)
        return KERNEL_THREADS * workspace, drop, users * 200
    sample = links * paths * (48 + 3 * word) + links * antennas * 16 * 16 + aps * antennas**2 * 16 * 10
    return 0, drop, sample + users**2 * 16 * (10 + 3 * aps * (not isinstance(system.receiver, FusedReceiver)))


def plan(
    size: Size, system: System, solver: Solver, objective: Objective, fused: bool, budget_gb: float, most_drops: int
) -> Plan:
    """Return the chunk sizes, or refuse a problem of which not even one drop fits."""
    fixed, drop, sample = estimate(size, system, solver, objective, fused)
    room = budget_gb * GB - fixed
    if drop + sample > room:
        raise InputError(
            f"One drop with {size.aps} APs, {size.users} users, {system.panel.antennas} antennas and "
            f"{size.paths} paths needs about {(fixed + drop + sample) / GB:.3g} GB, and the budget is "
            f"{budget_gb:.3g} GB. Raise memory_gb if the machine has that much, or lower "
            "scenario.num_users, scenario.num_aps or scenario.num_paths."
        )
    samples = 512 if fixed else 32
    while drop + samples * sample > room:
        samples //= 2
    return Plan(min(most_drops, int(room // (drop + samples * sample))), samples)
