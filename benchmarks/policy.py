"""The policy beside the default solver, on drops that it never saw: python -m benchmarks.policy."""

import argparse
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.timing import medians
from torch6dma import (
    Design,
    Panel,
    Radio,
    Ring,
    Solver,
    StatisticalCSI,
    System,
    Uncertainty,
    etoile,
    evaluate,
    load_policy,
    load_site,
    optimize,
)
from torch6dma.comparison.statistics import estimate
from torch6dma.policy import Policy
from torch6dma.report.tables import with_interval

SEED = 0  # as in the command
WARM_STEPS = (0, 25, 50, 100, 200, 300)
HILLS = Path(__file__).parent / "data" / "san_francisco"


def compare(policy: Policy, name: str, csi: StatisticalCSI, system: System | None = None) -> None:
    system = system or System()
    pose = policy.design(csi, system)
    untrained = untrained_twin(policy)
    designs = {
        "solver": optimize(csi, system, seed=SEED),
        "policy": policy.weighed(csi, pose, system, SEED),
        "pose": pose,
        "untrained": untrained.weighed(csi, untrained.design(csi, system), system, SEED),
    }

    def sum_rates(design: Design | None) -> Tensor:
        result = evaluate(csi, design, system, seed=SEED)
        return getattr(result, "uncertain_rates", result.rates).sum(1)

    fixed = sum_rates(None)
    gains = {key: sum_rates(design) - fixed for key, design in designs.items()}
    cells = [name, str(len(csi))]
    cells += [with_interval(estimate(gains[key]), "+") for key in ("solver", "policy")]
    cells += [f"{gains[key].mean() / gains['solver'].mean():.0%}" for key in ("policy", "pose", "untrained")]
    cells.append(str(int((gains["policy"] < 0).sum())))
    print("|", " | ".join(cells), "|", flush=True)


def untrained_twin(policy: Policy) -> Policy:
    """Return the same network as it was before any training. It takes the same steps on the approximate rate."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(SEED)
        return type(policy)(policy.architecture)


def warm_start(policy: Policy, name: str, csi: StatisticalCSI) -> None:
    def mean_rate(steps: int, start: Design | None) -> float:
        design = optimize(csi, solver=Solver(iterations=steps, scouts=0), start=start, seed=SEED)
        return evaluate(csi, design, seed=SEED).sum_rate.mean().item()

    cold, warm = mean_rate(300, None), {steps: mean_rate(steps, policy.design(csi)) for steps in WARM_STEPS}
    enough = next((steps for steps, rate in warm.items() if rate >= cold), "none of them")
    print(f"{name}, no scouts: {cold:.2f} after 300 cold steps, {warm[300]:.2f} after 300 warm; to match: {enough}")


def speed(policy: Policy, name: str, csi: StatisticalCSI) -> None:
    pose, system = policy.design(csi), System()
    calls = lambda: optimize(csi), lambda: policy.design(csi), lambda: policy.weighed(csi, pose, system)
    solver, posing, weighing = (1e3 * seconds / len(csi) for seconds in medians(*calls, rounds=3, least_seconds=0.5))
    print(f"{name}, a drop: solver {solver:.1f} ms, pose {posing:.3f} ms ({solver / posing:.0f}x), c {weighing:.2f} ms")


def main(weights: str | None) -> None:
    policy, uniform, dense = load_policy(weights), Ring().csi(32, seed=SEED), Ring("dense").csi(32, seed=SEED)
    city, hills = etoile().csi(), load_site(*(HILLS / f"{name}.csv" for name in ("aps", "paths", "users"))).csi()
    print("| Case | Drops | Solver | Policy | Share | With closed-form c | Untrained | Drops under `fpa` |")
    few, mixed = uniform, {"AP1": {"rows": 1}, "AP2": {"fixed": True}, "AP3": {"pattern": "tr38901"}}
    for name, csi in {"Uniform": uniform, "Dense": dense, "Etoile": city, "San Francisco": hills}.items():
        compare(policy, name, csi)
    compare(policy, "Uniform, M = K = 20", Ring("uniform", 20, 20).csi(16, seed=SEED))
    compare(policy, "Uniform, 4 × 4 array", few[:16], System(Panel(4, 4)))
    compare(policy, "Uniform, Rician factor −10 dB", Ring(rician_db=-10.0).csi(32, seed=SEED))
    compare(policy, "Uniform, +15 dB", Ring().csi(32, Radio(57.0), SEED))
    compare(policy, "Uniform, ±180°", few, System(Panel(rotation_deg=180.0)))
    for name, system in {
        "±180°": System(Panel(rotation_deg=180.0)),
        "shared region": System(Panel(region="shared")),
        "`tr38901`": System(Panel(pattern="tr38901")),
        "vertical elements": System(Panel(polarization="vertical")),
        "a walk of 3 m": System(robust=Uncertainty(walk_m=3.0)),
        "three unlike panels": System(Panel(per_ap=mixed)),
    }.items():
        compare(policy, f"Etoile, {name}", city, system)
    for name, csi in (("uniform", few), ("dense", dense), ("Etoile", city)):
        warm_start(policy, name, csi)
    for name, csi in (("32 ring drops", few), ("One", uniform[:1])):
        speed(policy, name, csi)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weights")
    main(parser.parse_args().weights)
