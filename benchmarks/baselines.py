"""Our solver beside the baselines, at equal samples and at equal time: python -m benchmarks.baselines."""

import time
from dataclasses import replace

from torch import Tensor

from torch6dma import Objective, Ring, Solver, System, etoile, evaluate, load_policy, optimize
from torch6dma.design import Brief, Design
from torch6dma.design.schemes import SCHEMES
from torch6dma.report.statistics import estimate
from torch6dma.report.tables import with_interval
from torch6dma.scenarios import Scenario

SEED, RING_DROPS = 202, 32
SEARCHES = ("selection", "random", "swarm", "alternating", "6dma")


class Bench:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.policy = scenario, load_policy()
        self.recorded = None if scenario.drops is None else len(scenario.drops)
        self.csi = scenario.csi(self.recorded or RING_DROPS, seed=SEED)
        self.fixed = evaluate(self.csi, seed=SEED).sum_rate

    def gain(self, design: Design) -> str:
        rates: Tensor = evaluate(self.csi, design, seed=SEED).sum_rate
        return with_interval(estimate(rates - self.fixed), "+")

    def run(self, name: str, iterations: int = Solver.iterations) -> tuple[Design, float]:
        """Return a scheme's design, and its seconds a drop."""
        scheme = SCHEMES[name]
        brief = Brief(
            self.csi,
            scheme.system(System()),
            Solver(iterations=iterations),
            Objective(),
            SEED,
            self.policy.design,
            drops=lambda numbers: self.scenario.csi(numbers, seed=SEED),
            recorded=self.recorded,
            weighed=self.policy.weighed,
        )
        start = time.perf_counter()
        return scheme.design(brief), (time.perf_counter() - start) / len(self.csi)

    def show(self, label: str, name: str, iterations: int = Solver.iterations) -> float:
        self.run(name, 1)  # loads the kernels
        design, seconds = self.run(name, iterations)
        scheme, solver = SCHEMES[name], Solver(iterations=iterations)
        samples = scheme.samples_used(scheme.system(System()), solver, Objective(), self.recorded)
        print(f"  {label}: {self.gain(design)}, {samples:,} samples, {1e3 * seconds:.1f} ms a drop", flush=True)
        return seconds

    def report(self) -> None:
        print(f"  fpa with solver-tuned weights: {self.gain(optimize(self.csi, move=False, turn=False, seed=SEED))}")
        print(f"  6dma with closed-form weights: {self.gain(replace(self.run('6dma')[0], weights=None))}")
        times = {name: self.show(name, name) for name in ("compact", "best_fixed", "policy", *SEARCHES)}
        allowed = max(times[name] for name in SEARCHES)
        for name in SEARCHES:
            steps = round(Solver.iterations * allowed / times[name])
            for _ in range(2):  # Time is not quite proportional to the budget.
                steps = round(steps * allowed / self.run(name, steps)[1])
            self.show(f"{name} at equal time", name, steps)


if __name__ == "__main__":
    for title, scenario in (("uniform", Ring()), ("dense", Ring("dense")), ("Etoile", etoile())):
        print(f"{title}: gains over fpa")
        Bench(scenario).report()
