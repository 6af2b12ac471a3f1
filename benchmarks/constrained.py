"""ConstrainedCSSCA beside Cooper on the Neyman–Pearson example: python -m benchmarks.constrained.

Each method decays its steps along a half cosine. It gets a 4 × 4 grid on the same three seeds, and its best setting
runs on ten others. The error is |loss − optimum| + |constraint| on all the data, as the constraint is active.
"""

import itertools
import math
import statistics
from collections.abc import Callable
from functools import partial

import cooper
import torch
from torch import Tensor

from benchmarks.timing import medians
from examples.neyman_pearson import BATCH, Screening
from torch6dma.optim import ConstrainedCSSCA

STEPS = 1000
PROBLEM = Screening()


def cssca(lr: float, memory: float) -> Tensor:
    weights = PROBLEM.start()
    optimizer = ConstrainedCSSCA(
        [weights], lr=lr, rho=(memory, 1), gamma=lambda step: math.cos(math.pi / 2 * step / STEPS) ** 2
    )
    for _ in range(STEPS):
        optimizer.step(lambda: PROBLEM.losses(weights, BATCH))
    return weights.detach()


class Lagrangian(cooper.ConstrainedMinimizationProblem):
    def __init__(self) -> None:
        super().__init__()
        multiplier = cooper.multipliers.DenseMultiplier(num_constraints=1, dtype=torch.float64)
        self.cap = cooper.Constraint(constraint_type=cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

    def compute_cmp_state(self, weights: Tensor) -> cooper.CMPState:
        loss, excess = PROBLEM.losses(weights, BATCH)
        return cooper.CMPState(loss=loss, observed_constraints={self.cap: cooper.ConstraintState(violation=excess)})


def descent_ascent(kind: Callable[..., torch.optim.Optimizer], primal_lr: float, dual_lr: float) -> Tensor:
    weights, problem = PROBLEM.start(), Lagrangian()
    primal, dual = kind([weights], lr=primal_lr), torch.optim.SGD(problem.dual_parameters(), lr=dual_lr, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(cmp=problem, primal_optimizers=primal, dual_optimizers=dual)
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(each, STEPS) for each in (primal, dual)]
    for _ in range(STEPS):
        optimizer.roll(compute_cmp_state_kwargs={"weights": weights})
        for schedule in schedules:
            schedule.step()
    return weights.detach()


def main() -> None:
    torch.set_num_threads(1)
    optimum = PROBLEM.losses(PROBLEM.exact())[0]

    def errors(method: Callable[..., Tensor], setting: tuple[float, ...], seeds: range) -> list[float]:
        found = []
        for seed in seeds:
            torch.manual_seed(seed)
            loss, excess = PROBLEM.losses(method(*setting))
            found.append(((loss - optimum).abs() + excess.abs()).item())
        return found

    duals = (0.1, 0.3, 1, 3)
    methods: dict[str, tuple[Callable[..., Tensor], tuple[float, ...], tuple[float, ...]]] = {
        "ConstrainedCSSCA (lr, a of rho)": (cssca, (0.1, 0.3, 1, 3), (1.5, 2, 3, 5)),
        "Cooper, SGD (primal lr, dual lr)": (partial(descent_ascent, torch.optim.SGD), (0.03, 0.1, 0.3, 1), duals),
        "Cooper, Adam (primal lr, dual lr)": (
            partial(descent_ascent, torch.optim.Adam),
            (0.01, 0.03, 0.1, 0.3),
            duals,
        ),
    }
    chosen = {}
    for name, (method, *grid) in methods.items():
        best = min((statistics.mean(errors(method, each, range(3))), each) for each in itertools.product(*grid))[1]
        found, chosen[name] = errors(method, best, range(100, 110)), partial(method, *best)
        print(f"{name} = {best}: median error {statistics.median(found):.4f} ({min(found):.4f} to {max(found):.4f})")
    for name, seconds in zip(chosen, medians(*chosen.values(), rounds=3), strict=True):
        print(f"{name}: {1e3 * seconds / STEPS:.2f} ms a step")


if __name__ == "__main__":
    main()
