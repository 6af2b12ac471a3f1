"""A store lets a job go on, and never gives a stale number."""

import errno
import signal
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import pytest
import torch

from torch6dma import InputError
from torch6dma.problems import Box, Effort, load_solution, maximize, store

BRIEF = Effort(starts=2, rounds=0, steps=3, polish=0)
DATA = {"a": torch.linspace(0.1, 0.9, 4)[:, None]}
CONSTANT = 1.0
SETTINGS = {"weight": 1.0}
JOB = """
import sys, time, torch
from pathlib import Path
from torch6dma.problems import Box, Effort, maximize

def observer(evaluations, values, instances):
    if instances.start >= 2 and Path("hold").exists():
        Path("held").touch()
        time.sleep(60)

data = {"a": torch.linspace(0.1, 1, 6)[:, None]}
best = maximize(
    lambda x, data: (9 * x["p"] * data["a"]).sin().sum(1), {"p": Box(3, 0, 1)}, data,
    effort=Effort(4, 1, 5, 5), memory_gb=1e-5, store=sys.argv[1], observer=observer,
)
best.save(sys.argv[2])
"""


def closeness(x, data):
    return -(x["p"] - data["a"]).square().sum(1) * CONSTANT * SETTINGS["weight"]


def solve(folder, objective=closeness, kind=None, data=DATA, **options):
    options.setdefault("effort", BRIEF)
    return maximize(objective, {"p": kind or Box(2, 0, 1)}, data, store=folder, **options)


def test_a_second_call_reads_the_whole_answer(tmp_path):
    options = {"constraints": lambda x, data: x["p"] - 0.5, "effort": "quick"}
    first = solve(tmp_path, **options)
    second = solve(tmp_path, **options)
    assert (first.reused, second.reused) == (0, 4)
    assert "4 of 4 answers were found there" in str(second)
    for name in ("x", "value", "curve", "curve_evaluations", "converged", "multipliers", "violated"):
        torch.testing.assert_close(getattr(second, name), getattr(first, name), rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize(
    "change",
    [
        {"data": {"a": DATA["a"] + 1e-6}},
        {"seed": 1},
        {"method": "random"},
        {"effort": Effort(3, 0, 3, 0)},
        {"dtype": torch.float64},
        {"start": {"p": [0.5, 0.5]}},
        {"kind": Box(2, 0, 0.9)},
        {"constraints": lambda x, data: x["p"] - 2},
        {"objective": lambda x, data: closeness(x, data).clamp_min(-100)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_problem_or_option_is_solved_anew(tmp_path, change):
    solve(tmp_path)
    assert solve(tmp_path, **change).reused == 0
    assert solve(tmp_path).reused == 4


def test_a_changed_constant_is_noticed_wherever_it_lives(tmp_path, monkeypatch):
    """The floor never binds, so no value would show the change."""
    solve(tmp_path)
    monkeypatch.setitem(globals(), "CONSTANT", 1 + 1e-7)
    assert solve(tmp_path).reused == 0
    monkeypatch.setitem(SETTINGS, "weight", 1 + 1e-7)
    assert solve(tmp_path).reused == 0

    def floored(x, data, floor):
        return closeness(x, data).clamp_min(floor)

    config = SimpleNamespace(floor=-100.0)
    tensor = torch.tensor(-100.0)
    network = torch.nn.Linear(2, 1)
    changes = {
        lambda x, data: floored(x, data, config.floor): lambda: setattr(config, "floor", -200.0),
        partial(floored, floor=tensor): lambda: tensor.mul_(2),
        lambda x, data: network(x["p"].float())[:, 0]: lambda: network.bias.data.add_(1e-6),
    }
    for objective, change in changes.items():
        solve(tmp_path, objective)
        assert solve(tmp_path, objective).reused == 4
        change()
        assert solve(tmp_path, objective).reused == 0


def test_a_damaged_chunk_is_solved_again(tmp_path):
    first = solve(tmp_path, memory_gb=1e-6)
    chunk = min(tmp_path.rglob("*.npz"))
    chunk.write_bytes(chunk.read_bytes()[:200])
    second = solve(tmp_path, memory_gb=1e-6)
    assert second.reused == 3
    assert torch.equal(second.x["p"], first.x["p"])


def test_a_full_disk_costs_no_answer_and_leaves_no_part(tmp_path, monkeypatch):
    def full(file, **_):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        for name in ("savez", "savez_compressed"):
            patch.setattr(store.np, name, full)
        with pytest.warns(UserWarning, match="No space left on device"):
            best = solve(tmp_path)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
    assert torch.equal(best.value, solve(tmp_path).value)


def test_a_store_that_is_a_file_is_refused_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="file"):
        solve(tmp_path / "file")


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_job_goes_on_in_two_writers_with_the_numbers_of_an_unbroken_one(tmp_path, wait_for, monkeypatch):
    def start(*arguments):
        line = [sys.executable, "job.py", *arguments]
        return subprocess.Popen(line, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)

    monkeypatch.chdir(tmp_path)
    (tmp_path / "job.py").write_text(JOB)
    (tmp_path / "hold").touch()
    with start("store", "never.npz") as killed:
        wait_for(killed, tmp_path, "held")
        killed.send_signal(signal.SIGKILL)
    (tmp_path / "hold").unlink()
    writers = [start("store", "one.npz"), start("store", "two.npz")]
    monkeypatch.setattr(sys, "argv", ["job.py", "other", "whole.npz"])
    exec(JOB, {"__name__": "job"})
    whole = load_solution("whole.npz")
    for writer, file in zip(writers, ("one.npz", "two.npz"), strict=True):
        output = writer.communicate()[0]
        assert writer.returncode == 0, output
        assert torch.equal(load_solution(file).x["p"], whole.x["p"])
        assert load_solution(file).reused >= 2
    assert len(list(tmp_path.glob("store/*/*"))) == 6
