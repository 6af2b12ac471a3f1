"""`maximize` on the gallery, against plain Adam, its own baselines and SLSQP: python -m benchmarks.problems."""

import argparse
import time
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from examples.papers import (
    flexible_precoding,
    flexible_wmmse,
    least_power,
    max_min,
    mimo_capacity,
    rotatable_sensing,
    secrecy,
    surfaces,
)
from torch6dma.presentation.intervals import estimate, with_interval
from torch6dma.problems import Antennas, Effort, Precoder, Solution, Values, VariableKind, maximize, multipath
from torch6dma.problems.chance import Random
from torch6dma.problems.inputs import checked_data

ADAM_STEPS, ADAM_RATES = 500, (0.03, 0.1, 0.3)


class Case(NamedTuple):
    objective: Callable[..., Tensor]
    variables: Mapping[str, VariableKind]
    data: Mapping[str, Any]


def cases() -> dict[str, Case]:
    return {
        "Flexible WMMSE": Case(flexible_wmmse.sum_rate, flexible_wmmse.variables(5), flexible_wmmse.DATA),
        "Flexible precoding": Case(
            flexible_precoding.sum_rate_in(2.5), {"tx": Antennas(4, (2.5, 2.5))}, flexible_precoding.DATA
        ),
        "Secrecy": Case(secrecy.secrecy_nats, secrecy.variables(10), secrecy.DATA),
        "MIMO capacity": Case(
            partial(mimo_capacity.capacity, snr=10**2.5),
            {"ends": Antennas(4, (4, 4), arrays=2)},
            mimo_capacity.draw(40, 5, seed=1),
        ),
    }


def plain_adam(case: Case, rate: float, seed: int) -> Tensor:
    """Return each instance's best value after Adam steps with a cosine decay, from the starts that `maximize` draws.

    A precoder is scaled to full power inside the objective, and close antennas are pushed apart after each step.
    """
    starts, (data, count) = Effort().starts, checked_data(case.data, torch.empty(0))
    data = {name: each.repeat_interleave(starts, 0) for name, each in data.items()}
    random, free = Random(torch.Generator().manual_seed(seed), starts, count, torch.device("cpu")), {}
    for name, kind in case.variables.items():
        drawn = kind.draw(random)
        free[name] = (
            drawn.to(torch.complex64) / drawn.abs().square().mean().sqrt().item()
            if drawn.is_complex()
            else kind.project(drawn.float())
        )

    def value() -> Tensor:
        x = dict(free)
        for name, kind in case.variables.items():
            if isinstance(kind, Precoder):
                x[name] = x[name] * (kind.power**0.5 / x[name].norm(dim=(1, 2), keepdim=True))
        return case.objective(x, data)

    optimizer = torch.optim.Adam([each.requires_grad_() for each in free.values()], rate, maximize=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, ADAM_STEPS)
    for step in range(ADAM_STEPS):
        optimizer.zero_grad()
        value().sum().backward()
        optimizer.step()
        schedule.step()
        for name, kind in case.variables.items():
            if isinstance(kind, Antennas):
                free[name].data = (kind.project if step + 1 == ADAM_STEPS else kind.project_roughly)(free[name].data)
    return value().detach().view(count, starts).amax(1)


def timed(function: Callable[[], Tensor]) -> tuple[Tensor, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def race_once(case: Case, seed: int) -> tuple[float, float, float, float]:
    """Return Adam's value at its best rate, ours, and our times to reach Adam's value and to end, over Adam's time."""
    theirs, seconds = max(
        (timed(partial(plain_adam, case, rate, seed)) for rate in ADAM_RATES), key=lambda run: run[0].mean().item()
    )
    reached, began = [], time.perf_counter()

    def observer(_: int, values: Tensor, instances: range) -> None:
        if len(instances) == len(theirs) and values.mean() >= theirs.mean():
            reached.append(time.perf_counter() - began)

    ours = maximize(*case, seed=seed, observer=observer, progress=False)
    return (
        theirs.mean().item(),
        ours.value.mean().item(),
        min(reached, default=np.inf) / seconds,
        ours.seconds / seconds,
    )


def race() -> None:
    maximize(*cases()["Secrecy"], effort="quick")  # PyTorch loads much on first use.
    for name, case in cases().items():
        theirs, ours, reached, whole = np.transpose([race_once(case, seed) for seed in range(3)])
        values = f"Adam {theirs.mean():.2f}, maximize {ours.mean():.2f}"
        times = f"reached after {np.sort(reached).round(2)} of Adam's time, ends at {np.median(whole):.2f}"
        print(f"{name}: {values}; {times}", flush=True)


def _following_secrecy(**options: Any) -> Solution:
    def receivers(x: Values, data: Values) -> Tensor:
        parts = [multipath(x["tx"], -data[f"direction_{who}"], data[f"gain_{who}"]) for who in ("user", "eavesdropper")]
        return torch.cat(parts, 1)

    variables = secrecy.variables(10) | {"w": Precoder(6, 6, 10, channel=receivers)}
    return maximize(secrecy.secrecy_nats, variables, secrecy.DATA, **options)


def _following_elements(**options: Any) -> Solution:
    example = rotatable_sensing
    precoder = Precoder(6, 3, 1.0, channel=lambda x, data: example.channel(x, data["users"]))
    variables = example.VARIABLES | {"w": precoder}
    return maximize(example.sum_rate, variables, example.DATA, constraints=example.floor_of(15), **options)


def baselines() -> None:
    """Every free precoder follows its channel here, so that no method's move is judged before it has."""
    solvers: dict[str, Callable[..., Solution]] = {
        "Flexible WMMSE": partial(flexible_wmmse.solve, 5, follows=True),
        "Flexible precoding": partial(maximize, *cases()["Flexible precoding"]),
        "Secrecy": _following_secrecy,
        "MIMO capacity": partial(maximize, *cases()["MIMO capacity"]),
        "Rotatable elements": _following_elements,
        "Surfaces": partial(surfaces.solve, -5),
        "Max-min": partial(max_min.solve, 20),
        "Least power": partial(least_power.solve, 20),
    }
    for name, solve in solvers.items():
        ours = solve(progress=False)
        missed = int((ours.violation > 0).sum())
        print(f"{name}: {ours.value.mean():.2f} in {ours.evaluations} evaluations, {missed} infeasible")
        for method in ("swarm", "alternating", "random"):
            other = solve(method=method, progress=False)
            cost = f"{other.evaluations} evaluations, {other.seconds / ours.seconds:.1f}x the time"
            lead = with_interval(estimate(ours.value - other.value), "+")
            print(f"  lead over {method}: {lead} ({cost}, {int((other.violation > 0).sum())} infeasible)", flush=True)


def slsqp(data: Mapping[str, Tensor], least: float, starts: int) -> float:
    """Return SLSQP's best feasible sum rate for one instance of the rotatable elements, with exact gradients."""
    data = {name: each.double() for name, each in data.items()}

    def parts(z: Tensor) -> Tensor:
        # With y = 1, a boresight is within 45° of the normal if its x and z have a norm of at most 1.
        boresight = torch.stack([z[:6], torch.ones(6), z[6:12]], -1)
        x = {
            "boresight": torch.nn.functional.normalize(boresight, dim=-1)[None],
            "w": torch.complex(z[12:30], z[30:]).view(1, 6, 3),
        }
        slack = [
            -rotatable_sensing.floor_of(least)(x, data)[0] / least,
            1 - z[12:].square().sum()[None],
            1 - z[:6] ** 2 - z[6:12] ** 2,
        ]
        return torch.cat([-rotatable_sensing.sum_rate(x, data), *slack])

    def value(z: np.ndarray, rows: Any) -> np.ndarray:
        return parts(torch.tensor(z))[rows].numpy()

    def slope(z: np.ndarray, rows: Any) -> np.ndarray:
        return torch.autograd.functional.jacobian(lambda z: parts(z)[rows], torch.tensor(z), vectorize=True).numpy()

    constraints = {"type": "ineq", "fun": value, "jac": slope, "args": (slice(1, None),)}
    ends = [
        minimize(value, start, (0,), "SLSQP", slope, constraints=constraints, options={"maxiter": 300, "ftol": 1e-8}).x
        for start in np.random.default_rng(0).normal(0, 0.17, (starts, 48))
    ]
    return max((-value(z, 0).item() for z in ends if value(z, slice(1, None)).min() > -1e-6), default=np.nan)


def against_slsqp() -> None:
    data = rotatable_sensing.draw(20, seed=1)
    ours = rotatable_sensing.solve(15, data).value.numpy()
    theirs = np.array([slsqp({name: each[[row]] for name, each in data.items()}, 15, 8) for row in range(len(ours))])
    lead = f"{with_interval(estimate(ours - theirs), '+', '.3f')}, at least {np.min(ours - theirs):+.3f}"
    print(f"Rotatable elements: {ours.mean():.3f}. Lead over the best of 8 runs of SLSQP: {lead}")


def scaling() -> None:
    objective, variables, _ = cases()["MIMO capacity"]
    few, many = (
        maximize(objective, variables, mimo_capacity.draw(n, 5), effort="quick", progress=False) for n in (500, 4000)
    )
    print(f"8 times the instances take {many.seconds / few.seconds:.1f}x the time")


PARTS = {"race": race, "baselines": baselines, "slsqp": against_slsqp, "scaling": scaling}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    warnings.simplefilter("ignore")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, {torch.backends.cpu.get_cpu_capability()}")
    for part in parser.parse_args().only:
        PARTS[part]()
