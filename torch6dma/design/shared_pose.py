"""One pose for many drops."""

from collections.abc import Callable, Sequence

import torch

from torch6dma.channel import Fading, StatisticalCSI, Stream
from torch6dma.errors import InputError

from .objective import Objective
from .problem import Problem
from .sampler import REFIT_SAMPLES
from .solver import Solver
from .system import Design, System


def optimize_shared(
    batches: StatisticalCSI | Sequence[StatisticalCSI],
    system: System | None = None,
    solver: Solver | str = "adaptive",
    objective: Objective | None = None,
    *,
    move: bool = True,
    turn: bool = True,
    seed: int = 0,
    on_step: Callable[[int], None] | None = None,
) -> Design:
    """Return the pose, with a drop axis of length 1, that maximises the mean utility over drops.

    Each step takes the next batch and refits its weights in closed form, so memory does not depend on the number of
    batches. The result is fixed antennas if those do better on validation fading.
    """
    batches = [batches] if isinstance(batches, StatisticalCSI) else batches
    system, objective = system or System(), objective or Objective()
    solver = Solver.preset(solver) if isinstance(solver, str) else solver
    check_shareable(system, solver, objective)
    panel, home = system.panel, system.home(batches[0][:1])
    pose = home.map(lambda value: value.clone().requires_grad_())
    free = (
        (move and panel.moves, pose.positions, solver.position_step, panel.position_bounds(home.positions)),
        (turn and panel.turns, pose.orientations, solver.orientation_step, panel.orientation_bounds(home.positions)),
    )
    groups = [{"params": [param], "lr": lr, "bounds": bounds} for wanted, param, lr, bounds in free if wanted]
    if not groups:
        return home
    optimizer = solver.build(groups, solver.iterations)

    for step in range(solver.iterations):
        csi = batches[step % len(batches)]

        def gradient(csi: StatisticalCSI = csi, step: int = step) -> torch.Tensor:
            ensemble = system.ensemble(csi, pose)
            fit = Fading.of(csi.drops, seed, Stream.FIT, REFIT_SAMPLES, step * REFIT_SAMPLES)
            fading = Fading.of(
                csi.drops, seed, Stream.TRAINING, solver.samples, step * solver.samples, solver.antithetic
            )
            with torch.no_grad():
                weights = system.receiver.fit(ensemble, fit)
                priorities = objective.user_weights(csi.power[:, 0, :, 0])
                if objective.kind != "sum_rate":
                    priorities = objective.priorities(priorities, system.receiver.rates(ensemble, weights, fit))
            optimizer.zero_grad()
            loss = -system.receiver.weighted_rate(ensemble, weights, fading, priorities)[0].sum() / len(batches[0])
            loss.backward()
            return loss

        solver.advance(optimizer, gradient, step, solver.iterations)
        if on_step:
            on_step(step + 1)

    def total(design: Design) -> float:
        scores = (
            Problem(csi, system, objective, seed).score(system.fit(csi, design, seed), solver.validation_samples)
            for csi in batches
        )
        return sum(score.sum().item() for score in scores)

    return max(home, pose.map(torch.Tensor.detach), key=total)


def check_shareable(system: System, solver: Solver, objective: Objective) -> None:
    clashes = {
        "objective.min_rate": objective.min_rate > 0,
        "power.control": system.power_range_db > 0,
        "solver.starts above 1 (solver=thorough)": solver.starts > 1,
    }
    for name, used in clashes.items():
        if used:
            raise InputError(f"A shared pose does not support {name}. Turn one of the two off.")
