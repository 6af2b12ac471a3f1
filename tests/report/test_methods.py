"""The methods paragraph and the table's notes say what ran."""

import json
import re
import shutil
from pathlib import Path

import pytest

import torch6dma
from torch6dma import Objective, Panel, Pilots, Ring, Solver, System, compare, load_testbed, version
from torch6dma.report import latex, redraw, tables

DATA, RING, SCOUTED = Path(__file__).parents[1] / "data", Ring("dense", 2, 3), Solver(iterations=30, scouts=12)
pytestmark = pytest.mark.filterwarnings("ignore:.* has no effect")


@pytest.fixture
def methods(tmp_path):
    def run(scenario=RING, system=None, solver=SCOUTED, objective=None, **settings):
        results = compare(scenario, system, solver, objective, **{"drops": 2, "samples": 8, **settings})
        text = (results.save(tmp_path, overwrite=True) / "latex/methods.tex").read_text()
        return text.replace(r"$\lambda$", "λ").replace(r"$\times$", "×")

    return run


def test_it_names_the_code(methods, tmp_path):
    assert f"torch6dma {torch6dma.__version__} (source {version.source_digest()}" in methods(schemes=["fpa"])
    assert json.loads((tmp_path / "results.json").read_text())["versions"]["source"] == version.source_digest()
    assert f"## {torch6dma.__version__}" in (DATA.parents[1] / "CHANGELOG.md").read_text()


def test_any_edit_changes_the_checksum(tmp_path, monkeypatch):
    monkeypatch.setattr(version, "PACKAGE", shutil.copytree(version.PACKAGE, tmp_path / "copy"))
    same = version.source_digest.__wrapped__()
    (tmp_path / "copy/channel/mine.py").write_text("")
    assert version.source_digest.__wrapped__() != same
    monkeypatch.undo()
    assert version.source_digest.__wrapped__() == same


@pytest.mark.parametrize(
    ("settings", "said", "unsaid"),
    [
        (
            {"schemes": ["6dma"]},
            ["12 starting poses", "turn as a whole", r"36.7 \log_{10}(d)", "is local MMSE"],
            ["policy"],
        ),
        ({"schemes": ["fpa", "policy", "pointing"]}, ["learned policy is", "checksum"], ["solver", "starting"]),
        (
            {"schemes": ["swarm"]},
            ["poses under local MMSE", "5 steps of 16 fading samples on the weights alone"],
            ["starting"],
        ),
        ({"schemes": ["6dma"], "shared_pose": True}, ["one pose that serves many", "the first 1 drops"], ["starting"]),
        ({"schemes": ["6dma"], "system": System(Panel(fixed=True))}, ["no motors", "weights alone"], ["starting"]),
        (
            {"schemes": ["fpa"], "system": System(power_range_db=10)},
            ["the users' powers alone"],
            ["starting", "can move"],
        ),
        ({"schemes": ["centralized_fpa"]}, ["is centralized MMSE"], ["local"]),
        ({"schemes": ["6dma"], "solver": Solver(4, optimizer="SGD")}, ["projected SGD"], ["CSSCA"]),
        ({"schemes": ["6dma"], "system": System(receiver="serial")}, ["as many steps from the first pose"], []),
        (
            {"schemes": ["6dma"], "system": System(Panel(region="shared", width_wavelengths=2, height_wavelengths=1))},
            ["2 × 3 antennas, 1λ apart", "shared region of 2λ × 1λ"],
            [" 5λ"],
        ),
        (
            {"schemes": ["fpa"], "system": System(Panel(per_ap={"AP2": {"rows": 1}}))},
            ["At 1 of the APs, the panel has 1 × 3"],
            ["Further"],
        ),
        (
            {"schemes": ["fpa"], "system": System(Panel(pattern=str(DATA / "hardware_and_tracers/sector.msi")))},
            ["pattern sector.msi"],
            ["tests"],
        ),
        ({"schemes": ["6dma"], "objective": Objective(min_rate=50)}, ["not met for 6 users in 2 drops"], []),
    ],
)
def test_it_says_what_ran(methods, settings, said, unsaid):
    text = methods(**settings)
    assert ([words for words in said if words not in text], [words for words in unsaid if words in text]) == ([], [])


def test_a_testbeds_rates_are_called_predictions(methods, tmp_path):
    assert "predictions" in methods(load_testbed(DATA / "format3/testbed.npz"), schemes=["fpa"], drops=1)
    assert "not measured ones" in (tmp_path / "latex/table.tex").read_text()


def test_every_note_is_under_the_papers_table(tmp_path):
    system = System(Panel(rotation_step_deg=10), pilots=Pilots(2), link="both")
    results = compare(RING, system, Solver(4), Objective(min_rate=50), drops=2, schemes=["fpa", "6dma"], samples=8)
    table, notes = (results.save(tmp_path) / "latex/table.tex").read_text(), tables.notes(results.record)
    assert len(notes) >= 8
    for note in set(notes) - set(tables.solver_notes(results.record["schemes"])):  # The methods text names the solver.
        named = re.sub(r"\bfpa\b", "fixed antennas", note).replace("6dma", "6DMA")
        assert latex.escaped(named).lower() in table.lower()


def test_a_study_states_its_sweep_and_its_notes(command, tmp_path):
    (tmp_path / "s.yaml").write_text("sweeps: {steps: {setting: solver.iterations, values: [2, 4]}}")
    tiny = "scenario.num_aps=2", "scenario.num_users=2", "drops=2", "evaluation.samples=8", "schemes=[fpa,6dma]"
    assert command("study", "study_file=s.yaml", *tiny, "link=downlink", "hydra.run.dir=o").code == 0
    text = (tmp_path / "o/latex/methods.tex").read_text()
    assert "2 to 4 steps" in text
    assert "starting poses" not in text
    assert "Downlink rates are the hardening bound." in (tmp_path / "o/latex/table.tex").read_text()


def test_older_results_claim_no_more_than_they_hold(tmp_path):
    redraw(Path(shutil.copy(DATA / "format3/finished/default/results.json", tmp_path)).parent)
    text = (tmp_path / "latex/methods.tex").read_text()
    assert "torch6dma 0.1.0," in text
    assert "Wherever the solver ran, its settings were optimizer=cssca, iterations=300" in text
