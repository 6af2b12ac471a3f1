"""The gain that a design keeps when its statistics come from pilots: python -m benchmarks.sounding.

Every pose is scored on the true channel, with closed-form weights from the truth. The gain is over fixed antennas.
"""

import math
import warnings
from dataclasses import replace
from pathlib import Path

import torch

from torch6dma import (
    Design,
    Panel,
    Ring,
    Sounding,
    StatisticalCSI,
    System,
    estimate_csi,
    etoile,
    evaluate,
    load_site,
    optimize,
)
from torch6dma.receivers.local import local_mmse

CITY, PANEL = Path(__file__).parent / "data" / "san_francisco", Panel()


def random_poses(count: int, aps: int) -> Design:
    shares = 2 * torch.rand(count, aps, PANEL.antennas + 1, 3, dtype=torch.float64) - 1
    return Design(PANEL.home() + PANEL.reach() * shares[:, :, 1:], PANEL.limits() * shares[:, :, 0])


def best_sounded(channels: torch.Tensor, plan: Design) -> Design:
    """Each AP keeps the pose whose own samples add most to what the others get on average."""
    taken = (channels.conj() * local_mmse(channels)).real.sum(4).mean(2)
    sinr = taken / (1 - taken)
    mean = sinr.mean(1, keepdim=True)
    best = (mean.sum(2, keepdim=True) - mean + sinr).log1p().sum(3).argmax(1)
    return plan.map(lambda values: values[best, torch.arange(best.shape[1])].float())


def rate(csi: StatisticalCSI, design: Design | None) -> float:
    return evaluate(csi, design and Design(design.positions, design.orientations)).sum_rate.mean().item()


def report(name: str, csi: StatisticalCSI) -> None:
    fixed, known, aps = rate(csi, None), rate(csi, optimize(csi)), csi.power.shape[1]
    print(f"{name}: fixed antennas {fixed:.2f}, from the truth {known:.2f}")

    def kept(label: str, plan: Design, phase_deg: float = 0.0) -> torch.Tensor:
        channels = Sounding().simulate(csi, System().channels(csi), plan, 0)
        errors = torch.exp(1j * math.radians(phase_deg) * torch.randn(len(csi), 1, 1, aps, PANEL.antennas, 1))
        estimate = estimate_csi(channels * errors, plan.positions, plan.orientations)
        design, fit = optimize(estimate), estimate.known.held_out_fit
        # The antennas' phase errors stay, but no receiver's rate depends on them.
        true, promised = rate(csi, design), rate(estimate, replace(design, origin=None))
        assert fit is not None
        cells = f"keeps {(true - fixed) / (known - fixed):.0%}, promises {promised / true - 1:+.1%}"
        print(f"  {label}: {cells}, median fit {fit.nanmedian():.2f}", flush=True)
        return channels

    channels = kept("16 random poses", plan := random_poses(16, aps))
    print(f"  The best of those poses: keeps {(rate(csi, best_sounded(channels, plan)) - fixed) / (known - fixed):.0%}")
    kept("16 planned poses", Sounding(16).plan(PANEL, aps))
    kept("4 random poses", random_poses(4, aps))
    kept("4 planned poses", Sounding(4).plan(PANEL, aps))
    for degrees in (10, 20, 40):
        kept(f"16 planned poses, phase errors of {degrees}°", Sounding(16).plan(PANEL, aps), degrees)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    report("Etoile", etoile().csi())
    report("San Francisco", load_site(*(CITY / f"{table}.csv" for table in ("aps", "paths", "users"))).csi())
    report("Uniform ring", Ring().csi(12))
