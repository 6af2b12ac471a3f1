"""How many drops and samples fit in a memory budget.

The factors count the copies of each array that are alive at the peak of a step or a fit, rounded up.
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


@dataclass(frozen=True)
class Size:
    """One drop's dimensions, the bytes of a complex number, and where the drop is computed."""

    aps: int
    users: int
    paths: int
    overflow_paths: int = 0
    complex_bytes: int = 8
    device: torch.device = CPU
    subcarriers: int = 1


@dataclass(frozen=True)
class Plan:
    drops: int
    samples: int


class Memory(NamedTuple):
    """Bytes for the process, for each drop and for each sample of a drop, and the samples a pass to plan drops for."""

    fixed: float
    drop: float
    sample: float
    most_samples: int = 32
    estimate_copies: int = 24  # of the links' covariances


def formula_memory(size: Size, system: System) -> Memory:
    links, antennas, word = size.aps * size.users, system.panel.antennas, size.complex_bytes
    sample = links * size.paths * (48 + 3 * word) + links * antennas * 16 * 16 + size.aps * antennas**2 * 16 * 10
    square = size.users**2 * 16 * (10 + 3 * size.aps * (type(system.receiver) not in SMALL))
    if system.clusters.rule != "all" and not system.receiver.distributed:
        square += links * antennas * size.users * 16 * 4 + size.users**3 * 16 * 4
    return Memory(0, links * size.paths * (160 + antennas * word * 12), sample + square)


@replaceable
def working_memory(size: Size, system: System) -> Memory:
    """Return the part of the estimate that depends on how responses and rates are computed."""
    return formula_memory(size, system)


def estimate(size: Size, system: System, solver: Solver, objective: Objective) -> Memory:
    aps, users, antennas, word = size.aps, size.users, system.panel.antennas, size.complex_bytes
    estimated = system.pilots.count is not None
    paths = max(size.paths, antennas) if estimated or size.overflow_paths else size.paths
    memory, links, weights = working_memory(replace(size, paths=paths), system), aps * users, aps * users * users
    weights = weights if system.clusters.rule == "all" else 16 * links
    drop = memory.drop + links * 1500 + size.overflow_paths * (200 + antennas * 16 * 6)
    drop += weights * (16 * 5 + word * (10 + 3 * solver.starts))
    if solver.scouting_rounds():  # each scout's pose and SINRs
        drop += solver.scouts * (aps * (antennas + 1) * 100 + links * 32)
    if system.beyond_paths():
        drop += links * size.paths * 50 * word
    if system.overrides.parts:  # A subclass's formulas may keep any number of responses. This allows for eight.
        drop += (
            links * size.paths * antennas * word * 8 * (size.subcarriers if system.channel.fading == "traced" else 1)
        )
    if system.channel.wavefront == "spherical":
        drop += links * size.paths * antennas * word * 12
    if system.panel.coupling:  # the splines' patches, and up to 25 steps towards the inverse root
        drop += links * size.paths * antennas * word * 3 + aps * antennas**2 * 16 * 150
    if system.robust:  # the policy's draws
        drop += links * 600 * word
    if system.channel.fading == "traced":
        drop += size.subcarriers * (links * size.paths * antennas * word * 8 + formula_memory(size, system).sample)
    if estimated:
        drop += links * antennas**2 * 16 * memory.estimate_copies
    if not system.link_model.ergodic:  # A step holds all its samples at once.
        plain = formula_memory(replace(size, paths=paths), system)
        memory, drop = memory._replace(sample=plain.sample, most_samples=16), drop + solver.samples * plain.sample / 4
    if solver.uses_surrogates(objective):
        drop += (users + 1) * (weights + aps * antennas * 2) * (5 * word + 32)
    return memory._replace(drop=drop)


def plan_chunks(
    size: Size,
    system: System,
    solver: Solver,
    objective: Objective,
    budget_gb: float,
    most_drops: int,
    most_samples: int | None = None,
) -> Plan:
    """Return the chunk sizes, or refuse a problem of which not even one drop fits."""
    fixed, drop, sample, samples, _ = estimate(size, system, solver, objective)
    room, samples = budget_gb * GB - fixed, most_samples or samples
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
    return Plan(drops, samples)
