"""Each AP finds its own start."""

from dataclasses import dataclass, replace

import pytest
import torch
from torch.nn.functional import normalize

from torch6dma import (
    Channel,
    Objective,
    Panel,
    Radio,
    Ring,
    Solver,
    StatisticalCSI,
    System,
    compare,
    etoile,
    evaluate,
    optimize,
)
from torch6dma.channel import Ensemble
from torch6dma.channel.ensemble import sample_count
from torch6dma.solver.optimization import samples_used
from torch6dma.solver.problem import Problem

QUICK = Solver(iterations=60, scouts=48)


def behind_the_panel():
    """Two APs hear one user each, strongly from behind and weakly from ahead, so home is a local optimum."""
    directions = normalize(torch.tensor([[0.0, 1.0, 0.0], [0.3, -1.0, 0.0]]), dim=-1).expand(1, 2, 2, 2, 3)
    power = torch.eye(2)[None, :, :, None] * torch.tensor([1.0, 100.0])
    return StatisticalCSI(directions.clone(), power, torch.arange(1))


def test_every_ap_leaves_a_local_optimum_for_the_known_best():
    csi, system = behind_the_panel(), System(Panel(1, 1, rotation_deg=180.0))
    alone, scouted = (evaluate(csi, optimize(csi, system, replace(QUICK, scouts=n))).rates[0] for n in (0, 48))
    fading = -(torch.arange(0.5, 1e5) / 1e5).log()
    ahead, behind = ((1 + gain * 16 / torch.pi * fading).log2().mean().item() for gain in (1, 100))
    assert alone.tolist() == pytest.approx([ahead] * 2, rel=0.05)
    assert scouted.tolist() == pytest.approx([behind] * 2, rel=0.02)


def test_the_default_comes_near_the_best_known_rate_on_etoile():
    csi = etoile().csi()
    assert evaluate(csi, optimize(csi)).sum_rate.mean() > 89.7


@dataclass(frozen=True)
class Mirrored(Channel):
    def response(self, csi, design, panel):
        return super().response(csi, replace(design, orientations=-design.orientations), panel)


@dataclass(frozen=True)
class Stiff(Objective):
    def value(self, rates, design, csi):
        return rates.sum(-1) - 50 * (design.orientations[:, 0] - torch.zeros(1, 3)).square().sum(-1).view(1)


def test_scouts_use_a_subclass_of_the_channel_and_of_the_objective():
    """Turning costs the first AP more than it brings. The objective cannot take a batch of another size."""
    csi, system = behind_the_panel(), System(Panel(1, 1, rotation_deg=180.0), channel=Mirrored())
    design = optimize(csi, system, QUICK, Stiff())
    rates = evaluate(csi, design).rates[0]
    assert design.orientations[0, 0].norm() < 0.05
    assert rates[0] < 3 < 8 < rates[1]


def test_a_drop_gets_the_same_design_alone():
    csi = Ring("uniform", 3, 4).csi(3)
    together, alone = optimize(csi, solver=QUICK), optimize(csi[1:2], solver=QUICK)
    torch.testing.assert_close(together[1].positions, alone.positions)
    torch.testing.assert_close(together[1].orientations, alone.orientations)


@pytest.mark.parametrize("held", [{"turn": False}, {"solver": replace(QUICK, orientation_step=0.0)}])
def test_scouts_leave_alone_what_is_held(held):
    csi = Ring("uniform", 2, 3).csi(1)
    design = optimize(csi, **{"solver": QUICK, **held})
    assert not design.orientations.any()
    assert (design.positions != System().home(csi).positions).any()


def test_the_count_of_samples_is_what_was_drawn(monkeypatch):
    drawn, sample = [], Ensemble.sample

    def counting(self, fading, *rest):
        drawn.append(len(self.response) * sample_count(fading))
        return sample(self, fading, *rest)

    monkeypatch.setattr(Ensemble, "sample", counting)
    optimize(Ring("uniform", 2, 2).csi(1), System(Panel(1, 2), backend="torch"), QUICK)
    assert sum(drawn) == samples_used(QUICK) > samples_used(replace(QUICK, scouts=0))


@pytest.mark.parametrize(
    ("solver", "axis"),
    [
        (QUICK, [0, 84, 144]),
        (replace(QUICK, scouts=0), [0, 30, 60]),
        (replace(QUICK, scouts=0, starts=2), [0, 40, 80]),
    ],
)
def test_the_curve_starts_at_home_and_counts_the_work_on_starts(solver, axis):
    """48 scouts take 48 + 4 × (2 + 4) + 4 steps' samples, and their fit takes 8."""
    results = compare(Ring("uniform", 2, 3), solver=solver, drops=2, schemes=["fpa", "6dma"], curve_points=2)
    curve = results["6dma"].entry["curve"]
    assert curve["iteration"] == axis
    assert curve["mean"][0] == pytest.approx(results["fpa"].mean)


@pytest.mark.parametrize("receiver", ["local", "centralized"])
def test_a_shared_region_counts_its_search_in_the_squares(receiver):
    def last_step(region):
        steps, system = [], System(Panel(1, 2, region=region), receiver)
        optimize(Ring("uniform", 2, 2).csi(1), system, QUICK, observer=lambda step, run: steps.append(step + run.aside))
        return steps[-1]

    assert last_step("shared") == 2 * last_step("squares")


def test_a_receiver_that_joins_the_aps_is_never_worse_for_scouts():
    csi, system = Ring("uniform", 3, 4).csi(8, Radio(70.0)), System(receiver="centralized")
    problem = Problem(csi, system, Objective())
    without, scouted = (problem.score(optimize(csi, system, replace(QUICK, scouts=n)), 192) for n in (0, 48))
    assert (scouted >= without).all()
    assert (scouted > without).any()
