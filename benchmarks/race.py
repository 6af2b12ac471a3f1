"""`maximize` against the loops that a researcher would write, on the README's problem: python -m benchmarks.race.

A *ruler* is the CPU time, on one thread, of a tuned Adam loop in plain PyTorch on 100 instances: 32 starts, and 200
steps. All times are given in rulers of the same run, and after a first call.
"""

import argparse
import itertools
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from benchmarks.simulated_gpu import SimulatedGPU
from benchmarks.timing import medians
from examples.papers import flexible_precoding
from torch6dma.backends import SET_UP
from torch6dma.problems import Antennas, Precoder, Solution, Values, maximize, multipath, rates

ANTENNAS, USERS, PATHS = 4, 3, 6
POWER, SIDE, GAP = 10.0, 3.0, 0.5
INSTANCES = 100


def draw(count: int, seed: int = 0) -> Values:
    generator = torch.Generator().manual_seed(seed)
    direction = torch.rand(count, USERS, PATHS, 2, generator=generator) - 0.5
    return {
        "direction": direction,
        "gain": torch.randn(count, USERS, PATHS, dtype=torch.complex64, generator=generator),
    }


def channel(x: Values, data: Values) -> Tensor:
    return multipath(x["tx"], data["direction"], data["gain"])


def by_our_formulas(x: Values, data: Values) -> Tensor:
    return rates(channel(x, data), x["w"]).sum(-1)


def by_plain_torch(x: Values, data: Values) -> Tensor:
    phases = 2 * math.pi * x["tx"][:, None] @ data["direction"].mT
    rows = (torch.complex(phases.cos(), phases.sin()) * data["gain"][:, :, None]).sum(-1)
    received = rows.conj() @ x["w"]
    powers = received.real.square() + received.imag.square()
    totals = 1 + powers.sum(-1)
    return (totals / (totals - powers.diagonal(0, 1, 2))).log2().sum(-1)


def ours(
    data: Values, objective: Callable[..., Tensor] = by_our_formulas, follows: bool = False, **options: Any
) -> Solution:
    precoder = Precoder(ANTENNAS, USERS, POWER, channel=channel if follows else None)
    return maximize(objective, {"tx": Antennas(ANTENNAS, (SIDE, SIDE)), "w": precoder}, data, progress=False, **options)


class Loop(NamedTuple):
    """The settings of an Adam loop. The precoder's step size is three times the positions'."""

    starts: int = 32
    steps: int = 200
    rate: float = 0.1


def first_points(rows: int) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(1)
    positions = SIDE * (torch.rand(rows, ANTENNAS, 2, generator=generator) - 0.5)
    return positions, torch.randn(rows, ANTENNAS, USERS, 2, generator=generator)


def at_full_power(parts: Tensor) -> Tensor:
    return torch.view_as_complex(parts * (POWER / parts.square().sum((1, 2, 3), keepdim=True)).sqrt())


def best_of_starts(positions: Tensor, parts: Tensor, rows: Values, starts: int) -> Tensor:
    x = {"tx": Antennas(ANTENNAS, (SIDE, SIDE)).project(positions), "w": at_full_power(parts)}
    return by_plain_torch(x, rows).view(-1, starts).amax(1)


def adam(data: Values, loop: Loop) -> Tensor:
    rows = {name: each.repeat_interleave(loop.starts, 0) for name, each in data.items()}
    positions, parts = (each.requires_grad_() for each in first_points(len(rows["gain"])))
    groups = [{"params": [positions]}, {"params": [parts], "lr": 3 * loop.rate}]
    optimizer = torch.optim.Adam(groups, loop.rate, (0.8, 0.9), maximize=True)  # type: ignore[arg-type]
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, loop.steps)
    region = Antennas(ANTENNAS, (SIDE, SIDE))
    for _ in range(loop.steps):
        optimizer.zero_grad()
        by_plain_torch({"tx": positions, "w": at_full_power(parts)}, rows).sum().backward()
        optimizer.step()
        schedule.step()
        positions.data = region.project_roughly(positions.data)
    return best_of_starts(positions.detach(), parts.detach(), rows, loop.starts)


def jax_loop(loop: Loop) -> Callable[[Values], Tensor]:
    """Return the same Adam loop as one compiled function of JAX."""
    import jax
    import jax.numpy as jnp

    def total_rate(x: Any, direction: Any, gain: Any) -> Any:
        positions, parts = x
        precoder = (parts[..., 0] + 1j * parts[..., 1]) * jnp.sqrt(POWER / (parts**2).sum((1, 2, 3)))[:, None, None]
        phases = 2 * jnp.pi * (positions[:, None, :, None] * direction[:, :, None]).sum(-1)
        rows = (jax.lax.complex(jnp.cos(phases), jnp.sin(phases)) * gain[:, :, None]).sum(-1)
        received = (rows.conj()[..., None] * precoder[:, None]).sum(2)
        powers = received.real**2 + received.imag**2
        totals = 1 + powers.sum(-1)
        return jnp.log2(totals / (totals - jnp.diagonal(powers, 0, 1, 2))).sum()

    def parted(positions: Any) -> Any:
        apart = positions[:, :, None] - positions[:, None]
        distances = jnp.sqrt((apart**2).sum(-1) + 1e9 * jnp.eye(ANTENNAS) + 1e-12)
        pushes = (apart * jnp.maximum(1.002 * GAP / distances - 1, 0)[..., None]).sum(2) / 2
        return jnp.clip(positions + pushes, -SIDE / 2, SIDE / 2)

    @jax.jit
    def run(first: Any, direction: Any, gain: Any) -> Any:
        def step(index: Any, state: Any) -> Any:
            x, means, squares = state
            gradients = jax.grad(total_rate)(x, direction, gain)
            means = [0.8 * mean + 0.2 * each for mean, each in zip(means, gradients, strict=True)]
            squares = [0.9 * square + 0.1 * each**2 for square, each in zip(squares, gradients, strict=True)]
            rate = loop.rate * jnp.cos(jnp.pi / 2 * index / loop.steps) ** 2
            rate *= jnp.sqrt(1 - 0.9 ** (index + 1)) / (1 - 0.8 ** (index + 1))
            moves = [rate * mean / (jnp.sqrt(square) + 1e-8) for mean, square in zip(means, squares, strict=True)]
            return [parted(x[0] + moves[0]), x[1] + 3 * moves[1]], means, squares

        zeros = [jnp.zeros_like(each) for each in first]
        return jax.lax.fori_loop(0, loop.steps, step, (first, zeros, zeros))[0]

    def solve(data: Values) -> Tensor:
        rows = {name: each.repeat_interleave(loop.starts, 0) for name, each in data.items()}
        first = [each.numpy() for each in first_points(len(rows["gain"]))]
        positions, parts = (torch.tensor(np.asarray(each)) for each in run(first, *(x.numpy() for x in rows.values())))
        return best_of_starts(positions, parts, rows, loop.starts)

    return solve


def slsqp(data: Values, starts: int) -> Tensor:
    """Return the best of SLSQP's runs for each instance, with gradients written out in NumPy."""
    first, second = np.triu_indices(ANTENNAS, 1)
    places = 2 * ANTENNAS

    def loss(z: np.ndarray, direction: np.ndarray, gain: np.ndarray) -> tuple[float, np.ndarray]:
        size = np.linalg.norm(z[places:])
        precoder = (z[places:] * math.sqrt(POWER) / size).view(complex).reshape(ANTENNAS, USERS)
        paths = gain[..., None] * np.exp(2j * np.pi * direction @ z[:places].reshape(-1, 2).T)
        rows = paths.sum(1)
        received = rows.conj() @ precoder
        powers = np.abs(received) ** 2
        totals = 1 + powers.sum(1, keepdims=True)
        rest = totals - powers.diagonal()[:, None]
        of_received = 2 * received * (1 / totals - (1 - np.eye(USERS)) / rest) / math.log(2)
        of_rows = of_received.conj() @ precoder.T
        of_places = 2 * np.pi * np.einsum("kln,kld->nd", (paths.conj() * of_rows[:, None]).imag, direction)
        of_parts = (rows.T @ of_received).flatten().view(float) * math.sqrt(POWER) / size
        of_parts -= z[places:] * (of_parts @ z[places:]) / size**2
        return -np.log2(totals / rest).sum(), -np.concatenate([of_places.flatten(), of_parts])

    def offsets(z: np.ndarray) -> np.ndarray:
        return z[:places].reshape(-1, 2)[first] - z[:places].reshape(-1, 2)[second]

    def slopes(z: np.ndarray) -> np.ndarray:
        signs = np.eye(ANTENNAS)[first] - np.eye(ANTENNAS)[second]
        in_places = (2 * signs[..., None] * offsets(z)[:, None]).reshape(len(first), -1)
        return np.pad(in_places, ((0, 0), (0, len(z) - places)))

    spacing = {"type": "ineq", "fun": lambda z: (offsets(z) ** 2).sum(1) - GAP**2, "jac": slopes}
    bounds = [(-SIDE / 2, SIDE / 2)] * places + [(None, None)] * (2 * ANTENNAS * USERS)
    points = torch.cat([each.flatten(1) for each in first_points(starts)], 1).double().numpy()
    found = []
    for one in zip(data["direction"].double().numpy(), data["gain"].to(torch.complex128).numpy(), strict=True):
        options: dict[str, Any] = {
            "method": "SLSQP",
            "jac": True,
            "bounds": bounds,
            "constraints": spacing,
            "tol": 1e-4,
        }
        ends = [optimize.minimize(loss, point, one, **options) for point in points]
        found.append(max(-end.fun for end in ends if (offsets(end.x) ** 2).sum(1).min() > GAP**2 - 1e-4))
    return torch.tensor(found)


def timed(work: Callable[[], Solution | Tensor], clock: Callable[[], float] = time.process_time) -> tuple[float, float]:
    """Return the mean value and the seconds."""
    began = clock()
    found = work()
    seconds = clock() - began
    return (found.value if isinstance(found, Solution) else found).mean().item(), seconds


def ruler() -> float:
    return timed(partial(adam, draw(INSTANCES), Loop()))[1]


def show(name: str, work: Callable[[], Solution | Tensor]) -> None:
    """Time the work between two rulers, since a machine's speed drifts."""
    before = ruler()
    value, seconds = timed(work)
    print(f"{name}: {value:.3f} in {2 * seconds / (before + ruler()):.2f} rulers", flush=True)


def rivals() -> None:
    data = draw(INSTANCES)
    show("maximize", partial(ours, data))
    show("maximize with backend=torch", partial(ours, data, backend="torch"))
    show("maximize with backend=reference", partial(ours, data, backend="reference"))
    show("maximize on a function in plain PyTorch", partial(ours, data, by_plain_torch))
    show("maximize on one instance", partial(ours, draw(1)))
    show("maximize with a following precoder", partial(ours, data, follows=True))
    show("The same with effort=quick", partial(ours, data, follows=True, effort="quick"))
    others = draw(INSTANCES // 2, seed=1)
    rate = max((0.03, 0.06, 0.1, 0.2), key=lambda each: adam(others, Loop(rate=each)).mean().item())
    loops = [Loop(starts, steps, rate) for starts, steps in [(16, 200), (32, 100), (32, 200), (64, 100), (64, 200)]]
    for loop in loops:
        show(f"Adam, {loop}", partial(adam, data, loop))
    for loop in loops[2:] if find_spec("jax") else ():
        solve = jax_loop(loop)
        first_call = timed(partial(solve, data))[1]
        show(f"JAX, {loop}", partial(solve, data))
        print(f"  It compiled for {first_call - timed(partial(solve, data))[1]:.1f} s.")
    for starts in (8, 32):
        show(f"SLSQP, {starts} starts", partial(slsqp, data, starts))


def glance() -> None:
    """The presets on flexible precoding, whose precoder has a closed form."""
    generator = torch.Generator().manual_seed(0)
    data = {
        "direction": 2 * torch.rand(INSTANCES, 4, 15, 2, generator=generator) - 1,
        "gain": torch.randn(INSTANCES, 4, 15, dtype=torch.complex64, generator=generator) / math.sqrt(15),
    }
    solve = partial(flexible_precoding.solve, 2.5, data, progress=False)
    fixed = solve(fixed={"tx": list(itertools.product([-0.25, 0.25], repeat=2))}).value.mean().item()
    solve(effort="quick")
    full, seconds = timed(solve)
    for effort in ("glance", "quick"):
        value, own = timed(partial(solve, effort=effort))
        print(f"effort={effort}: {(value - fixed) / (full - fixed):.1%} of the gain in {own / seconds:.3f} of the time")


def threads() -> None:
    def on(count: int) -> None:
        torch.set_num_threads(count)
        ours(draw(1000))

    one, two = medians(partial(on, 1), partial(on, 2), rounds=3)
    torch.set_num_threads(1)
    print(f"On 1000 instances, two threads are {one / two:.2f} times as fast as one")


def growth() -> None:
    few, many = (timed(partial(ours, draw(count)))[1] for count in (1000, 10_000))
    print(f"10,000 instances take {many / few:.1f} times as long as 1000")


def launches() -> None:
    with SimulatedGPU() as gpu:
        counts = gpu.count()
        ours(draw(2), device="cuda")
    print(f"On the simulated GPU: {counts.operations:,} launches and {counts.waits.total():,} waits")


PARTS = {"rivals": rivals, "glance": glance, "threads": threads, "growth": growth, "launches": launches}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parts_chosen = parser.parse_args().only
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    ours(draw(2), follows=True, effort="quick", backend="fused")
    print(f"torch {torch.__version__}, {torch.backends.cpu.get_cpu_capability()}")
    print(f"Loading or compiling our kernels took {SET_UP.seconds:.1f} s. A ruler is {min(ruler(), ruler()):.2f} s.")
    for part in parts_chosen:
        PARTS[part]()
