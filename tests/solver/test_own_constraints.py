"""`Objective.constraints`, a minimum rate for each user, and max–min fairness."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from examples import sensing_constraint
from torch6dma import InputError, Objective, Panel, Radio, Ring, Solver, System, Variable, compare, evaluate, optimize

RING, SOLVER = Ring("uniform", 3, 3), Solver(iterations=150, scouts=12)
CSI = RING.csi(2)


@dataclass(frozen=True)
class LittleTurning(Objective):
    unit: float = 1.0

    def constraints(self, rates, design, csi):
        return self.unit * (design.orientations.square().sum((1, 2))[:, None] - 0.05)


@dataclass(frozen=True)
class InADisc(Objective):
    """The optimum of 3x + 4y in the unit disc is (0.6, 0.8). The start lies outside."""

    unit: float = 1.0

    def variables(self, csi, panel):
        return {"point": Variable(csi.power.new_full((len(csi), 2), -2.0))}

    def value(self, rates, design, csi):
        return (design.extra["point"] @ rates.new_tensor([3.0, 4.0])) / self.unit

    def constraints(self, rates, design, csi):
        return self.unit * (design.extra["point"].square().sum(1, keepdim=True) - 1)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_known_optimum_is_reached_from_outside(unit):
    point = optimize(CSI, System(Panel(fixed=True)), Solver(), InADisc(unit=unit)).extra["point"]
    assert (point.norm(dim=1) <= 1).all()
    torch.testing.assert_close(point, torch.tensor([[0.6, 0.8]] * 2), atol=0.02, rtol=0)


@pytest.mark.parametrize("unit", [1e-12, 1e6])
def test_a_cap_is_met_and_used_in_any_unit(unit, backend):
    design = optimize(CSI, System(backend=backend), SOLVER, LittleTurning(unit=unit))
    used = design.orientations.square().sum((1, 2))
    assert ((used > 0.045) & (used <= 0.05)).all()
    unturned = optimize(CSI, System(backend=backend), SOLVER, turn=False)
    assert (evaluate(CSI, design).sum_rate > evaluate(CSI, unturned).sum_rate).all()


def test_a_shared_pose_meets_the_cap():
    results = compare(RING, None, SOLVER, LittleTurning(), drops=4, schemes=["fpa", "6dma"], shared_pose=True)
    assert 0.045 < results.designs["6dma"].orientations[0].square().sum() <= 0.05
    assert "6dma: every constraint is met" in str(results)


def test_a_floor_as_a_constraint_and_as_each_users_minimum_agree():
    csi, system = Ring("dense", 2, 4).csi(1, Radio(tx_power_dbm=65)), System(Panel(1, 2, fixed=True), power_range_db=30)

    def rates(objective):
        return evaluate(csi, optimize(csi, system, Solver(), objective)).rates[0]

    free = rates(Objective())
    weakest = int(free.argmin())
    floor = free[weakest].item() + 0.5

    class Floor(Objective):
        def constraints(self, rates, design, csi):
            return floor - rates[:, weakest, None]

    own, listed = rates(Floor()), rates(Objective(min_rate=floor * torch.eye(4)[weakest]))
    assert floor <= min(own[weakest], listed[weakest]) <= max(own[weakest], listed[weakest]) < floor + 0.4
    assert own.sum().item() == pytest.approx(listed.sum().item(), rel=0.05)


def test_what_cannot_be_met_is_reported():
    class Impossible(Objective):
        def constraints(self, rates, design, csi):
            return 100 - rates

    with pytest.warns(UserWarning, match=r"Impossible\.constraints is violated in 2 of 2 drops"):
        optimize(CSI, None, Solver(iterations=5), Impossible())
    results = compare(RING, None, Solver(iterations=5), Impossible(), drops=2, schemes=["fpa", "swarm"])
    assert results["fpa"]["violation"] == pytest.approx(100 - np.min(results["fpa"]["user_rates"], 1), rel=1e-5)
    assert "swarm: a constraint is violated in 2 of 2 drops" in str(results)


def test_users_under_their_own_minimum_are_named():
    results = compare(RING, objective=Objective(min_rate=[0, 90, 0]), drops=1, schemes=["fpa"])
    assert [each["user"] for each in results["fpa"]["under_min_rate"]] == ["UE2"]
    with pytest.raises(InputError, match=r"objective\.min_rate has 2 entries"):
        compare(RING, objective=Objective(min_rate=[1, 1]))


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda rates, design: rates.sum(-1), r"returned torch.float32 \[2\], expected real \[2, any\]"),
        (lambda rates, design: rates * torch.nan, "is NaN or infinite at the start"),
        (lambda rates, design: design.orientations[:, 0].abs().sqrt(), "The gradient of Faulty.constraints is NaN"),
    ],
)
def test_faulty_constraints_are_named(result, message):
    class Faulty(Objective):
        def constraints(self, rates, design, csi):
            return result(rates, design)

    with pytest.raises(InputError, match=message):
        optimize(CSI, None, SOLVER, Faulty())


def test_max_min_matches_a_grid_of_powers(backend):
    system = System(Panel(1, 1, fixed=True), "centralized", power_range_db=30, backend=backend)
    csi, weights = Ring("dense", 3, 3).csi(1, Radio(tx_power_dbm=65)), torch.tensor([1.0, 1.0, 2.0])
    ours = (evaluate(csi, optimize(csi, system, objective=Objective("max_min", weights))).rates / weights).min()
    grid = torch.cartesian_prod(*[torch.linspace(-18, 0, 13)] * 3)
    grid = grid[grid.amax(1) == 0]
    copies = csi[[0] * len(grid)]
    best = (evaluate(copies, replace(system.home(copies), power_db=grid), system).rates / weights).amin(1).max()
    assert ours > 0.98 * best > 1.05 * (evaluate(csi, system=system).rates / weights).min()


def test_max_min_leaves_out_a_user_without_a_path():
    csi = CSI.unchecked(CSI.directions, CSI.power * torch.tensor([1.0, 0.0, 1.0])[:, None], CSI.drops)
    results = compare(csi, None, SOLVER, "max_min", schemes=["fpa", "6dma"])
    assert results["6dma"]["value"] == pytest.approx(np.array(results["6dma"]["user_rates"])[:, ::2].min(1), rel=1e-5)
    assert results["6dma"]["utility"]["mean"] > results["fpa"]["utility"]["mean"]


def test_the_sensing_example_keeps_a_bound_computed_from_the_fisher_information():
    design = optimize(CSI, None, SOLVER, sensing_constraint.Sensing())
    x, angles = design.positions[0, 0, :, 0].double().numpy(), design.orientations[0, 0].double().numpy()
    u = Rotation.from_euler("xyz", angles).inv().apply(sensing_constraint.TARGET)
    azimuth, elevation = np.degrees([np.arctan2(u[0], u[1]), np.arcsin(u[2])])
    snr = 10 * 10 ** (0.8 - 1.2 * ((azimuth / 65) ** 2 + (elevation / 65) ** 2))
    slopes = np.stack([2j * np.pi * x, np.ones(6), 1j * np.ones(6)], 1)  # in the cosine, and in the complex amplitude
    bound = np.linalg.inv(2 * snr * (slopes.conj().T @ slopes).real)[0, 0]
    assert sensing_constraint.bound(design)[0, 0].item() == pytest.approx(bound, rel=1e-3)
    assert 0.95 * 8e-6 < sensing_constraint.bound(design).max() <= 8e-6


def test_scouts_meet_constraints_on_the_objectives_own_variables():
    point = optimize(CSI, None, SOLVER, InADisc()).extra["point"]
    torch.testing.assert_close(point, torch.tensor([[0.6, 0.8]] * 2), atol=0.05, rtol=0)


@pytest.mark.filterwarnings("ignore:.*is violated")
def test_a_repair_keeps_within_reach_of_the_start():
    design = optimize(CSI, None, Solver(iterations=20), sensing_constraint.Sensing(), within=(0.01, 0.02))
    assert 0.019 < design.orientations.abs().max() <= 0.02 + 1e-6
