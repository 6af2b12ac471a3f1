"""A lab's flaws, in samples that NumPy makes. Designs are scored on the true paths."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from benchmarks import flaws
from torch6dma import (
    InputError,
    Panel,
    Solver,
    StatisticalCSI,
    System,
    compare,
    estimate_csi,
    evaluate,
    load_policy,
    load_testbed,
    optimize,
    promised_gain,
)
from torch6dma.solver import optimize_shared
from torch6dma.sounding import phase_sign

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:The sounding has only")
SOLVER = Solver(iterations=40, scouts=24)


def lab(seed=0, poses=16, levels_db=(0, 10)):
    """Return a lab, and its poses as they are logged."""
    made = flaws.Lab.of(seed, poses, levels_db)
    return made, (made.positions.copy(), made.angles.copy())


def truth_of(made):
    return StatisticalCSI(made.directions[None], made.power[None]).to(torch.float32)


def assert_right(found, made):
    np.testing.assert_allclose(found.link_gains[0], made.power.sum(-1), rtol=0.3)
    np.testing.assert_allclose(found.directions[0, :, :, 0], made.directions[:, :, 0], atol=0.02)


def true_gain(made, design):
    return (evaluate(truth_of(made), replace(design, weights=None)).sum_rate - evaluate(truth_of(made)).sum_rate).item()


def test_a_yaw_that_is_two_degrees_wrong_is_named_and_costs_nothing():
    made, logged = lab()
    made.angles[5, 0, 2] += np.radians(2)
    with pytest.warns(UserWarning, match="left out: pose 6 of AP1. Their"):
        found = estimate_csi(made.samples()[None], *logged)
    assert_right(found, made)
    gain = true_gain(made, design := optimize(found, solver=SOLVER))
    assert gain > 0.9 * true_gain(made, optimize(truth_of(made), solver=SOLVER))
    _, low, high = promised_gain(found, design)
    assert 0.5 * gain < low < gain < high < 1.5 * gain


@pytest.mark.parametrize("fault", ["dead", "stalled"])
def test_a_faulty_antenna_is_named_and_left_out(fault):
    made, logged = lab(1)
    if fault == "dead":
        made.gains[1, 3] = 0
    else:
        made.positions[3:, 1, 3] = made.positions[3, 1, 3]
    with pytest.warns(UserWarning, match="left out: antenna 4 of AP2. Check"):
        assert_right(estimate_csi(made.samples()[None], *logged), made)


def test_phase_and_gain_errors_are_measured_and_corrected():
    made, logged = lab(2)
    made.gains[0] = np.exp(np.array([1, -2, 1, -1, 2, -1]) / 2**0.5 * (np.radians(15) * 1j + 1 / 8.686))
    with pytest.warns(UserWarning, match=r"corrected: 1[456]° and (0\.9|1\.[01]) dB at AP1\.$"):
        found = estimate_csi(made.samples()[None], *logged)
    assert_right(found, made)
    assert found.detail.held_out_fit.min() > 0.98


def test_the_other_phase_sign_is_found_where_poses_turn():
    made, logged = lab(3)
    samples = made.samples()[None].conj()
    with pytest.warns(UserWarning, match="Set phase_sign to -1"):
        assert_right(estimate_csi(samples, *logged), made)
    assert_right(estimate_csi(samples, *logged, phase_sign=-1), made)
    with pytest.raises(InputError, match="phase_sign is 1, and the samples clearly have the other sign"):
        estimate_csi(samples, *logged, phase_sign=1)


def unturned(seed):
    made, _ = lab(seed)
    made.angles *= 0
    made.positions -= 0.6 * Panel().home().numpy()
    return made, (made.positions, made.angles)


def test_a_panel_that_never_turned_is_not_turned_by_any_scheme():
    (made, logged), panel = unturned(4), Panel(spacing_wavelengths=2)
    with pytest.warns(UserWarning, match="sign cannot be checked"):
        found = estimate_csi(made.samples()[None].conj(), *logged, panel=panel)
    system = System(panel)
    assert not (design := optimize(found, system, SOLVER)).orientations.any()
    assert evaluate(truth_of(made), design).sum_rate > evaluate(truth_of(made), system=system).sum_rate
    results = compare(found, system, SOLVER, schemes=["pointing", "policy", "swarm"])
    assert not any(each.orientations.any() for each in results.designs.values())


def test_a_flat_panel_of_isotropic_elements_cannot_tell_front_from_back():
    made, logged = unturned(5)
    waves = np.exp(2j * np.pi * np.einsum("pmnj,mklj->pmnkl", made.positions, made.directions))
    samples = np.einsum("mkl,pmnkl,pbmkl->pbmnk", made.power**0.5, waves, made.normal(16, 8, 2, 3, 3))
    samples += 0.1**0.5 * made.normal(*samples.shape)
    with pytest.warns(UserWarning, match="cannot tell front from back"):
        found = estimate_csi(samples[None], *logged, panel=Panel(pattern="isotropic"), phase_sign=1)
    assert (found.directions[..., 1] > 0).all()
    assert_right(found, made)


def stop_fading(made):
    normal, fixed = made.normal, np.exp(2j * np.pi * made.random.uniform(size=made.power.shape))
    made.normal = lambda *shape: np.broadcast_to(fixed, shape) if shape[2:] == fixed.shape else normal(*shape)


def test_a_static_channel_is_not_blamed_on_the_hardware():
    made, logged = lab(6)
    stop_fading(made)
    samples = made.samples()[None]
    assert_right(found := estimate_csi(samples, *logged), made)
    assert found.detail.held_out_fit.min() > 0.95
    assert_right(estimate_csi(samples[:, :, :1], *logged), made)


def test_an_ap_whose_samples_fit_no_paths_stays_at_home_and_the_results_say_so(tmp_path):
    made, (positions, angles) = lab(7)
    made.angles[:, 1, 2] = 0  # The yaw motor never ran.
    file = {"positions_wavelengths": positions, "orientations_rad": angles, "noise": 0.1, "carrier_ghz": 20}
    np.savez(tmp_path / "lab.npz", channels=made.samples(), **file)
    with pytest.warns(UserWarning):
        testbed = load_testbed(tmp_path / "lab.npz")
    with pytest.warns(UserWarning, match="^AP2 stays at home, because"):
        design = optimize(testbed, solver=SOLVER)
    assert torch.equal(design.positions[0, 1], Panel().home().float()) and not design.orientations[0, 1].any()
    results = compare(testbed, solver=SOLVER, schemes=["fpa", "6dma", "policy"])
    low, high = results["6dma"]["promised_gain"]["interval"]
    assert low < true_gain(made, results.designs["6dma"]) < high
    assert results["policy"]["kept_home"] == [[False, True]]
    assert all(
        text in str(results) for text in ("6dma: AP2 stays at home", "model fails", f"{low:+.2f} to {high:+.2f}")
    )


def test_weak_links_with_few_poses_do_no_harm():
    with warnings.catch_warnings(action="ignore"):
        truth, found = flaws.sounded(flaws.Case(poses=4, levels_db=(-28, -15)), range(24))
        designs = optimize(found, solver=SOLVER), optimize(replace(found, detail=None), solver=SOLVER)
    careful, careless = (evaluate(truth, replace(d, weights=None)).sum_rate / evaluate(truth).sum_rate for d in designs)
    assert careless.min() < 0.99 < careful.min() and careful.mean() > 1.02


def test_paths_that_were_changed_lose_their_evidence():
    made, logged = lab(8, 8)
    found = estimate_csi(made.samples()[None], *logged)
    with pytest.warns(UserWarning, match="not checked against their sounding"):
        design = optimize(replace(found, power=10 * found.power), solver=SOLVER)
    with pytest.raises(InputError, match="paths from estimate_csi"):
        promised_gain(truth_of(made), design)


@pytest.mark.parametrize("sign", [1, -1])
def test_one_antenna_on_a_positioner(tmp_path, sign):
    direction, line = np.array([0.5, 0.71**0.5, -0.2]), np.arange(7) * 0.4 - 1.2
    stops = np.stack(np.meshgrid(line, 0.0, line), -1).reshape(-1, 1, 1, 3)
    made, gain = lab()[0], 16 / np.pi * direction[1] ** 2 / np.hypot(*direction[:2])
    channels = (2 * gain) ** 0.5 * np.exp(2j * np.pi * sign * stops @ direction)[:, None, ..., None]
    file = {"positions_wavelengths": stops, "orientations_deg": np.zeros(3), "noise": 0.1, "carrier_ghz": 3.5}
    file |= {"channels": channels + 0.1**0.5 * made.normal(49, 2, 1, 1, 1), "phase_sign": sign}
    np.savez(tmp_path / "lab.npz", **file)
    with pytest.raises(InputError, match="set shared_phase"):
        load_testbed(tmp_path / "lab.npz")
    np.savez(tmp_path / "lab.npz", **file, shared_phase=True)
    found = load_testbed(tmp_path / "lab.npz").csi()
    np.testing.assert_allclose(found.directions.view(-1, 3), [direction], atol=0.01)
    assert found.power.item() == pytest.approx(2, rel=0.05)
    with pytest.raises(InputError, match="Leave one of them out"):
        load_testbed(tmp_path / "lab.npz", phase_sign=-sign)


def test_noise_gives_next_to_no_evidence_of_either_sign(monkeypatch):
    positions, angles = lab()[1]
    torch.manual_seed(1)  # Counted from the 7 nats that are usual for noise, these links would add up to 17.
    noise = 0.1**0.5 * torch.randn(1, 16, 8, 1, 6, 150, dtype=torch.complex64)
    monkeypatch.setattr(phase_sign, "CLEAR_RATIO", 0.0)  # Any evidence that reaches `CLEAR_NATS` now decides.
    for stated in (1, -1):
        assert estimate_csi(noise, positions[:, :1], angles[:, :1], phase_sign=stated).power.sum() < 0.1


def stalled(poses, seed, static=False):
    """Return a lab whose panels' motors stall as in the benchmark, and the estimate from its samples."""
    made, logged = lab(seed, poses, (-10, 20))
    flaws.stalled_panel(made)
    if static:
        stop_fading(made)
    return made, estimate_csi(made.samples()[None], *logged)


@pytest.mark.parametrize(("poses", "seed", "static"), [(16, 257, False), (8, 226, False), (16, 261, True)])
def test_a_stalled_motor_whose_phantom_paths_fit_well_does_no_harm(poses, seed, static):
    with pytest.warns(UserWarning) as said:
        made, found = stalled(poses, seed, static)
        careful, careless = (optimize(csi, solver=SOLVER) for csi in (found, replace(found, detail=None)))
    assert true_gain(made, careless) < 0 <= true_gain(made, careful)
    assert any(("model fails" if static else "Some poses lack paths") in str(each.message) for each in said)


def test_a_wrong_pose_among_few_is_named_although_paths_of_its_own_would_fit_it():
    made, logged = lab(0, 6, (10, 20))
    made.angles[2, 0, 2] += np.radians(10)
    with pytest.warns(UserWarning, match="left out: pose 3 of AP1. Their"):
        assert_right(estimate_csi(made.samples()[None], *logged), made)


def test_a_shared_pose_keeps_just_the_faulty_ap_at_home():
    labs, logged = zip(*(lab(seed) for seed in (7, 9)), strict=True)
    for made in labs:
        made.angles[:, 1, 2] = 0
    with pytest.warns(UserWarning):
        found = estimate_csi(np.stack([made.samples() for made in labs]), *map(np.stack, zip(*logged, strict=True)))
    with pytest.warns(UserWarning, match="several drops share, AP2 stays at home"):
        pose = optimize_shared([found[:1], found[1:]], solver=SOLVER)
    assert pose.orientations[0].any(1).tolist() == [True, False]
    assert sum(true_gain(made, pose) for made in labs) > 0


def test_a_shared_pose_from_weak_links_does_no_harm():
    with warnings.catch_warnings(action="ignore"):
        truth, found = flaws.sounded(flaws.Case(poses=5, levels_db=(-30, -15)), range(704, 705))
        poses = [optimize_shared(csi, solver=SOLVER) for csi in (found, replace(found, detail=None))]
    careful, careless = (evaluate(truth, pose).sum_rate / evaluate(truth).sum_rate for pose in poses)
    assert careless < 0.99 < careful


def test_designs_that_are_not_checked_say_so():
    made, logged = lab(8, 8)
    found = estimate_csi(np.stack([made.samples()] * 2), *logged)
    with pytest.warns(UserWarning, match="from the policy is not checked"):
        load_policy().design(found)
    with pytest.warns(UserWarning, match="reach of its start is not checked"):
        optimize(found, solver=SOLVER, within=(0.1, 0.1))
    with pytest.warns(UserWarning, match="^tracked is not checked"):
        compare(found, solver=SOLVER, schemes=["tracked"])
