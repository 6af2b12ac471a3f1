"""A comparison placed on a device, and cut into chunks that fit its memory."""

import copy
import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch

from torch6dma.backends import choose_device
from torch6dma.backends.devices import usable_gpu_bytes
from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.channel.evidence import without_evidence
from torch6dma.errors import InputError, naming, warn_all
from torch6dma.hardware import Design
from torch6dma.policy import Policy, load_policy
from torch6dma.policy.own_network import OwnNetwork
from torch6dma.settings import Auto
from torch6dma.solver import Near
from torch6dma.solver.memory import GB, ChunkSizes, DropSize, plan_chunks
from torch6dma.solver.model_check import check_model
from torch6dma.solver.problem import Problem
from torch6dma.system import System

from .comparison import DTYPES, Comparison
from .sounded import Estimates, check_plan, estimated

MEMORY_GB = {"cpu": 1.0, "cuda": 4.0}  # The second is for a GPU on another machine.
SOUNDED_DROPS = 16  # An estimate takes seconds a drop, and a stopped run loses its unfinished chunk.
CHUNK_DROPS = {"cpu": 100, "cuda": 1000}
SOUNDING_SHARE = 1 / 4  # of the memory, which a chunk's pilot samples may take
TABLE_ROW_BYTES = 300  # of one antenna in a design's CSV file, while that is written
RATE_BYTES = 200  # of one user's rates in the results, as Python numbers and as text


class LastStart:
    """The rates of the last start that was evaluated. A chunk's schemes mostly share theirs."""

    def __init__(self) -> None:
        self.held: tuple[range, System, dict[str, torch.Tensor], np.ndarray] | None = None

    def keep(self, drops: range, system: System, design: Design, rates: np.ndarray) -> None:
        self.held = drops, system, design.named(), rates

    def rates_of(self, drops: range, system: System, design: Design) -> np.ndarray | None:
        if self.held is None or self.held[0] != drops or self.held[1] is not system:
            return None
        mine = design.named()
        theirs = self.held[2]
        same = mine.keys() == theirs.keys() and all(torch.equal(mine[name], theirs[name]) for name in mine)
        return self.held[3] if same else None


@dataclass(frozen=True)
class Workload:
    """``system`` is the comparison's, with the number of samples that fit at once."""

    comparison: Comparison
    device: torch.device
    system: System
    chunk_drops: int
    memory_gb: float = MEMORY_GB["cpu"]
    estimates: Estimates = field(default_factory=dict, compare=False, repr=False)

    @classmethod
    def of(cls, comparison: Comparison, gpu_elsewhere: bool = False, designs_held: int = 1) -> Self:
        """Plan the work, or refuse what cannot be done, before any of it starts.

        Args:
            gpu_elsewhere: Plan for a GPU on another machine.
            designs_held: The number of schemes whose designs are in memory together at the end.
        """
        device = choose_device(comparison.device, comparison.system.backend, gpu_elsewhere)
        memory = comparison.memory_gb or (MEMORY_GB[device.type] if gpu_elsewhere else default_gb(device))
        plan = _plan(comparison, device, memory, designs_held)
        system = comparison.system
        samples = plan.samples if isinstance(system.max_samples, Auto) else min(plan.samples, system.max_samples)
        workload = cls(comparison, device, replace(system, max_samples=samples), plan.drops, memory)
        if comparison.policy is not None:
            _ = workload.policy  # A file that cannot be read is refused now.
        # An absurd link budget shows here, and so do paths that lack what the system needs.
        first = comparison.scenario.csi(1, comparison.radio, comparison.seed)
        problem = Problem(first, replace(system, backend="torch"), comparison.objective, comparison.seed)
        problem.prepared.drawn(problem.fading(Stream.FIT, 1))
        for scheme in comparison.listed:
            with naming(scheme.name):
                if scheme.tuned:
                    _ = replace(problem, tune=scheme.tuned).free  # It refuses a name that is no variable.
        if comparison.sounding.poses:
            check_plan(comparison.sounding, system.panel, first.power.shape[1], comparison.seed, memory)
        if problem.own_model and not gpu_elsewhere:
            workload._try_own_model(replace(problem, csi=first.to(device, DTYPES[comparison.dtype])))
        return workload

    def _try_own_model(self, problem: Problem) -> None:
        """Meet the faults of a user's subclasses on one drop, and warn if the policy cannot see the objective."""
        schemes = self.comparison.listed
        start = problem.system.fit(problem.csi, problem.home(), samples=64)
        if any(scheme.solves(self.system) or scheme.uses("solver") for scheme in schemes):
            check_model(replace(problem, move=any(s.move for s in schemes), turn=any(s.turn for s in schemes)), start)
        if "objective" in self.comparison.own_parts and self.uses_our_policy:
            warn_all([f"The policy does not see your own {type(problem.objective).__name__}."])

    @property
    def uses_our_policy(self) -> bool:
        """Whether a network of the package's own kinds takes part."""
        used = self.comparison.warm_start or any(scheme.learned for scheme in self.comparison.listed)
        return used and not isinstance(self.policy, OwnNetwork)

    @cached_property
    def last_start(self) -> LastStart:
        return LastStart()

    @cached_property
    def policy(self) -> Policy:
        given = self.comparison.policy
        if not isinstance(given, torch.nn.Module):
            return load_policy(given)
        return copy.deepcopy(given) if isinstance(given, Policy) else OwnNetwork(copy.deepcopy(given))

    def policy_pose(self, csi: StatisticalCSI, system: System, near: Near | None = None) -> Design:
        """The comparison checks the pose against a sounding itself, so the policy has no cause to warn."""
        return self.policy.to(csi.power).design(without_evidence(csi), system, near)

    def policy_weights(self, csi: StatisticalCSI, design: Design, system: System, seed: int) -> Design:
        return self.policy.weighed(csi, design, system, seed)

    def chunks(self, drops: range | None = None) -> list[range]:
        drops = range(self.comparison.count) if drops is None else drops
        return [drops[start : start + self.chunk_drops] for start in range(0, len(drops), self.chunk_drops)]

    def csi(self, drops: range | list[int]) -> StatisticalCSI:
        scenario = self.comparison.scenario
        radio = self.comparison.radio
        seed = self.comparison.seed
        return scenario.csi(drops, radio, seed, device=self.device, dtype=DTYPES[self.comparison.dtype])

    def known(self, csi: StatisticalCSI) -> StatisticalCSI:
        """Return what a designer knows of these drops: their statistics or, with a sounding, an estimate."""
        comparison = self.comparison
        if not comparison.sounding.poses:
            return csi
        return estimated(csi, self.system, comparison.sounding, comparison.seed, self.memory_gb, self.estimates)


def installed_gb() -> float:
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / GB if hasattr(os, "sysconf") else 1e9


def default_gb(device: torch.device) -> float:
    """Return the working memory to plan for."""
    return usable_gpu_bytes(device) / GB if device.type == "cuda" else MEMORY_GB[device.type]


def _plan(comparison: Comparison, device: torch.device, memory: float, designs_held: int) -> ChunkSizes:
    scenario = comparison.scenario
    size = DropSize(
        aps=len(scenario.aps.labels),
        users=scenario.user_places,
        paths=scenario.width,
        overflow_paths=scenario.overflow_paths,
        complex_bytes=2 * DTYPES[comparison.dtype].itemsize,
        device=device,
        subcarriers=comparison.radio.subcarriers,
    )
    if device.type == "cpu":
        memory = min(memory, installed_gb())
    most_drops = min(comparison.chunk_drops or CHUNK_DROPS[device.type], comparison.count)
    plan = plan_chunks(size, comparison.system, comparison.solver, comparison.objective, memory, most_drops)
    if comparison.sounding.poses:
        plan = replace(plan, drops=max(1, min(plan.drops, _sounded_drops(comparison, size, memory))))
    _check_results_fit(comparison, size, designs_held)
    return plan


def _sounded_drops(comparison: Comparison, size: DropSize, memory_gb: float) -> int:
    """Return how many drops' pilot samples fit. They are held twice while they are joined."""
    sounding = comparison.sounding
    samples = (sounding.poses or 1) * sounding.blocks * size.links * comparison.system.panel.antennas
    return min(SOUNDED_DROPS, int(SOUNDING_SHARE * memory_gb * GB / (2 * size.complex_bytes * samples)))


def _check_results_fit(comparison: Comparison, size: DropSize, designs_held: int) -> None:
    weights = 2 * designs_held * size.links * size.users * size.complex_bytes  # twice, while they are joined
    table = size.aps * comparison.system.panel.antennas * TABLE_ROW_BYTES
    rates = len(comparison.schemes) * size.users * RATE_BYTES
    needed_gb = comparison.count * (weights + table + rates) / GB
    if needed_gb > installed_gb():
        raise InputError(
            f"The results of {comparison.count} drops need about {needed_gb:.3g} GB, and this machine has "
            f"{installed_gb():.3g} GB. Lower drops, and split the work over several values of seed."
        )
