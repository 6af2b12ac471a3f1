"""The policy beside the solvers and the pointing rule, on drops it never saw: python -m benchmarks.policy."""

import argparse
from dataclasses import replace

from benchmarks.timing import medians
from torch6dma import (
    Design,
    Panel,
    Radio,
    Ring,
    Solver,
    StatisticalCSI,
    System,
    etoile,
    evaluate,
    load_policy,
    optimize,
)
from torch6dma.design import point_at_power
from torch6dma.policy import Policy
from torch6dma.report.statistics import estimate
from torch6dma.report.tables import with_interval

SEED = 202
WARM_STEPS = (25, 50, 75, 100, 150, 200, 250, 300)


def mean_rate(csi: StatisticalCSI, design: Design) -> float:
    return evaluate(csi, design, seed=SEED).sum_rate.mean().item()


def compare(policy: Policy, name: str, csi: StatisticalCSI, panel: Panel | None = None) -> None:
    system = System(panel or Panel())
    designs = (
        None,
        replace(system.home(csi), orientations=point_at_power(csi, system.panel)),
        optimize(csi, system, "paper", seed=SEED),
        policy.design(csi, system.panel),
        optimize(csi, system, seed=SEED),
    )
    fixed, *others = (evaluate(csi, design, system, seed=SEED).sum_rate for design in designs)
    gains = [with_interval(estimate(rates - fixed), "+") for rates in others]
    lead, losses = with_interval(estimate(others[2] - others[1]), "+"), int((others[2] < fixed).sum())
    print("|", " | ".join([name, f"{fixed.mean():.2f}", *gains, lead, f"{losses} of {len(csi)}"]), "|", flush=True)


def warm_start(policy: Policy, name: str, csi: StatisticalCSI) -> None:
    cold, start = mean_rate(csi, optimize(csi, seed=SEED)), policy.design(csi)
    warm = {n: mean_rate(csi, optimize(csi, solver=Solver(iterations=n), start=start, seed=SEED)) for n in WARM_STEPS}
    enough = next((steps for steps, rate in warm.items() if rate >= cold), "none of them")
    print(
        f"{name}: {cold:.2f} after 300 cold steps, {warm[300]:.2f} after 300 warm; warm steps to match: {enough}",
        flush=True,
    )


def main(weights: str | None) -> None:
    policy, uniform = load_policy(weights), Ring().csi(200, seed=SEED)
    pose, system = policy.design(uniform), System()
    solver, forward, fit = medians(
        lambda: optimize(uniform),
        lambda: policy.design(uniform),
        lambda: system.fit(uniform, pose),
        rounds=3,
        least_seconds=1,
    )
    print(
        f"A drop, in a batch of 200: solver {5 * solver:.1f} ms, forward pass {5 * forward:.3f} ms "
        f"({solver / forward:.0f}x), fitting c {5 * fit:.2f} ms"
    )
    single = uniform[:1]
    solver, forward = medians(lambda: optimize(single), lambda: policy.design(single), rounds=3)
    print(
        f"One drop alone: solver {1e3 * solver:.0f} ms, forward pass {1e3 * forward:.1f} ms ({solver / forward:.0f}x)"
    )

    print(
        "| Case | `fpa` | Pointing | Algorithm 1 | Policy | Adaptive | Policy minus Algorithm 1 | Policy under `fpa` |"
    )
    few = uniform[:64]
    compare(policy, "uniform", uniform)
    compare(policy, "dense", Ring("dense").csi(200, seed=SEED))
    compare(policy, "Etoile", etoile().csi())
    compare(policy, "M = K = 20", Ring("uniform", 20, 20).csi(32, seed=SEED))
    compare(policy, "4 × 4 array", few[:32], Panel(4, 4))
    compare(policy, "4λ regions", few, Panel(region_wavelengths=4.0))
    compare(policy, "Rician factor −10 dB", Ring(rician_db=-10.0).csi(64, seed=SEED))
    compare(policy, "uniform, +15 dB", Ring().csi(64, Radio(57.0), SEED))
    for name, csi in (("uniform", few), ("dense", Ring("dense").csi(64, seed=SEED)), ("Etoile", etoile().csi())):
        warm_start(policy, name, csi)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights")
    main(parser.parse_args().weights)
