import csv
import json
import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf
from scipy import stats
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch6dma import Book, Panel, Ring, Solver, System, evaluate, load_design
from torch6dma.experiment.cli import CONF
from torch6dma.experiment.configured import prepare
from torch6dma.experiment.schema import GROUPS

SMALL = ("scenario.num_aps=3", "scenario.num_users=4", "drops=4", "solver.iterations=20", "evaluation.samples=128")
QUICK = (*SMALL, "schemes=[fpa,6dma]", "hydra.run.dir=out")


def schemes(folder):
    return json.loads((folder / "results.json").read_text())["schemes"]


def rates(folder):
    return {name: entry["sum_rate"] for name, entry in schemes(folder).items()}


@pytest.mark.figures
def test_run_folder(command, tmp_path):
    done, folder = command("run", *SMALL, "hydra.run.dir=out"), tmp_path / "out"
    assert done.code == 0
    entries = schemes(folder)
    assert list(entries) == ["centralized_fpa", "fpa", "position", "orientation", "6dma", "policy"]
    assert f"{entries['6dma']['mean']:.2f} ±" in done.out
    assert str(folder) in done.out
    paired = stats.ttest_rel(entries["6dma"]["sum_rate"], entries["fpa"]["sum_rate"]).confidence_interval()
    assert entries["6dma"]["gain_over_fpa"]["interval"] == pytest.approx(list(paired))

    with np.load(folder / "designs/6dma.npz", allow_pickle=False) as arrays:
        assert [arrays[key].shape for key in ("positions", "orientations", "c")] == [
            (4, 3, 6, 3),
            (4, 3, 3),
            (4, 3, 4, 4),
        ]
        assert arrays["aps"].tolist() == ["AP1", "AP2", "AP3"]
    design = load_design(folder / "designs/6dma.npz").design
    assert evaluate(Ring("uniform", 3, 4).csi(4), design, samples=128).sum_rate.tolist() == pytest.approx(
        entries["6dma"]["sum_rate"]
    )
    row = list(csv.DictReader((folder / "designs/6dma.csv").read_text().splitlines()))[8]
    assert float(row["yaw_deg"]) == pytest.approx(np.degrees(design.orientations[0, 1, 2].item()), abs=1e-3)
    assert float(row["offset_x_mm"]) == pytest.approx(14.9896 * (design.positions[0, 1, 2, 0].item() - 5), abs=1e-3)

    events = EventAccumulator(str(folder / "tensorboard/6dma")).Reload()
    assert {"ergodic_sum_rate/first_chunk", "step_size/positions", "gradient_norm/weights"} <= set(
        events.Tags()["scalars"]
    )
    assert [event.value for event in events.Scalars("ergodic_sum_rate/all_drops")] == pytest.approx(
        entries["6dma"]["curve"]["mean"]
    )
    assert len(EventAccumulator(str(folder / "tensorboard")).Reload().Tags()["images"]) == 5
    assert OmegaConf.load(folder / "config.yaml").scenario.num_aps == 3


@pytest.mark.filterwarnings("ignore:No scenario.aps")
def test_every_config_composes_and_the_solvers_are_the_librarys():
    with initialize_config_dir(str(CONF), version_base="1.3"):
        for group in ("scenario", "solver", "receiver"):
            for name in set(GROUPS[group]) - {"testbed"}:  # That one needs a file.
                comparison = prepare(OmegaConf.to_container(compose("run", [f"{group}={name}"]))).comparison
                assert comparison.system.panel == (System.of(Book()).panel if name == "book" else Panel())
                assert comparison.solver == Solver.preset(name if group == "solver" else "adaptive")
                assert comparison.system.receiver.name == (
                    name if group == "receiver" else "lsfd" if name == "book" else "local"
                )


def test_results_do_not_depend_on_drops_chunks_or_schemes(command, tmp_path):
    command("run", *QUICK)
    command("run", *SMALL, "drops=3", "chunk_drops=1", "schemes=[6dma]", "hydra.run.dir=other")
    assert rates(tmp_path / "other")["6dma"] == pytest.approx(rates(tmp_path / "out")["6dma"][:3], rel=1e-5)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("schemes=[fpa,magic]", "'magic', expected one of"),
        ("scenario=nowhere", "Could not find 'scenario/nowhere'"),
        ("dropz=3", "dropz"),
        ("+dropz=3", "dropz is not a setting"),
        ("drop=2", "drop is not a setting. Did you mean drops?"),
        ("num_users=5", "Did you mean scenario.num_users?"),
        ("radio.tx_power=30", "Did you mean radio.tx_power_dbm?"),
        ("objective.minrate=1", "Did you mean objective.min_rate?"),
        ("scenario.file=lab.npz", "scenario.file needs scenario=testbed."),
        ("receiver.order=[1,0]", "receiver.order needs receiver=serial."),
        ("study=quick", "Use torch6dma-study"),
        ("drops=[", "Error"),
        ("drops=0", "drops is 0"),
        ("drops=1000000000", "Lower drops"),
        ("solver.samples=2.5", "whole number"),
        ("radio.tx_power_dbm=nan", "finite"),
        ("scenario=site scenario.aps=absent.csv scenario.paths=p.csv", "absent.csv: No such file"),
        ("array.region_wavelengths=6", "overlap"),
        ("array.rotation_deg=[1,2]", "pitch, roll, yaw"),
        ("device=cuda:63", "CUDA GPU"),
        ("scenario.num_users=3000", "needs about"),
        ("policy.weights=absent.safetensors", "does not exist"),
        ("objective.weights=[1,2]", "each of 10 users"),
        ("solver=adam objective.min_rate=1 solver.constraints=surrogates", "needs solver.optimizer=cssca"),
        ("+solver.options.speed=2", "speed"),
        ("pose.shared=true power.control=true", "does not support power.control"),
        ("receiver=serial receiver.order=[0,1]", "exactly once"),
        ("pilots.count=200", "no data symbols"),
    ],
)
def test_bad_input_gets_one_message_and_no_folder(command, tmp_path, overrides, message):
    done = command("run", *overrides.split(), "hydra.run.dir=out")
    assert done.code == 2
    assert message in done.err
    assert len(done.err.splitlines()) == 1
    assert not (tmp_path / "out").exists()


def test_a_finished_run_is_replaced_only_on_request(command, tmp_path):
    command("run", *QUICK)
    (tmp_path / "out/notes.txt").write_text("mine")
    before = {path: path.read_bytes() for path in (tmp_path / "out").rglob("*") if path.is_file()}
    assert "finished run (seed was 0 and is now 1)" in command("run", *QUICK, "seed=1").err
    assert command("run", *QUICK, "seed=-1", "overwrite=true").code == 2
    assert {path: path.read_bytes() for path in before} == before
    assert command("run", *QUICK, "seed=1", "overwrite=true").code == 0
    assert (tmp_path / "out/results.json").read_bytes() != before[tmp_path / "out/results.json"]
    assert (tmp_path / "out/notes.txt").exists()


def test_a_foreign_folder_is_never_cleared(command, tmp_path):
    (tmp_path / "out/figures").mkdir(parents=True)
    assert "not from torch6dma" in command("run", *QUICK, "overwrite=true").err
    assert (tmp_path / "out/figures").is_dir()


LONG = (*SMALL, "drops=12", "chunk_drops=2", "solver.scouts=0", "schemes=[fpa,6dma]")


@pytest.mark.parametrize(
    "stop",
    [signal.SIGTERM, signal.SIGINT, signal.SIGKILL, "full disk"],
)
def test_a_stopped_run_resumes_to_the_same_results(command, process, wait_for, tmp_path, stop):
    command("run", *LONG, "hydra.run.dir=whole")
    child = process(
        "run", *LONG, "hydra.run.dir=out", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler)
    )
    wait_for(child, tmp_path, "out/chunks/6dma/*.npz")
    if stop == "full disk":
        resource.prlimit(child.pid, resource.RLIMIT_FSIZE, (1000, 1000))
    else:
        child.send_signal(stop)
    output = child.communicate()[0]
    assert child.returncode != 0
    assert "Traceback" not in output
    assert stop == signal.SIGKILL or "To resume" in output
    assert not (tmp_path / "out/results.json").exists()

    assert "solver.samples was 16 and is now 8" in command("run", *LONG, "solver.samples=8", "hydra.run.dir=out").err
    kept = np.load(tmp_path / "out/chunks/fpa/0-2.npz")["seconds"].item()
    assert command("run", *LONG, "hydra.run.dir=out").code == 0
    assert rates(tmp_path / "out") == rates(tmp_path / "whole")
    assert schemes(tmp_path / "out")["fpa"]["seconds"] > kept


@pytest.mark.filterwarnings("ignore:solver.iterations has no effect")
def test_multirun(command, tmp_path):
    assert (
        command("run", "--multirun", *SMALL, "schemes=[fpa]", "radio.tx_power_dbm=30,50", "hydra.sweep.dir=many").code
        == 0
    )
    assert schemes(tmp_path / "many/0")["fpa"]["mean"] < schemes(tmp_path / "many/1")["fpa"]["mean"]


@pytest.mark.figures
def test_site_labels_stay_text_and_unmet_rates_are_named(command, tmp_path):
    (tmp_path / "aps.csv").write_text(
        "ap,x_m,y_m,z_m,boresight_azimuth_deg,downtilt_deg\n=A1,0,0,9,90,0\n$\\x$,5,5,9,0,0\n"
    )
    (tmp_path / "paths.csv").write_text(
        "ap,user,azimuth_deg,zenith_deg,gain_db\n=A1,a,80,95,-100\n=A1,<b>[/i],0,90,-inf\n"
    )
    done = command(
        "run", "scenario=site", "scenario.aps=aps.csv", "scenario.paths=paths.csv", "objective.min_rate=1", *QUICK[3:]
    )
    assert "drop 0 <b>[/i] (no path)" in done.out
    entry = schemes(tmp_path / "out")["6dma"]
    assert entry["under_min_rate"] == [{"drop": "0", "user": "<b>[/i]", "rate": 0, "has_path": False}]
    assert entry["interval"] is None
    assert "0,'=A1,1," in (tmp_path / "out/designs/6dma.csv").read_text()
    page = (tmp_path / "out/report.html").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_shared_pose_is_one_pose_scored_on_held_out_drops(command, tmp_path):
    command("run", *QUICK, "pose.shared=true", "chunk_drops=3", "array.position_step_mm=2")
    entry, design = schemes(tmp_path / "out")["6dma"], load_design(tmp_path / "out/designs/6dma.npz").design
    assert (design.positions == design.positions[0]).all()
    assert not torch.equal(design.weights[0], design.weights[1])
    assert entry["mean"] == pytest.approx(np.mean(entry["sum_rate"][2:]))
    assert entry["unrounded_sum_rate"] != entry["sum_rate"]
    table = csv.DictReader((tmp_path / "out/designs/6dma.csv").read_text().splitlines())
    assert {round(float(row["offset_x_mm"]), 2) for row in table} <= set(range(-6, 7, 2))


def test_options_together(command, tmp_path):
    options = (
        "receiver=serial",
        "receiver.order=[AP3,AP1,AP2]",
        "pilots.count=2",
        "power.control=true",
        "policy.warm_start=true",
    )
    assert command("run", *SMALL, *options, "dtype=complex128", "hydra.run.dir=out").code == 0
    found = schemes(tmp_path / "out")
    assert found["6dma"]["mean"] > found["fpa"]["mean"] > 0
    assert found["fpa"]["fronthaul"] == {"csi": 2 * 16, "total": 2 * 16 + 198 * 12}
    assert not load_design(tmp_path / "out/designs/position.npz").design.orientations.any()
    assert (tmp_path / "out/designs/fpa_power.csv").exists()


@pytest.mark.parametrize(
    "choice", ["--config-dir my_conf receiver=rzf", "receiver._target_=rzf.RegularizedZF +receiver.loading=10"]
)
def test_the_manuals_own_receiver(command, tmp_path, monkeypatch, choice):
    code = (CONF.parent / "docs/extending.md").read_text().split("```python\n")[4].split("```")[0]
    (tmp_path / "my_conf/receiver").mkdir(parents=True)
    (tmp_path / "my_conf/receiver/rzf.yaml").write_text("_target_: rzf.RegularizedZF\nloading: 10.0\n")
    (tmp_path / "rzf.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    assert command("run", *choice.split(), *QUICK).code == 0
    found = schemes(tmp_path / "out")
    assert found["6dma"]["receiver"] == "rzf"
    assert found["6dma"]["mean"] > found["fpa"]["mean"] > 0
    assert "your own receiver" in command("score", "design=out/designs/6dma.npz").err


def test_score(command, tmp_path):
    command("run", *QUICK, "solver.iterations=100")

    def score(*overrides):
        done = command("score", "design=out/designs/6dma.npz", "hydra.run.dir=scored", "overwrite=true", *overrides)
        return done.err if done.code else json.loads((tmp_path / "scored/score.json").read_text())["schemes"]

    same = score()["saved_weights"]
    assert same["sum_rate"] == pytest.approx(rates(tmp_path / "out")["6dma"])
    assert score("radio.tx_power_dbm=50")["saved_weights"]["mean"] > 1.5 * same["mean"]
    for error in ("errors.angle_deg=20", "errors.position_mm=5", "errors.rotation_deg=15"):
        assert score(error)["saved_weights"]["mean"] < same["mean"]
    assert "none for drop '4'" in score("drops=6")
    assert list(score("drops=6", "design_drop=1")) == ["fpa", "refitted_weights"]
    assert "no AP 'AP4'" in score("scenario=etoile", "design_drop=1")
    assert "is not a design" in score("design=out/config.yaml")


def test_a_list_may_have_spaces_without_quotes(command):
    done = command("run", "schemes=[fpa,", "pointing]", "--cfg", "job")
    assert "- fpa\n- pointing\n" in done.out


@pytest.mark.parametrize(("argument", "answer"), [("--help", "scenario=dense"), ("drop=2", "Did you mean drops?")])
def test_help_and_a_mistyped_setting_need_no_torch_once_the_settings_are_stored(process, tmp_path, argument, answer):
    (tmp_path / "torch.py").write_text("raise SystemExit('torch was imported')")
    expected = process("run", argument).communicate()[0]
    assert answer in expected
    assert process("run", argument, env={**os.environ, "PYTHONPATH": str(tmp_path)}).communicate()[0] == expected


def test_a_carrier_in_megahertz_gets_a_warning(command):
    with pytest.warns(UserWarning) as caught:
        command("run", *QUICK, "radio.carrier_ghz=3500")
    said = " ".join(str(each.message) for each in caught)
    assert "For 3500 MHz, write 3.5." in said and "is about 0" in said


STOP_WHILE_SAVING = """
import signal, zipfile, numpy
from torch6dma.experiment import cli

class HalfMade(zipfile.ZipFile):
    def __init__(self, file, **_):
        self.fp = file  # Its finaliser now reads attributes that are not yet set.
        signal.raise_signal(signal.SIGTERM)

numpy.savez = HalfMade
cli.run()
"""


def test_a_stop_that_leaves_an_object_half_made_prints_no_traceback(tmp_path):
    line = [sys.executable, "-c", STOP_WHILE_SAVING, *SMALL, "schemes=[fpa]", "hydra.run.dir=out"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 128 + signal.SIGTERM
    assert done.stderr.endswith("Stopped. No work had been saved yet.\n")
    assert "Traceback" not in done.stderr
