"""Programs and files of the first release keep working. `record.py` made the data from that release."""

import dataclasses
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.compat import record
from torch6dma import Ring, System, evaluate, load_design, load_policy
from torch6dma.receivers import Serial

STORED = Path(__file__).parents[1] / "data/format1"


def stored(name):
    return json.loads((STORED / name).read_text())


def breaks(old, new):
    """Name the ways in which a call that suits the old parameters may not suit the new ones."""
    places, defaults = {p[0]: (i, p[1]) for i, p in enumerate(new)}, {p[0]: p[2] for p in new}
    for index, (name, kind, default) in enumerate(old):
        if name not in places or (kind == "POSITIONAL_OR_KEYWORD" and places[name] != (index, kind)):
            yield f"{name} is gone or has moved"
        elif default is not None and defaults[name] != default and not (default == "<object>" and defaults[name]):
            yield f"{name} has another default"
    for name, kind, default in new:
        if default is None and not kind.startswith("VAR") and name not in [p[0] for p in old]:
            yield f"{name} is new and required"


def test_the_comparison_of_parameters_notices_breaks():
    old = record.parameters(lambda a, b=1, *, c=2: None)
    assert not [*breaks(old, record.parameters(lambda a, b=1, d=0, *, e=5, c=2: None))]
    for new in (lambda b=1, a=0, c=2: 0, lambda a, b=3, c=2: 0, lambda a, b=1: 0, lambda a, b=1, *, c=2, d: 0):
        assert [*breaks(old, record.parameters(new))]


def test_every_name_and_parameter_remains():
    problems = []
    for name, old in stored("interface.json").items():
        owner, _, member = name.rpartition(".")
        owner = pkgutil.resolve_name(owner)
        if dataclasses.is_dataclass(owner) and member in owner.__dataclass_fields__:
            continue
        if not hasattr(owner, member):
            problems.append(f"{name} is gone")
        elif old is not None:
            problems += [f"{name}: {problem}" for problem in breaks(old, record.parameters(getattr(owner, member)))]
    assert not problems


@pytest.mark.parametrize(("line", "old"), stored("overrides.json").items(), ids=stored("overrides.json"))
def test_every_override_remains_with_its_default(line, old):
    new = record.settings(*line.split())
    assert {key: new.get(key, "gone") for key in old} == old


def test_a_seed_gives_the_same_drops_and_fading():
    now = record.draws()
    with np.load(STORED / "draws.npz") as then:
        for name, values in then.items():
            np.testing.assert_allclose(now[name], values, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("kind", ["CSSCA", "ConstrainedCSSCA"])
def test_optimizer_states_continue(kind):
    saved = {name: record.decode(value) for name, value in stored("optimizers.json")[kind].items()}
    params, optimizer, step = record.optimizer_problem(kind)
    with torch.no_grad():
        for param, value in zip(params, saved["params"], strict=True):
            param.copy_(value)
    optimizer.load_state_dict(saved["state"])
    for _ in range(3):
        step()
    torch.testing.assert_close(params, saved["three_steps_later"])


def test_policy_weights_and_a_design_saved_from_python():
    csi, expected = Ring("uniform", 2, 3).csi(2), stored("expected.json")
    pose = load_policy(STORED / "policy/policy.safetensors").design(csi)
    torch.testing.assert_close(pose.orientations, torch.tensor(expected["policy_orientations"]))
    rates = evaluate(csi, load_design(STORED / "from_python.npz").design, System(receiver=Serial())).rates
    np.testing.assert_allclose(rates, expected["from_python"], rtol=1e-4)


def test_a_design_for_other_hardware_scores_as_its_run_did(command, tmp_path):
    assert command("score", f"design={STORED / 'hardware/designs/6dma.npz'}", "hydra.run.dir=out").code == 0
    scored = json.loads((tmp_path / "out/score.json").read_text())["schemes"]["saved_weights"]
    assert scored["sum_rate"] == pytest.approx(stored("hardware/results.json")["schemes"]["6dma"]["sum_rate"], rel=1e-4)


def resume(command, tmp_path, name):
    script, arguments, _ = record.STOPPED[name]
    folder = shutil.copytree(STORED / "stopped" / name, tmp_path / name)
    done = command(script, *arguments, f"hydra.run.dir={folder}")
    assert done.code == 0, done.err
    return done, folder


def test_a_half_finished_run_keeps_its_chunks(command, tmp_path):
    _, folder = resume(command, tmp_path, "run")
    entry = json.loads((folder / "results.json").read_text())["schemes"]["6dma"]
    with np.load(STORED / "stopped/run/chunks/6dma/0-2.npz") as chunk:
        assert entry["user_rates"][:2] == chunk["rates"].tolist()
        assert entry["seconds"] > chunk["seconds"].item()
    assert len(entry["sum_rate"]) == 4


@pytest.mark.filterwarnings("ignore:evaluation.curve_points has no effect")
def test_a_half_finished_shared_pose_is_kept(command, tmp_path):
    _, folder = resume(command, tmp_path, "shared")
    with np.load(STORED / "stopped/shared/chunks/6dma/pose.npz") as pose:
        assert load_design(folder / "designs/6dma.npz").design.positions[3].tolist() == pose["positions"][0].tolist()


def test_a_half_finished_study_keeps_its_chunks(command, tmp_path):
    kept = len(list((STORED / "stopped/study/chunks").glob("*/*.npz")))
    assert kept > 0
    assert f"{20 - kept} of 20 chunks" in resume(command, tmp_path, "study")[0].out


def test_half_finished_training_continues(command, tmp_path):
    done, folder = resume(command, tmp_path, "training")
    assert "Resuming from step 10" in done.out
    assert load_policy(folder / "policy.safetensors").architecture.width == 4
