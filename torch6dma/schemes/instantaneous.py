"""The reference that moves with the fading: a pose and weights for each sample, as if motors took no time.

Each sample is a drop of its own, whose channel is not random. Its search starts from the two-timescale pose, so on
each sample it does at least as well. A search finds local optima, so the true limit may lie higher.
"""

from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torch6dma.backends.coverage import first_in_use
from torch6dma.channel import Ensemble, Fading, StatisticalCSI, Stream
from torch6dma.channel.wideband import Wideband
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.moved import old_keywords
from torch6dma.receivers import Centralized, Local, Serial
from torch6dma.scenarios import Scenario
from torch6dma.solver import Objective, Solver
from torch6dma.solver.journal import journal
from torch6dma.solver.memory import DropSize, plan_chunks
from torch6dma.solver.problem import Problem
from torch6dma.solver.search_plan import trains_weights
from torch6dma.solver.search_space import pose_is_free
from torch6dma.solver.stages import best_designs
from torch6dma.system import System
from torch6dma.system.evaluation import evaluate_checked

from .scheme_input import SchemeInput

ENTRIES = 2**13  # By default a drop's samples together have about this many entries of H.
FEWEST_SAMPLES = 16
MOST_WORK = {"cpu": 2**21, "cuda": 2**26}  # entries of the responses at once; on a CPU more would leave the cache
POSE_WORK = 64  # An AP's rotation and pose cost about as much as this many entries.


@dataclass(frozen=True)
class KnownFading(System):
    """A system whose fading is that of the CSI's detail."""

    def ensemble(self, csi: StatisticalCSI, design: Design) -> Ensemble:
        random = super().ensemble(csi, design)
        fading = csi.known.extra["fading"]
        channel = (random.response * fading[:, :, :, None]).sum(-1, keepdim=True)
        return Wideband(channel, self.backend, self.max_samples, serving=random.serving)


def check_instantaneous(scenario: Scenario, system: System, solver: Solver, objective: Objective) -> None:
    words = "pilots.count link robust.walk_m robust.angle_deg channel.fading=traced objective.kind"
    facts = {
        "objective.min_rate": objective.has_min_rate,
        "motors with steps": system.panel.stepped,
        "links of more than 32 paths": scenario.overflow_paths > 0,
    }
    if clash := first_in_use(f"{words} System.subclass Objective.subclass", system, objective, facts=facts):
        raise InputError(f"it maximises each known sample's uplink sum rate, and does not support {clash}.")


@old_keywords
def sample_count(inputs: SchemeInput) -> int:
    """Return the samples of each drop. They are the first of those that the other schemes are scored on."""
    entries = inputs.csi.power[0, ..., 0].numel() * inputs.system.panel.antennas
    return min(inputs.samples, inputs.reference_samples or max(FEWEST_SAMPLES, ENTRIES // entries))


@old_keywords
def instantaneous(inputs: SchemeInput) -> dict[str, Tensor]:
    """Return the mean rates, and the variance of each drop's mean sum rate.

    ``home_rates`` are those with the antennas at home and all else chosen for each sample.
    """
    csi = inputs.csi
    solver = replace(inputs.solver, starts=1)
    samples = sample_count(inputs)
    slow = inputs.optimize(csi, inputs.system, solver)
    slow = replace(slow, weights=None, origin=None)
    system = KnownFading(**{entry.name: getattr(inputs.system, entry.name) for entry in fields(System)})
    if type(system.receiver) in (Local, Serial):  # With weights for one known sample, they are centralized MMSE.
        system = replace(system, receiver=Centralized())
    _, aps, users, paths = csi.power.shape
    size = DropSize(aps, users, paths, 0, 2 * csi.power.dtype.itemsize, csi.power.device)
    rows = plan_chunks(
        size, replace(system, backend="torch"), solver, inputs.objective, inputs.memory_gb, 10**6, 1
    ).drops
    work = aps * (users * paths * system.panel.antennas + POSE_WORK)
    rows = max(1, min(rows, MOST_WORK.get(csi.power.device.type, 2**26) // work))
    system = replace(system, max_samples=solver.samples)
    found = []
    at_home = []
    home = inputs.problem.home()
    for first in range(0, len(csi) * samples, rows):
        drops, numbers = np.divmod(np.arange(first, min(first + rows, len(csi) * samples)), samples)
        known = _with_fading(inputs, slow, drops, numbers)
        design = _searched(inputs, Problem(known, system, inputs.objective, inputs.seed), solver, slow[drops])
        found.append(evaluate_checked(known, design, system, inputs.seed, 1).rates)
        if pose_is_free(system.panel, move=True, turn=True):
            design = home[drops]
            if trains_weights(system) or inputs.problem.variables:
                with journal():  # This search is not behind the scheme's own rates.
                    design = inputs.optimize(known, system, solver, move=False, turn=False, start=design)
            at_home.append(evaluate_checked(known, design, system, inputs.seed, 1).rates)
    rates = torch.cat(found).unflatten(0, (len(csi), samples))
    variance = rates.sum(-1).var(1) / samples if samples > 1 else rates.new_full((len(csi),), torch.nan)
    return {
        "rates": rates.mean(1),
        "uatf_rates": rates.mean(1),
        "home_rates": torch.cat(at_home or found).unflatten(0, (len(csi), samples)).mean(1),
        "sampling_variance": variance,
        "samples": torch.full((len(csi),), samples),
    }


def _searched(inputs: SchemeInput, problem: Problem, solver: Solver, start: Design) -> Design:
    """The safeguard gives the start a second search, in case the scouts misjudge APs that work together.

    One AP under centralized MMSE is just what the scouts take it for, so its start need only be compared.
    """
    search = partial(inputs.optimize, problem.csi, problem.system, start=start)
    if problem.csi.power.shape[1] > 1 or type(problem.system.receiver) is not Centralized or not solver.safeguard:
        return search(solver=solver)
    return best_designs(problem, solver, [start, search(solver=replace(solver, safeguard=False))], 1)[0]


@torch.no_grad()
def _with_fading(inputs: SchemeInput, design: Design, drops: np.ndarray, numbers: np.ndarray) -> StatisticalCSI:
    """Return a drop for each of these samples of these rows of the chunk."""
    parts = []
    for row in np.unique(drops).tolist():
        one = inputs.csi[row]
        own = numbers[drops == row]
        fading = Fading.of(one.drops, inputs.seed, Stream.EVALUATION, len(own), int(own[0]))
        parts.append(inputs.system.ensemble(one, design[row]).coefficients(fading)[0])
    csi = inputs.csi[drops]
    detail = replace(csi.known, extra={"fading": torch.cat(parts).to(csi.power.dtype.to_complex())})
    return csi.unchecked(**vars(csi), origin=csi.origin, detail=detail)
