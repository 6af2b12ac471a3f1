import csv
import json
import os
import shutil
import signal
import subprocess

import pytest

STUDY = """
solvers: [paper, adaptive]
overrides: [scenario.num_aps=3, scenario.num_users=3, drops=4, chunk_drops=2,
  evaluation.samples=64, "schemes=[fpa,position,6dma]"]
figures: [cdf]
sweeps:
  turn: {setting: array.rotation_deg, values: [0, 30], label: <i>$Limit$</i>}
"""


@pytest.fixture
def study(command, tmp_path):
    (tmp_path / "mine.yaml").write_text(STUDY)
    return lambda folder, *overrides: command("study", "study_file=mine.yaml", f"hydra.run.dir={folder}", *overrides)


def rates(folder):
    return {key: entry["sum_rate"] for key, entry in json.loads((folder / "study.json").read_text())["tasks"].items()}


@pytest.mark.figures
def test_a_users_sweep_shares_baselines_and_redraws(study, command, tmp_path):
    assert study("out").code == 0
    folder = tmp_path / "out"
    assert sorted(key.split("-")[0] for key in rates(folder)) == ["6dma"] * 4 + ["fpa"] + ["position"] * 2
    single = ("scenario.num_aps=3", "scenario.num_users=3", "drops=4", "evaluation.samples=64", "array.rotation_deg=0")
    command("run", *single, "schemes=[6dma]", "solver=paper", "hydra.run.dir=run")
    table = {
        (r["series"], r["value"]): r
        for r in csv.DictReader((folder / "figures/turn_uniform.csv").read_text().splitlines())
    }
    expected = json.loads((tmp_path / "run/results.json").read_text())["schemes"]["6dma"]["mean"]
    assert float(table["6dma/paper", "0"]["sum_rate"]) == pytest.approx(expected, rel=1e-5)

    before = {path.name: path.read_bytes() for path in [*(folder / "figures").iterdir(), folder / "report.html"]}
    assert b"&lt;i&gt;$Limit$" in before["report.html"]
    shutil.rmtree(folder / "figures")
    assert command("report", folder).code == 0
    assert {
        path.name: path.read_bytes() for path in [*(folder / "figures").iterdir(), folder / "report.html"]
    } == before
    assert "finished study" in study("out").err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("array.rotation_deg", "array.spin", "array.spin is not a setting"),
        ("[0, 30]", "[0, 300]", "rotation_deg is 300"),
        ("[0, 30]", "5", "expected a list"),
        ("turn:", "../turn:", "names files"),
        ("figures", "pictures", "pictures"),
        ("[paper,", "[papr,", "solver/papr"),
        ("{setting", "{{setting", "Cannot read the study file"),
    ],
)
def test_a_bad_study_is_refused_before_any_work(study, tmp_path, old, new, message):
    (tmp_path / "mine.yaml").write_text(STUDY.replace(old, new))
    done = study("out")
    assert (done.code, message in done.err) == (2, True)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("preset", "figures"), [("quick", 50), ("fronthaul", 3)])
@pytest.mark.figures
def test_presets_draw_their_figures(command, tmp_path, preset, figures):
    tiny = (
        "drops=2",
        "solver.iterations=2",
        "evaluation.samples=16",
        "solver.validation_samples=16",
        "schemes=[fpa,6dma]",
    )
    assert command("study", f"study={preset}", *tiny, "hydra.run.dir=out").code == 0
    assert [len(list((tmp_path / "out/figures").glob(f"*.{kind}"))) for kind in ("pdf", "png", "csv")] == [figures] * 3


def test_a_killed_study_resumes(study, process, wait_for, tmp_path):
    study("whole")
    child = process("study", "study_file=mine.yaml", "hydra.run.dir=out")
    wait_for(child, tmp_path, "out/chunks/6dma*/*.npz")
    child.kill()
    assert child.wait() == -signal.SIGKILL
    assert "seed was 0 and is now 5" in study("out", "seed=5").err
    done = study("out")
    assert " of 14 chunks" in done.out
    assert "14 of 14" not in done.out
    assert rates(tmp_path / "out") == rates(tmp_path / "whole")


def test_shards_merge_and_a_failed_one_runs_again_alone(study, tmp_path):
    study("whole")
    local = ("cluster.executor=local", "cluster.shards=2")
    # A folder where shard 1 must write its first chunk makes that job fail.
    assert study("out", "cluster.shards=14", "cluster.only=[0]").code == 0
    obstacle = next((tmp_path / "out/chunks").glob("fpa-*")) / "2-4.npz"
    obstacle.mkdir()
    failed = study("out", *local)
    assert failed.code != 0
    assert "Shard 1 failed: IsADirectoryError" in failed.err
    assert "Shard 0" not in failed.err
    obstacle.rmdir()
    assert "7 of 14 chunks" in study("out", *local, "cluster.only=[1]").out
    assert rates(tmp_path / "out") == rates(tmp_path / "whole")


def test_a_preempted_shard_is_requeued(study, process, wait_for, tmp_path):
    slow = "solver=adaptive", "solver.iterations=1000", "solver.scouts=0"
    study("whole", *slow)
    child = process(
        "study", "study_file=mine.yaml", "hydra.run.dir=out", "cluster.executor=local", "cluster.shards=1", *slow
    )
    wait_for(child, tmp_path, "out/chunks/position*/*.npz")
    # A local job's number is its controller's process number, and SIGUSR2 is what Slurm sends before preempting.
    controller = int(next((tmp_path / "out/jobs").glob("*_log.out")).name.split("_")[0])
    os.kill(int(subprocess.check_output(["pgrep", "-P", str(controller)])), signal.SIGUSR2)
    assert child.wait() == 0
    assert "requeue" in "".join(log.read_text() for log in (tmp_path / "out/jobs").glob("*_log.out")).lower()
    assert rates(tmp_path / "out") == rates(tmp_path / "whole")


def test_local_jobs_are_refused_where_their_signal_is_missing(command, monkeypatch):
    monkeypatch.delattr("signal.SIGUSR2")
    done = command("study", "study=quick", "cluster.executor=local", "hydra.run.dir=out")
    assert (done.code, "needs the signal SIGUSR2, which Windows lacks" in done.err) == (2, True)
