"""How many drops and samples fit in a memory budget.

Each term is the size of one array, times the copies of it that are alive at the peak of a step or a fit. The counts of
copies are rounded up.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch

from torch6dma.backends import replaceable
from torch6dma.errors import InputError
from torch6dma.receivers import LSFD, Centralized, Local, PartialCentralized, PartialLocal
from torch6dma.system import System

from .objective import Objective
from .settings import Solver

GB = 1e9
MOST_SAMPLES = 4096
SMALL = (Local, LSFD, PartialLocal, Centralized, PartialCentralized)  # receivers that keep no K × K matrix for each AP
CPU = torch.device("cpu")
DOUBLE = 16  # bytes of a complex number in double precision, in which filters and moments are computed

# For each sample of a drop:
HASH_BYTES = 48  # of the integers from which a path's fading is hashed
FADING_COPIES = 3
CHANNEL_COPIES = 16  # of the links' channels and filters, with their gradients
MATRIX_COPIES = 10  # of an AP's antennas × antennas matrix, and of the users × users gains
AP_MATRIX_COPIES = 3  # of those gains for each AP
CLUSTER_COPIES = 4  # of each user's own centralized filter
HELD_SHARE = 1 / 4  # of a sample's peak, which stays alive until the backward pass
DOWNLINK_SAMPLES = 16  # a pass that such a drop is planned for

# For each drop:
PATH_BYTES = 160  # of a path's direction, angles and gain, with their gradients
LINK_BYTES = 1500  # of a link's statistics, rates and the policy's features
RESPONSE_COPIES = 12  # of the antennas' responses to all paths. Spherical wavefronts take as many again.
CLUSTER_WEIGHTS = 16  # that are allowed for on each link, in clusters
FIT_COPIES = 5  # of the weights, in double precision
WEIGHT_COPIES = 10  # with their gradients and the optimizer's state
START_COPIES = 3  # of the weights, for each start
SURROGATE_COPIES = 5  # of each constraint's gradient, beside two in double precision
SCOUT_ROW_BYTES = 100  # of a scout's three coordinates for one antenna or orientation
SCOUT_LINK_BYTES = 32  # of a scout's SINR on one link
OVERFLOW_PATH_BYTES = 200  # as `PATH_BYTES`, for a weaker path of a very long link
OVERFLOW_COPIES = 6  # of such a path's response
DETAIL_COPIES = 50  # complex numbers for a path's polarisation, distance and phase
SUBCLASS_COPIES = 8  # of the responses. A subclass's formulas may keep any number, so this is an allowance.
COUPLED_COPIES = 3  # of the responses
COUPLING_MATRICES = 150  # for the splines' patches, and up to 25 steps towards the inverse root
POLICY_DRAW_NUMBERS = 600  # on each link, for the policy's draws of the uncertainty
SUBCARRIER_COPIES = 8  # of the responses on each subcarrier


@dataclass(frozen=True)
class DropSize:
    """One drop's dimensions, the bytes of a complex number, and where the drop is computed."""

    aps: int
    users: int
    paths: int
    overflow_paths: int = 0
    complex_bytes: int = 8
    device: torch.device = CPU
    subcarriers: int = 1

    @property
    def links(self) -> int:
        return self.aps * self.users


@dataclass(frozen=True)
class ChunkSizes:
    """The drops of a chunk, and the samples of one pass."""

    drops: int
    samples: int


class Memory(NamedTuple):
    """Bytes for the process, for each drop and for each sample of a drop, and the samples a pass to plan drops for."""

    fixed: float
    drop: float
    sample: float
    most_samples: int = 32
    estimate_copies: int = 24  # of the links' covariances


def formula_memory(size: DropSize, system: System) -> Memory:
    """Return the memory of the plain formulas."""
    antennas = system.panel.antennas
    all_paths = size.links * size.paths
    fading = all_paths * (HASH_BYTES + FADING_COPIES * size.complex_bytes)
    channels = size.links * antennas * DOUBLE * CHANNEL_COPIES
    filters = size.aps * antennas**2 * DOUBLE * MATRIX_COPIES
    user_matrices = MATRIX_COPIES
    if type(system.receiver) not in SMALL:
        user_matrices += AP_MATRIX_COPIES * size.aps
    gains = size.users**2 * DOUBLE * user_matrices
    sample = fading + channels + filters + gains
    if system.clusters.rule != "all" and not system.receiver.distributed:  # Each user has a filter of its own.
        sample += size.users * (size.links * antennas + size.users**2) * DOUBLE * CLUSTER_COPIES
    drop = all_paths * (PATH_BYTES + antennas * size.complex_bytes * RESPONSE_COPIES)
    return Memory(0, drop, sample)


@replaceable
def working_memory(size: DropSize, system: System) -> Memory:
    """Return the part of the estimate that depends on how responses and rates are computed."""
    return formula_memory(size, system)


def needed_memory(size: DropSize, system: System, solver: Solver, objective: Objective) -> Memory:
    """Return the estimate for a whole search."""
    widened = size
    if system.pilots.count is not None or size.overflow_paths:  # A link is then held as the root of its covariance.
        widened = replace(size, paths=max(size.paths, system.panel.antennas))
    memory = working_memory(widened, system)
    drop = memory.drop + _search_bytes(size, system, solver, objective) + _channel_bytes(size, system)
    if system.pilots.count is not None:
        drop += size.links * system.panel.antennas**2 * DOUBLE * memory.estimate_copies
    if not system.link_model.ergodic:  # A step holds all its samples at once, and uses the plain formulas.
        plain = formula_memory(widened, system)
        drop += solver.samples * plain.sample * HELD_SHARE
        memory = memory._replace(sample=plain.sample, most_samples=DOWNLINK_SAMPLES)
    return memory._replace(drop=drop)


def _search_bytes(size: DropSize, system: System, solver: Solver, objective: Objective) -> float:
    """Return the bytes that a drop's variables, scouts and optimizer take."""
    antennas = system.panel.antennas
    weights = size.links * (size.users if system.clusters.rule == "all" else CLUSTER_WEIGHTS)
    weight_copies = WEIGHT_COPIES + START_COPIES * solver.starts
    total = size.links * LINK_BYTES + weights * (DOUBLE * FIT_COPIES + size.complex_bytes * weight_copies)
    if solver.scouting_rounds():
        pose_rows = size.aps * (antennas + 1)
        total += solver.scouts * (pose_rows * SCOUT_ROW_BYTES + size.links * SCOUT_LINK_BYTES)
    if solver.uses_surrogates(objective):  # The loss and each user's constraint have a gradient of their own.
        coordinates = weights + size.aps * antennas * 2
        total += (size.users + 1) * coordinates * (SURROGATE_COPIES * size.complex_bytes + 2 * DOUBLE)
    return total


def _channel_bytes(size: DropSize, system: System) -> float:
    """Return the bytes that the channel's further effects add to a drop."""
    antennas = system.panel.antennas
    response = size.links * size.paths * antennas * size.complex_bytes
    is_traced = system.channel.fading == "traced"
    total: float = size.overflow_paths * (OVERFLOW_PATH_BYTES + antennas * DOUBLE * OVERFLOW_COPIES)
    if system.beyond_paths():
        total += size.links * size.paths * size.complex_bytes * DETAIL_COPIES
    if system.overrides.parts:
        total += response * SUBCLASS_COPIES * (size.subcarriers if is_traced else 1)
    if system.channel.wavefront == "spherical":
        total += response * RESPONSE_COPIES
    if system.panel.coupling:
        total += response * COUPLED_COPIES + size.aps * antennas**2 * DOUBLE * COUPLING_MATRICES
    if system.robust:
        total += size.links * size.complex_bytes * POLICY_DRAW_NUMBERS
    if is_traced:
        total += size.subcarriers * (response * SUBCARRIER_COPIES + formula_memory(size, system).sample)
    return total


def plan_chunks(
    size: DropSize,
    system: System,
    solver: Solver,
    objective: Objective,
    budget_gb: float,
    most_drops: int,
    most_samples: int | None = None,
) -> ChunkSizes:
    """Return the chunk sizes, or refuse a problem of which not even one drop fits."""
    fixed, drop, sample, usual_samples, _ = needed_memory(size, system, solver, objective)
    room = budget_gb * GB - fixed
    samples = most_samples or usual_samples
    if drop + sample > room:
        raise InputError(
            f"One drop with {size.aps} APs, {size.users} users, {system.panel.antennas} antennas and "
            f"{size.paths} paths needs about {(fixed + drop + sample) / GB:.3g} GB, and the budget is "
            f"{budget_gb:.3g} GB. Raise memory_gb if the machine has that much, or lower "
            "scenario.num_users, scenario.num_aps or scenario.num_paths."
        )
    while drop + samples * sample > room:
        samples //= 2
    drops = min(most_drops, int(room // (drop + samples * sample)))
    # A GPU pays for each kernel launch, so memory that is left over goes to longer passes.
    while size.device.type != "cpu" and samples < MOST_SAMPLES and drops * (drop + 2 * samples * sample) <= room:
        samples *= 2
    return ChunkSizes(drops, samples)
