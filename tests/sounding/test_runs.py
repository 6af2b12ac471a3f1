"""A sounding in a comparison, and a testbed's file."""

import csv
import json

import numpy as np
import pytest
import torch
from scipy.io import savemat

from torch6dma import InputError, Panel, Radio, Ring, Solver, Sounding, System, compare, etoile, evaluate, load_testbed

RING, RADIO, SOLVER = Ring("dense", 2, 3, 2), Radio(60, carrier_ghz=28), Solver(iterations=40, scouts=24)
TINY = ("scenario.num_aps=2", "scenario.num_users=2", "drops=2", "solver.iterations=5", "evaluation.samples=16")


def test_a_city_keeps_most_of_its_gain_and_the_promise():
    results = compare(etoile(), solver=SOLVER, drops=1, schemes=["fpa", "6dma", "6dma_known"], sounding=Sounding(16))
    assert results["6dma"]["gain_over_fpa"]["mean"] > 0.85 * results["6dma_known"]["gain_over_fpa"]["mean"]
    assert results["6dma"]["promised"]["mean"] == pytest.approx(results["6dma"].mean, rel=0.05)
    assert results["6dma"]["pilot_symbols"] == 16 * 8 * 10
    truth = evaluate(etoile().csi(1), results.designs["6dma"]).sum_rate
    assert truth.tolist() == pytest.approx(results["6dma"].sum_rate)


def test_no_scheme_sees_the_truth_and_chunks_do_not_matter(monkeypatch):
    def designs(radio, **more):
        schemes = ["fpa", "6dma", "policy", "swarm"]
        return compare(RING, solver=SOLVER, drops=2, radio=radio, schemes=schemes, sounding=Sounding(6), **more).designs

    first, chunked = designs(RADIO), designs(RADIO, chunk_drops=1)
    torch.testing.assert_close(first["fpa"].weights, chunked["fpa"].weights, rtol=1e-3, atol=1e-3)
    simulate = Sounding.simulate

    def same_samples(self, csi, _, plan, seed):
        return simulate(self, csi, System().channels(RING.csi(csi.drops.tolist(), RADIO)), plan, seed)

    monkeypatch.setattr(Sounding, "simulate", same_samples)
    for name, design in designs(Radio(45)).items():
        torch.testing.assert_close(design.named(), first[name].named(), rtol=0, atol=0)


def test_planned_poses_suit_each_panel_and_its_motors():
    per_ap = {"AP2": {"region": "shared", "rotation_deg": 10}}
    panel = System(Panel(position_step_wavelengths=0.1, per_ap=per_ap)).at(RING.csi(1)).panel
    plan = Sounding(8).plan(panel, 2)
    assert panel.holds(plan.positions, plan.orientations)
    torch.testing.assert_close(panel.round(plan.positions, plan.orientations)[0], plan.positions)
    assert len(plan.orientations[:, 0, 2].unique()) == 8


def test_the_command_exports_its_poses_and_names_what_it_refuses(command, tmp_path):
    done = command("run", *TINY, "sounding.poses=6", "schemes=[fpa,6dma]", "hydra.run.dir=out")
    assert all(text in done.out for text in ("Promised by", "480 pilot symbols"))
    rows = list(csv.DictReader((tmp_path / "out/sounding_poses.csv").read_text().splitlines()))
    assert (len(rows), rows[-1]["pose"], rows[-1]["ap"]) == (6 * 2 * 6, "6", "AP2")
    assert max(abs(float(row["offset_x_mm"])) for row in rows) == pytest.approx(7.24, abs=0.01)
    assert command("score", "design=out/designs/6dma.npz", "hydra.run.dir=scored").code == 0
    for overrides, message in [
        (["sounding.poses=1"], "Too few poses"),
        (["sounding.poses=8", "link=downlink"], "sounding.poses does not support link=downlink"),
    ]:
        done = command("run", *TINY, *overrides, "hydra.run.dir=bad")
        assert (done.code, message in done.err, (tmp_path / "bad").exists()) == (2, True, False)


def test_a_study_draws_the_gain_kept(command, tmp_path):
    (tmp_path / "mine.yaml").write_text("sweeps: {poses: {setting: sounding.poses, values: [5, 6], plot: kept}}")
    assert "plot: kept needs" in command("study", "study_file=mine.yaml", *TINY, "hydra.run.dir=out").err
    done = command("study", "study_file=mine.yaml", *TINY, "schemes=[fpa,6dma,6dma_known]", "hydra.run.dir=out")
    assert "5 distinct tasks" in done.out
    study = json.loads((tmp_path / "out/study.json").read_text())
    fpa, ours, known = (study["tasks"][each["task"]] for each in study["points"][0]["series"].values())
    row = (tmp_path / "out/figures/poses_uniform.csv").read_text().splitlines()[1].split(",")
    assert float(row[2]) == pytest.approx(
        100 * (ours["mean"] - fpa["mean"]) / (known["mean"] - np.mean(known["known_fpa_sum_rate"]))
    )


@pytest.fixture(scope="module")
def measured():
    csi, plan = RING.csi(1, RADIO), Sounding(8).plan(Panel(), 2)
    return {
        "channels": Sounding(8, 16).simulate(csi, System().channels(csi), plan, 0)[0].numpy(),
        "positions_mm": plan.positions.numpy() * RADIO.wavelength_mm,
        "orientations_deg": plan.orientations.rad2deg().numpy(),
        "noise": 0.1,
        "carrier_ghz": 28,
        "aps": ["roof", "lamp post"],
        "users": np.array(["=a", "b", "c"], dtype=str),
    }


def test_a_file_goes_from_the_command_to_motor_settings(measured, command, tmp_path):
    raw = {"channels": 1e-4 * measured["channels"], "noise": 1e-9, "pilot_gain": 10.0}
    savemat(tmp_path / "lab.mat", {**measured, **raw, "users": measured["users"].astype(object)})
    done = command("run", "scenario=testbed", "scenario.file=lab.mat", "schemes=[fpa,6dma]", "hydra.run.dir=out")
    assert "rates that the estimated paths promise" in done.out
    rows = list(csv.DictReader((tmp_path / "out/designs/6dma.csv").read_text().splitlines()))
    assert (rows[-1]["ap"], float(rows[-1]["home_x_mm"])) == (
        "lamp post",
        pytest.approx(5 * RADIO.wavelength_mm, abs=1e-3),
    )
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert results["users"] == ["=a", "b", "c"]
    assert results["schemes"]["fpa"]["mean"] == pytest.approx(evaluate(RING.csi(1, RADIO)).sum_rate.item(), rel=0.05)
    assert command("score", "design=out/designs/6dma.npz", "hydra.run.dir=scored").code == 0


def test_both_units_give_one_estimate_for_one_panel(measured, tmp_path):
    other = {key: value for key, value in measured.items() if not key.endswith(("_mm", "_deg"))}
    other["positions_wavelengths"] = measured["positions_mm"][:, :1] / RADIO.wavelength_mm
    np.savez(tmp_path / "a.npz", **measured)
    np.savez(tmp_path / "b.npz", **other, orientations_rad=np.radians(measured["orientations_deg"]))
    first, second = (load_testbed(tmp_path / name) for name in ("a.npz", "b.npz"))
    torch.testing.assert_close(first.csi().power, second.csi().power, rtol=1e-4, atol=1e-4)
    with pytest.raises(InputError, match="another pattern"):
        compare(first, System(Panel(pattern="isotropic")))
    with pytest.raises(InputError, match=r"radio\.carrier_ghz is 20, and the file has 28"):
        compare(first, radio=Radio())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: {"positions_mm": m["positions_mm"] - m["positions_mm"].mean(0)}, "not offsets from home"),
        (lambda m: {"positions_wavelengths": m["positions_mm"]}, "positions_wavelengths or positions_mm, once"),
        (lambda m: {"orientations_deg": 2 * m["orientations_deg"]}, r"Check array\.rotation_deg"),
        (lambda m: {"noise": 1e-9}, "Add pilot_gain"),
        (lambda m: {"aps": ["one"]}, "aps must hold 2 labels"),
        (lambda m: {"users": np.array([{}, {}, {}])}, "plain arrays"),
        (lambda m: {"format": 2}, "Upgrade torch6dma"),
    ],
)
def test_a_wrong_file_is_named(measured, tmp_path, change, message):
    np.savez(tmp_path / "lab.npz", **{**measured, **change(measured)})
    with pytest.raises(InputError, match=f"lab.npz: .*{message}"):
        load_testbed(tmp_path / "lab.npz")


@pytest.mark.parametrize("content", [b"", b"ap,user\n" * 50, b"PK\x03\x04 cut off"])
def test_another_kind_of_file_is_named(tmp_path, content):
    (tmp_path / "lab.mat").write_bytes(content)
    with pytest.raises(InputError, match="cannot read it"):
        load_testbed(tmp_path / "lab.mat")


@pytest.mark.filterwarnings("error::UserWarning", "ignore:The sounding has only")
def test_an_ap_without_motors_is_sounded_at_home():
    system = System(Panel(per_ap={"AP1": {"fixed": True}}))
    results = compare(RING, system, SOLVER, drops=1, radio=RADIO, schemes=["fpa", "6dma"], sounding=Sounding(8))
    assert results["6dma"].mean > results["fpa"].mean
    assert results["6dma"]["promised"]["mean"] == pytest.approx(results["6dma"].mean, rel=0.05)


def test_6dma_known_says_that_it_needs_a_sounding():
    with pytest.warns(UserWarning, match="6dma_known is the same as 6dma without sounding.poses"):
        compare(RING, solver=SOLVER, drops=1, schemes=["6dma_known"])
