"""The value and the time of each example in the gallery: python -m benchmarks.gallery.

To compare two versions, run it in a checkout of each, one after the other.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from examples.papers import (
    cell_free_ports,
    flexible_precoding,
    flexible_wmmse,
    least_power,
    max_min,
    mimo_capacity,
    pinching_antennas,
    rotatable_sensing,
    secrecy,
    sensing_bound,
    surfaces,
    two_timescale,
)
from torch6dma.problems import Solution

ROWS: dict[str, Callable[[], Solution | Tensor]] = {
    "two_timescale": partial(two_timescale.solve, 30),
    "flexible_wmmse": partial(flexible_wmmse.solve, 5),
    "flexible_wmmse_following": partial(flexible_wmmse.solve, 5, follows=True),
    "flexible_precoding": partial(flexible_precoding.solve, 2.5),
    "secrecy": partial(secrecy.solve, 10),
    "cell_free_ports": lambda: cell_free_ports.solve(cell_free_ports.draw(120, 16)),
    "pinching_antennas": partial(pinching_antennas.solve, 110),
    "mimo_capacity": partial(mimo_capacity.solve, movable=True),
    "surfaces": partial(surfaces.solve, -5),
    "rotatable_sensing": partial(rotatable_sensing.solve, 15),
    "sensing_bound": partial(sensing_bound.solve, 10),
    "max_min": partial(max_min.solve, 20),
    "least_power": partial(least_power.solve, 20),
}


def measure(name: str) -> None:
    began = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ROWS[name]()
    seconds = time.process_time() - began
    values = found.value if isinstance(found, Solution) else found
    print(f"{name}: {values.mean():.6g} in {seconds:.1f} CPU seconds", flush=True)
    for warning in caught:
        print(f"  {warning.message}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS))
    torch.set_num_threads(1)
    print(f"torch {torch.__version__}, one thread, {torch.backends.cpu.get_cpu_capability()}")
    secrecy.solve(10, effort="quick", progress=False)  # PyTorch loads much on first use.
    for row in parser.parse_args().only:
        measure(row)
