"""Every search ends alike: on the motors' steps, within the sounding's evidence, and with its shortfalls named."""

import math
import warnings

import pytest
import torch

from torch6dma import (
    Objective,
    Panel,
    Radio,
    Ring,
    Solver,
    Sounding,
    System,
    compare,
    estimate_csi,
    evaluate,
    optimize,
    optimize_shared,
)
from torch6dma.solver import round_to_motors
from torch6dma.solver.journal import journal

RING, SOLVER = Ring("uniform", 3, 4), Solver(iterations=40, scouts=12)
CSI = RING.csi(2)


class LittleTurning(Objective):
    def constraints(self, rates, design, csi):
        return design.orientations.abs().flatten(1) - math.radians(7)


class Impossible(Objective):
    def constraints(self, rates, design, csi):
        return 1 + design.orientations.square().sum((1, 2))[:, None]


def designed(route, system, objective):
    if route in (optimize, optimize_shared):
        return route(CSI, system, SOLVER, objective)
    solver = Solver(iterations=40) if route else SOLVER
    results = compare(RING, system, solver, objective, drops=2, schemes=["6dma"], samples=64, shared_pose=route)
    assert not any(results["6dma"]["violation"])
    return results.designs["6dma"]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("route", [optimize, optimize_shared, False, True])
@pytest.mark.parametrize(("step", "largest"), [(10, 0), (4, 4)])
def test_rounding_keeps_a_constraint(route, step, largest):
    design = designed(route, System(Panel(rotation_step_deg=step)), LittleTurning())
    assert design.orientations.abs().max().rad2deg().item() == pytest.approx(largest, abs=1e-4)
    assert not torch.equal(design.positions, System().home(CSI).positions[: len(design.positions)])


def test_rounding_gives_up_only_as_much_as_a_constraint_needs():
    class Budgeted(Objective):
        def constraints(self, rates, design, csi):
            return design.orientations.abs().sum((1, 2))[:, None] - math.radians(35)

    system = System(Panel(rotation_step_deg=10))
    wanted = optimize(CSI, System(Panel(rotation_deg=10)), SOLVER)
    assert (round_to_motors(CSI, wanted, system).orientations.abs().sum((1, 2)).rad2deg() > 35).all()
    turned = round_to_motors(CSI, wanted, system, Budgeted()).orientations.abs().sum((1, 2)).rad2deg()
    assert 19 < turned.max() < 35


def test_rounding_wins_back_a_minimum_rate():
    coarse = System(Panel(rotation_step_deg=15, position_step_wavelengths=0.4))
    fine = optimize(CSI, solver=SOLVER, objective=Objective("max_min"))
    floor = evaluate(CSI, fine).rates.min().item()
    nearest, kept = (round_to_motors(CSI, fine, coarse, each) for each in (None, Objective(min_rate=floor)))
    assert evaluate(CSI, kept).rates.min() > evaluate(CSI, nearest).rates.min() + 0.02


@pytest.mark.parametrize("search", [optimize, optimize_shared])
def test_an_impossible_constraint_is_named(search):
    with pytest.warns(UserWarning, match="Impossible.constraints is violated in 2 of 2 drops, by up to 1"):
        search(CSI, solver=Solver(iterations=5), objective=Impossible())


def test_a_missed_minimum_rate_is_named():
    with pytest.warns(UserWarning, match="minimum rate is not met for 8 users in 2 of 2 drops"):
        optimize(CSI, solver=Solver(iterations=5, retries=0), objective=Objective(min_rate=50))


def estimate(poses):
    true, sounding = Ring("dense", 2, 2).csi(1, Radio(10)), Sounding(poses=poses, blocks=2)
    plan = sounding.plan(Panel(), aps=2)
    with warnings.catch_warnings(action="ignore"):
        return estimate_csi(
            sounding.simulate(true, System().channels(true), plan, 0), plan.positions, plan.orientations
        )


def test_a_journal_changes_neither_the_design_nor_the_warnings():
    csi = estimate(6)
    with pytest.warns(UserWarning) as outside:
        plain = optimize(csi, solver=SOLVER)
    with journal() as entries, pytest.warns(UserWarning) as inside:
        recorded = optimize(csi, solver=SOLVER)
    said = [str(each.message) for each in outside]
    assert said == [str(each.message) for each in inside]
    assert any("at home" in each for each in said)
    assert any("only 6 poses" in each for each in said)
    assert torch.equal(plain.orientations, recorded.orientations)
    assert entries[0]["steps"] == 40


def test_a_run_warns_of_few_poses_and_its_table_names_the_solver():
    options = {"drops": 1, "schemes": ["fpa", "6dma"], "samples": 64}
    with pytest.warns(UserWarning, match="only 8 poses"):
        text = str(compare(Ring("dense", 2, 1), solver="paper", sounding=Sounding(poses=8), **options))
    assert "Sound 16 or more." in text
    assert "The solver is Algorithm 1 (solver=paper): 100 steps. The paper gives no step sizes" in text


@pytest.mark.parametrize("scheme", ["swarm", "random", "selection"])
def test_a_baseline_tunes_a_users_variables_from_as_many_starts(scheme):
    from tests.compat.record import attenuators

    system, solver = System(channel=attenuators()), Solver(iterations=6, starts=3)
    found = compare(Ring("uniform", 2, 2), system, solver, drops=1, schemes=[scheme], samples=16)
    assert [each["starts"] for each in found[scheme]["searches"] if "starts" in each] == [3]
