import math
from dataclasses import replace

import pytest
import torch

from torch6dma import (
    InputError,
    Objective,
    Panel,
    Pilots,
    Radio,
    Ring,
    Solver,
    System,
    compare,
    etoile,
    evaluate,
    optimize,
    optimize_shared,
)
from torch6dma.channel import Fading, Stream
from torch6dma.receivers import LSFD, Centralized, MaximumRatio, Serial
from torch6dma.solver import point_at_power, round_to_motors
from torch6dma.solver.optimization import samples_used
from torch6dma.solver.problem import Problem

SMALL = Ring("uniform", 4, 4, 3).csi(4, Radio(48.0))
CROWDED = Ring("uniform", 3, 8, 3).csi(4, Radio(60.0))


def mean_rate(csi, design=None, system=None):
    return evaluate(csi, design, system, samples=512).sum_rate.mean().item()


def inside(design, panel):
    offsets = (design.positions.double() - panel.home()).abs()
    return (offsets <= panel.reach() + 1e-12).all() and (design.orientations.double().abs() <= panel.limits()).all()


def test_paper_solver_is_algorithm_1():
    csi, system = SMALL.to(dtype=torch.float64), System()
    design, averages = system.fit(csi, system.home(csi)), [0, 0, 0]
    torch.testing.assert_close(design.weights.abs().square().mean((1, 2)), torch.ones(4, 4).double())
    boxes = (system.panel.position_bounds(csi.power), (-math.pi / 6, math.pi / 6), None)
    for s in range(12):
        variables = [x.detach().requires_grad_() for x in (design.positions, design.orientations, design.weights)]
        rate = system.rates(csi, type(design)(*variables), Fading.of(csi.drops, 0, Stream.TRAINING, 1, s)).sum()
        rho, gamma = (1 + s) ** -0.9, 15 / (15 + s)
        averages = [
            (1 - rho) * f + rho * g for f, g in zip(averages, torch.autograd.grad(rate, variables), strict=True)
        ]
        targets = [x + lr * f for x, f, lr in zip(variables, averages, (0.1, 0.03, 0.03), strict=True)]
        targets = [t if box is None else t.clamp(*box) for t, box in zip(targets, boxes, strict=True)]
        design = type(design)(*((1 - gamma) * x + gamma * t for x, t in zip(variables, targets, strict=True)))
    torch.testing.assert_close(vars(optimize(csi, solver=Solver.preset("paper", iterations=12))), vars(design))


@pytest.mark.parametrize(
    ("layout", "levels", "error"), [("uniform", (20.7, 22.5, 22.8), 1.0), ("dense", (13.7, 14.4, 15.3), 0.3)]
)
def test_levels_of_a_separate_implementation(layout, levels, error):
    csi = Ring(layout).csi(128)
    found = (
        mean_rate(csi),
        mean_rate(csi, optimize(csi, solver="paper")),
        mean_rate(csi, system=System(receiver=Centralized())),
    )
    assert found == pytest.approx(levels, abs=error)
    assert found[1] - found[0] == pytest.approx(levels[1] - levels[0], abs=error / 3)


def test_etoile():
    csi = etoile().csi()
    assert mean_rate(csi) == pytest.approx(68.8, abs=0.3)
    assert mean_rate(csi, system=System(receiver=Centralized())) == pytest.approx(121.3, abs=0.3)
    design = optimize(csi)
    assert mean_rate(csi, design) > 83
    assert inside(design, Panel())


def test_sample_budgets():
    yardstick = 1000 * 32
    assert samples_used(Solver(scouts=0)) <= yardstick / 5
    assert samples_used(Solver()) <= yardstick / 2
    assert samples_used(Solver.preset("thorough")) <= 3 * yardstick


@pytest.mark.parametrize("solver", [Solver(iterations=40), Solver(iterations=40, starts=3)])
def test_drops_do_not_influence_each_other(solver, backend):
    csi, system = SMALL.to(dtype=torch.float64), System(backend=backend)
    torch.testing.assert_close(
        optimize(csi[2:3], system, solver).positions[0], optimize(csi, system, solver).positions[2]
    )


def test_the_seed_fixes_the_design():
    first, again, other = (optimize(SMALL, solver=Solver(iterations=20), seed=seed).positions for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_never_worse_than_the_start():
    start, wild = optimize(SMALL), Solver(iterations=3, position_step=50, orientation_step=50, weight_step=50)
    problem = Problem(SMALL, System(), Objective())
    assert (problem.score(optimize(SMALL, solver=wild, start=start), 192) >= problem.score(start, 192)).all()
    assert (
        problem.score(optimize(SMALL, solver=replace(wild, safeguard=False), start=start), 192)
        < problem.score(start, 192)
    ).all()


def test_every_start_takes_the_stated_steps():
    seen = []
    optimize(SMALL, solver=Solver(iterations=29, starts=5), observer=lambda step, _: seen.append(step))
    assert seen == list(range(30))


@pytest.mark.parametrize("starts", [1, 4])
def test_a_fixed_part_stays_fixed(starts):
    home, solver = System().home(SMALL), Solver(iterations=20, starts=starts)
    moved, turned = optimize(SMALL, solver=solver, turn=False), optimize(SMALL, solver=solver, move=False)
    assert not moved.orientations.any()
    assert torch.equal(turned.positions, home.positions)
    assert min(mean_rate(SMALL, moved), mean_rate(SMALL, turned)) > mean_rate(SMALL)


@pytest.mark.parametrize(
    "system",
    [
        *(System(receiver=receiver) for receiver in (Serial(), LSFD(), MaximumRatio(), Centralized())),
        System(pilots=Pilots(3)),
        System(Panel(3, 1, 2.0, 1.5, [0.0, 10.0, 45.0], "tr38901")),
        System(Panel(pattern=lambda u: 1 + u[..., 1])),
    ],
)
def test_movement_helps_every_system(system):
    design = optimize(SMALL, system, Solver(iterations=45))
    assert mean_rate(SMALL, design, system) > 1.02 * mean_rate(SMALL, None, system)
    assert inside(design, system.panel)


@pytest.mark.parametrize("name", ["Adam", "SGD", "RMSprop"])
def test_torch_optimizers_are_projected(name):
    design = optimize(
        SMALL, solver=Solver(iterations=40, optimizer=name, position_step=0.5, safeguard=False, weight_step=0.01)
    )
    assert inside(design, Panel())
    assert mean_rate(SMALL, design) > mean_rate(SMALL)


def test_objectives_move_rate_to_the_users_they_favour():
    def rates(**settings):
        return evaluate(CROWDED, optimize(CROWDED, solver=Solver(scouts=0), objective=Objective(**settings))).rates

    plain, fair, weighted = rates(), rates(kind="proportional_fair"), rates(weights=[10] + [1] * 7)
    assert fair.log().sum() > plain.log().sum()
    assert fair.sum() < plain.sum()
    assert (weighted[:, 0] > plain[:, 0]).all()


@pytest.mark.parametrize("constraints", ["multipliers", "surrogates"])
def test_minimum_rate_is_met_where_the_sum_rate_design_misses_it(constraints):
    csi = Ring("uniform", 3, 8, 3).csi([2, 2], Radio(60.0))
    csi.power[1, :, 0] = 0  # a user without a path must not hold the others back
    floor = 1.2 * evaluate(csi, optimize(csi)).rates[0].min().item()
    rates = evaluate(
        csi, optimize(csi, solver=Solver(constraints=constraints), objective=Objective(min_rate=floor))
    ).rates
    assert rates[0].min() > floor
    assert rates[1, 1:].min() > floor


def test_a_minimum_out_of_reach_raises_the_lowest_rate_and_retries_raise_it_further():
    def lowest(retries):
        design = optimize(CROWDED, solver=Solver(retries=retries), objective=Objective(min_rate=5))
        return evaluate(CROWDED, design).rates.amin(-1)

    once, again = lowest(0), lowest(4)
    assert (once > evaluate(CROWDED, optimize(CROWDED)).rates.amin(-1)).all()
    assert again.mean() > once.mean()
    assert (again > once - 0.1).all()


def test_only_the_adaptive_solver_keeps_c_diagonal():
    def off_diagonal(solver, system=None):
        return (optimize(SMALL, system, replace(solver, iterations=5)).weights * (1 - torch.eye(4))).abs().max()

    assert off_diagonal(Solver()) == 0
    assert off_diagonal(Solver.preset("paper")) > 0
    assert off_diagonal(Solver(), System(pilots=Pilots(2))) > 0


def test_power_control_helps_an_interference_limited_receiver():
    csi, system = Ring("dense", 2, 6).csi(3, Radio(70.0)), System(receiver=MaximumRatio(), power_range_db=20)
    design = optimize(csi, system, Solver(iterations=60), move=False, turn=False)
    assert -20 <= design.power_db.min() < -10
    assert design.power_db.max() <= 0
    assert mean_rate(csi, design, system) > 1.1 * mean_rate(csi, None, system)


def test_a_shared_pose_helps_drops_it_was_not_fitted_to():
    ring = Ring("dense", 4, 6, 2)
    pose = optimize_shared([ring.csi(range(8)), ring.csi(range(8, 16))], solver=Solver(iterations=60))
    unseen = ring.csi(range(16, 32))
    assert pose.positions.shape == (1, 4, 6, 3)
    assert mean_rate(unseen, pose) > 1.03 * mean_rate(unseen)


def test_rounding_lands_on_motor_steps_inside_the_bounds():
    system = System(Panel(position_step_wavelengths=0.3, rotation_step_deg=8.0))
    design = round_to_motors(SMALL, optimize(SMALL, solver=Solver(iterations=40)), system)
    assert set((design.positions - system.panel.home()).round(decimals=5).unique().tolist()) == {-0.3, 0, 0.3}
    assert set(design.orientations.rad2deg().round(decimals=3).unique().tolist()) <= set(range(-24, 25, 8))


def test_pointing_rule_turns_the_boresight_to_a_single_path():
    csi = Ring("uniform", 3, 1, 1).csi(2)
    panel = Panel(rotation_deg=90.0)
    from torch6dma.channel import rotation_matrix

    torch.testing.assert_close(rotation_matrix(point_at_power(csi, panel))[..., 1], csi.directions[:, :, 0, 0])


def test_panel_numbering_and_overlap():
    assert Panel().home()[[0, 1, 5]].tolist() == [[-5, 0, -2.5], [0, 0, -2.5], [5, 0, 2.5]]
    assert Panel(region_wavelengths=4.5).moves
    with pytest.raises(InputError, match="closer than λ/2"):
        Panel(region_wavelengths=4.51)


class LeastPower(Objective):
    unit = 1.0

    def value(self, rates, design, csi):
        return -self.unit * (10 ** (design.power_db / 10)).sum(1)


@pytest.mark.parametrize("unit", [1e-6, 1e4])
def test_the_least_power_for_a_minimum_rate_is_that_of_a_bisection(unit, monkeypatch):
    """One user and one fixed antenna, whose rate rises with its power."""
    monkeypatch.setattr(LeastPower, "unit", unit)
    csi, system = Ring("dense", 1, 1).csi(4, Radio(70)), System(Panel(1, 1, fixed=True), power_range_db=60)
    found = optimize(csi, system, objective=LeastPower(min_rate=1)).power_db
    low, high = torch.full_like(found, -60), torch.zeros_like(found)
    for _ in range(12):
        enough = evaluate(csi, replace(system.home(csi), power_db=(low + high) / 2)).rates > 1
        low, high = torch.where(enough, low, (low + high) / 2), torch.where(enough, (low + high) / 2, high)
    assert high.max() < -5
    assert ((high - 0.2 < found) & (found < high + 1)).all()


def test_the_default_saves_as_much_power_as_the_surrogates():
    csi, system, objective = Ring("dense", 4, 4).csi(2), System(power_range_db=40), LeastPower(min_rate=0.2)
    ours, theirs = (optimize(csi, system, Solver(constraints=way), objective) for way in ("multipliers", "surrogates"))
    assert evaluate(csi, ours).rates.min() > 0.97 * 0.2
    assert (objective.value(None, ours, csi) > 1.2 * objective.value(None, theirs, csi)).all()


def test_a_search_says_when_it_returns_its_start():
    class Still(Objective):
        def value(self, rates, design, csi):
            return rates.sum(-1) - 1e6 * design.orientations.square().sum((1, 2))

    ring, solver = Ring("dense", 2, 2), Solver(iterations=3, orientation_step=1.0)
    with pytest.warns(UserWarning, match="in 2 of 2 drops, and returns the start"):
        optimize(ring.csi(2), solver=solver, objective=Still())
    with pytest.warns(UserWarning, match="returns the start"):
        results = compare(ring, solver=solver, objective=Still(), drops=2, schemes=["6dma"], samples=8)
    assert "6dma: the search found nothing better in 2 of 2 drops, and returns its start" in str(results)
