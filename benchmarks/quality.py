"""Each solver's share of projected Adam's gain: python -m benchmarks.quality."""

import argparse
import itertools
from dataclasses import replace

import torch

from torch6dma import Radio, Ring, Solver, StatisticalCSI, etoile, evaluate, optimize
from torch6dma.solver.budget import samples_used

SOLVERS = ("adam", "paper", "adaptive", "thorough")


def drops(scenario: str, offset_db: float, count: int, seed: int) -> StatisticalCSI:
    radio = Radio(Radio().tx_power_dbm + offset_db)
    if scenario != "etoile":
        return Ring(scenario).csi(count, radio, seed)
    # Local optima vary with the fading, so each of the six drops is solved twice with different fading.
    return replace(etoile().csi([*range(6)] * 2, radio), drops=torch.arange(12))


def main(count: int, seed: int) -> None:
    print("Samples a drop:", {name: samples_used(Solver.preset(name)) for name in SOLVERS})
    print("| Scenario | Budget | `paper` | `adaptive` | `thorough` |")
    for scenario, offset in itertools.product(("uniform", "dense", "etoile"), (-15, 0, 15)):
        csi = drops(scenario, offset, count, seed)
        designs = (None, *(optimize(csi, solver=name, seed=seed) for name in SOLVERS))
        fixed, adam, *others = (evaluate(csi, each, seed=seed, samples=4096).sum_rate.mean() for each in designs)
        shares = (f"{(rate - fixed) / (adam - fixed):.0%}" for rate in others)
        print("|", " | ".join([scenario, f"{offset:+} dB", *shares]), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--drops", type=int, default=32)
    parser.add_argument("--seed", type=int, default=101)
    main(*vars(parser.parse_args()).values())
