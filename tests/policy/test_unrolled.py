import numpy as np
import pytest
import torch

from torch6dma import (
    Panel,
    Radio,
    Ring,
    StatisticalCSI,
    System,
    Uncertainty,
    compare,
    etoile,
    evaluate,
    load_policy,
    optimize,
)
from torch6dma.channel import direction
from torch6dma.policy import Architecture, Policy, Unrolled
from torch6dma.policy.surrogate_rate import ClimbState, climb, link_sinr
from torch6dma.policy.training import streets
from torch6dma.policy.view import View
from torch6dma.solver import Near

MIXED = {"AP1": {"rows": 1, "region": "shared"}, "AP2": {"fixed": True}}


def settled(view):
    weights, volume = torch.ones_like(view.scene.amplitudes[0, ..., 0]), torch.ones_like(view.snr)
    for _ in range(200):
        sinr, weights = link_sinr(view.scene, 0, view.home.expand(len(weights), -1, -1, -1), weights, volume)
    return sinr


def test_the_stand_in_is_the_mmse_sinr_of_single_steady_paths():
    csi, system = Ring("uniform", 2, 8, 1).csi(2, Radio(60), dtype=torch.float64), System()
    channel = system.ensemble(csi, system.home(csi)).response[..., 0].mT
    expected = 1 / torch.linalg.inv(channel.mH @ channel + torch.eye(8)).diagonal(0, -2, -1).real - 1
    torch.testing.assert_close(settled(View(csi, system)), expected)


def test_one_user_keeps_the_power_of_all_its_paths():
    csi, system = (
        Ring("uniform", 2, 1, 3, 0.0).csi(2, Radio(60), dtype=torch.float64),
        System(Panel(pattern="isotropic")),
    )
    torch.testing.assert_close(settled(View(csi, system)), 6 * csi.power.sum(3))


@pytest.mark.parametrize(
    ("system", "tolerance"),
    [
        (System(), 1e-8),
        (System(Panel(polarization=20.0), robust=Uncertainty(2.0, 1.0)), 1e-8),
        (System(Panel(spacing_wavelengths=0.6, region="shared", per_ap=MIXED | {"AP2": {"columns": 2}})), 1e-4),
        (System(Panel(pattern="tr38901", per_ap={**MIXED, "AP3": {"pattern": "isotropic"}})), 2e-3),
    ],
)
def test_the_kernel_takes_the_formulas_steps(system, tolerance):
    csi = Ring("uniform", 3, 4).csi(7, Radio(55), dtype=torch.float64)
    view, zeros = View(csi, system.at(csi)), torch.zeros(2, 7, 3, 4).double()
    start = (view.home + 0.1 * torch.randn(2, 7, *view.home.shape[1:])).clamp(view.scene.lower, view.scene.upper)
    knots = torch.tensor([0.1, 0.2, 0.03, 0.04, 0.05, 0.6, 0.9, 0.7, 0.8, 0.1]) * (1 - 0.3 * torch.rand(7, 3, 3, 10))
    plain, fused = (
        climb(view.scene, ClimbState(start, zeros + 1, zeros), knots.double(), 3, b) for b in ("torch", "fused")
    )
    assert (plain.pose - start).abs().max() > 0.1
    assert (plain.pose - fused.pose).abs().quantile(1.0 if tolerance < 1e-3 else 0.99) < tolerance


def gain(csi, design, system):
    rates = (evaluate(csi, each, system, samples=512) for each in (design, None))
    moved, fixed = (getattr(each, "uncertain_rates", each.rates).sum(1).mean() for each in rates)
    return moved - fixed


@pytest.mark.parametrize(
    ("csi", "panel", "share"),
    [
        (Ring().csi(8), Panel(), 0.9),
        (Ring("dense").csi(8), Panel(), 0.9),
        (etoile().csi(), Panel(), 0.8),
        (Ring().csi(8), Panel(rotation_deg=180), 0.8),
        (etoile().csi(), Panel(rotation_deg=180), 0.7),
    ],
)
def test_the_shipped_policy_nearly_matches_the_solver(csi, panel, share):
    policy, system = load_policy(), System(panel)
    pose = policy.design(csi, system)
    learned = gain(csi, policy.weighed(csi, pose, system), system)
    assert learned > share * gain(csi, optimize(csi, system), system)
    assert learned > gain(csi, pose, system)


@pytest.mark.parametrize(
    "system", [System(Panel(polarization="vertical")), System(robust=Uncertainty(3.0)), System(Panel(region="shared"))]
)
def test_it_does_better_for_knowing_the_system(system):
    policy, csi = load_policy(), etoile().csi()
    assert gain(csi, policy.design(csi, system), system) > gain(csi, policy.design(csi), system)


def test_it_turns_an_element_that_squints_towards_the_user(backend):
    ahead = StatisticalCSI(torch.tensor([0.0, 1.0, 0.0]).view(1, 1, 1, 1, 3), torch.ones(1, 1, 1, 1))
    peak = direction(torch.tensor(70.0).deg2rad(), torch.tensor(90.0).deg2rad())
    panel = Panel(pattern=lambda local: (4 * (local @ peak.to(local) - 1)).exp(), rotation_deg=[0, 0, 45])
    yaw = load_policy().design(ahead, System(panel, backend=backend)).orientations[0, 0, 2]
    assert yaw.rad2deg().item() == pytest.approx(20, abs=2)


@pytest.mark.parametrize("policy", [load_policy(), Policy()], ids=["unrolled", "messages"])
def test_it_stays_within_reach_of_an_earlier_pose(policy):
    system, csi = System(Panel(spacing_wavelengths=0.6, region="shared")), Ring().csi(4)
    last = load_policy().design(Ring().csi(4, seed=1), system)
    pose = policy.design(csi, system, Near(last, (0.2, 0.05)))
    assert 0 < (pose.positions - last.positions).abs().max() < 0.2 + 1e-6
    assert 0 < (pose.orientations - last.orientations).abs().max() < 0.05 + 1e-6
    assert system.panel.holds(pose.positions, pose.orientations)


def test_it_says_what_it_clamps_and_what_it_does_not_see():
    with pytest.warns(UserWarning, match="the number of users from 1 to 24"):
        load_policy().design(Ring("uniform", 2, 30).csi(1))
    with pytest.warns(UserWarning, match="up to 90°"):
        assert Policy().design(Ring().csi(1), Panel(rotation_deg=180)).orientations.abs().max() < 1.571
    results = compare(Ring(), System(Panel(polarization="vertical"), "mr"), drops=1, schemes=["policy"], samples=8)
    assert "The policy does not see receiver=mr." in results.table()


def test_a_town_of_one_wall_has_the_paths_of_the_image_method():
    block = np.array([[-500 + 10j, 500 + 10j, 500 + 20j, -500 + 20j]])
    aps, users = torch.tensor([0j]), torch.tensor([30 + 5j, 30j])
    _, user, azimuth, length, gain_db = streets.trace(block, aps, users, 4.0)
    assert user.tolist() == [0, 0]  # The other stands behind the block.
    torch.testing.assert_close(torch.polar(length, azimuth), torch.tensor([30 + 5j, 30 + 15j]))
    cosine = 15 / abs(30 + 15j)
    fresnel = (cosine - (3 + cosine**2) ** 0.5) / (cosine + (3 + cosine**2) ** 0.5)
    assert gain_db.tolist() == pytest.approx([0, 20 * np.log10(-fresnel)], abs=0.05)


def test_training_by_trials_moves_both_networks_and_gives_a_usable_file(command, tmp_path):
    line = "policy=shipped", "policy.steps=6", "policy.drops=2", "policy.validation_drops=1", "hydra.run.dir=o"
    assert command("policy", *line).code == 0
    policy = load_policy(tmp_path / "o/policy.safetensors")
    assert policy.plan[-1].weight.any() and policy.correction[-1].weight.any()
    assert gain(Ring().csi(4), policy.design(Ring().csi(4)), System()) > 1.5


def test_chunks_of_other_shipped_weights_are_not_mixed_in(monkeypatch):
    from torch6dma.comparison import Comparison
    from torch6dma.comparison import scheme_task as task
    from torch6dma.comparison.chunk_store import InMemory
    from torch6dma.comparison.workload import Workload

    comparison, stores = Comparison(Ring(), drops=1, schemes=["fpa", "policy"], samples=8), (InMemory(), InMemory())

    def tasks():
        return [task.SchemeTask(Workload.of(comparison), *pair) for pair in zip(comparison.listed, stores, strict=True)]

    for each in tasks():
        each.run(range(1))
    assert [each.missing() for each in tasks()] == [[], []]
    monkeypatch.setattr(task, "shipped_checksum", lambda: "other")
    assert [each.missing() for each in tasks()] == [[], [range(1)]]


@pytest.mark.parametrize("panel", [Panel(1, 2), Panel(1, 3, 0.6, region="shared")])
def test_the_pose_has_its_true_gradient_in_the_weights(panel):
    policy, csi = (
        Unrolled(Architecture(4, 1, 2, "unrolled", 2, 1)).double(),
        Ring("uniform", 2, 3).csi(9, dtype=torch.float64),
    )
    bias, direction = policy.plan[-1].bias, torch.randn_like(policy.plan[-1].bias)

    def value():
        return sum(part.sin().sum() for part in policy(csi, panel))

    slope, ends = torch.autograd.grad(value(), bias)[0] @ direction, []
    for step in (1e-6, -2e-6):
        bias.data += step * direction
        ends.append(value().item())
    assert slope.item() == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-3)


def test_the_shipped_policy_can_be_fine_tuned():
    policy, csi = load_policy(), etoile().csi(1)
    sum(part.sum() for part in policy(csi, Panel())).backward()
    grads = torch.cat([param.grad.flatten() for param in policy.plan.parameters()])
    assert grads.isfinite().all() and grads.any()
