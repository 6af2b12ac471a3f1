"""Programs and files of every release keep working. `record.py` made the data from each release."""

import dataclasses
import functools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.compat import offered, record
from torch6dma import Ring, System, evaluate, load_design, load_policy, load_results, load_testbed
from torch6dma.comparison.before_scouts import THOROUGH
from torch6dma.problems import load_solution, maximize
from torch6dma.receivers import Serial
from torch6dma.version import code_name

RELEASES = [Path(__file__).parents[1] / "data" / f"format{number}" for number in (1, 2, 3, 4)]
FIRST, SECOND, THIRD, FOURTH = RELEASES
SAME_ON_A_CPU = ["torch6dma.problems.maximize: memory_gb has another default"]  # None is 1 there, as it was.
UNRELEASED = FIRST.with_name("unreleased")
todays_settings = functools.cache(record.settings)  # Hydra is slow, and the releases share most command lines.


# best_fixed now tunes its weights: 300 steps of 16 samples, 3 finalists on 192 each, and one more fit on 512.
TUNING_SAMPLES = 300 * 16 + 3 * 192 + 512
pytestmark = pytest.mark.filterwarnings(
    "ignore:This work began without scouts",
    "ignore:.* has no curve, because",
    "ignore:The chunks of .* from version",
    "ignore:Too few poses",
)


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request):
    return request.param


def stored(path):
    return json.loads(path.read_text())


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
    old = offered.parameters(lambda a, b=1, *, c=2: None)
    assert not [*breaks(old, offered.parameters(lambda a, b=1, d=0, *, e=5, c=2: None))]
    for new in (lambda b=1, a=0, c=2: 0, lambda a, b=3, c=2: 0, lambda a, b=1: 0, lambda a, b=1, *, c=2, d: 0):
        assert [*breaks(old, offered.parameters(new))]


def broken_names(interface):
    found = []
    for name, old in interface.items():
        owner, _, member = name.rpartition(".")
        owner = offered.resolved(owner)
        if dataclasses.is_dataclass(owner) and member in owner.__dataclass_fields__:
            continue
        if offered.resolved(name) is offered.MISSING:
            found.append(f"{name} is gone")
        elif old is not None:
            found += [f"{name}: {each}" for each in breaks(old, offered.parameters(offered.resolved(name)))]
    return [each for each in found if each not in SAME_ON_A_CPU]


def test_every_name_and_parameter_remains(release):
    assert not broken_names(stored(release / "interface.json"))


def test_a_name_that_is_gone_is_noticed():
    gone = ["torch6dma.report.style.nothing", "torch6dma.nowhere.Ring", "torch6dma.Ring.nothing"]
    assert broken_names(dict.fromkeys(gone)) == [f"{name} is gone" for name in gone]


def test_offered_names_are_found_in_scripts_and_in_the_manual(tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "docs/draw.py").write_text("from torch6dma.presentation import style\nstyle.sheet(2).x")
    program = "```python\nimport torch6dma.errors as e\ne.naming\n```"
    (tmp_path / "README.md").write_text(f"{program}\n\n`files.atomic`, `a.b`. Use `@replaceable` of `backends`.")
    expected = "backends backends.replaceable errors errors.naming files.atomic presentation.style"
    expected += " presentation.style.sheet"
    assert offered.names(tmp_path) == [f"torch6dma.{name}" for name in expected.split()]


def test_every_name_on_offer_is_recorded():
    """A name is then under the checks above from the day on which a script or the manual first uses it."""
    recorded = {name for path in [*RELEASES, UNRELEASED] for name in stored(path / "interface.json")}
    new = [name for name in offered.names(Path(__file__).parents[2]) if name not in recorded]
    assert not new, "Run python -m tests.compat.offered"
    assert not broken_names(stored(UNRELEASED / "interface.json")), "If no release had it, run the same"


def test_every_override_remains_with_its_default(release):
    for line, old in stored(release / "overrides.json").items():
        # The bare command trains the shipped policy, and policy=full keeps what it trained.
        new = todays_settings(*line.split(), *["policy=full"] * (line == "train_policy" and release in (FIRST, SECOND)))
        # This one spends its samples on scouts. A run that began without them goes on so.
        if line == "run solver=thorough" and "solver.scouts" not in old:
            new = new | {f"solver.{name}": value for name, value in THOROUGH.items()}
        assert {key: new.get(key, "gone") for key in old} == old, line


def test_a_seed_gives_the_same_drops_and_fading(release):
    now = record.draws()
    with np.load(release / "draws.npz") as then:
        for name, values in then.items():
            np.testing.assert_allclose(now[name], values, rtol=1e-5, atol=1e-6, err_msg=name)


@pytest.mark.parametrize("kind", ["CSSCA", "ConstrainedCSSCA"])
def test_optimizer_states_continue(release, kind):
    saved = {name: record.decode(value) for name, value in stored(release / "optimizers.json")[kind].items()}
    params, optimizer, step = record.optimizer_problem(kind)
    with torch.no_grad():
        for param, value in zip(params, saved["params"], strict=True):
            param.copy_(value)
    optimizer.load_state_dict(saved["state"])
    for _ in range(3):
        step()
    torch.testing.assert_close(params, saved["three_steps_later"])


def test_policy_weights_and_a_design_saved_from_python(release):
    csi, expected = Ring("uniform", 2, 3).csi(2), stored(release / "expected.json")
    pose = load_policy(release / "policy/policy.safetensors").design(csi)
    torch.testing.assert_close(pose.orientations, torch.tensor(expected["policy_orientations"]))
    rates = evaluate(csi, load_design(release / "from_python.npz").design, System(receiver=Serial())).rates
    np.testing.assert_allclose(rates, expected["from_python"], rtol=1e-4)


def test_a_design_for_other_hardware_scores_as_its_run_did(release, command, tmp_path):
    assert command("score", f"design={release / 'hardware/designs/6dma.npz'}", "hydra.run.dir=out").code == 0
    scored = json.loads((tmp_path / "out/score.json").read_text())["schemes"]["saved_weights"]
    assert scored["sum_rate"] == pytest.approx(
        stored(release / "hardware/results.json")["schemes"]["6dma"]["sum_rate"], rel=1e-4
    )


def resume(release, command, tmp_path, name):
    script, arguments, _ = {**record.STOPPED, **record.STOPPED_LATER, **record.STOPPED_THIRD}[name]
    folder = shutil.copytree(release / "stopped" / name, tmp_path / name)
    done = command(script, *arguments, f"hydra.run.dir={folder}")
    assert done.code == 0, done.err
    return done, folder


def test_a_half_finished_run_keeps_its_chunks(release, command, tmp_path):
    _, folder = resume(release, command, tmp_path, "run")
    entry = json.loads((folder / "results.json").read_text())["schemes"]["6dma"]
    with np.load(release / "stopped/run/chunks/6dma/0-2.npz") as chunk:
        assert entry["user_rates"][:2] == chunk["rates"].tolist()
        assert entry["seconds"] > chunk["seconds"].item()
    assert len(entry["sum_rate"]) == 4


@pytest.mark.filterwarnings("ignore:evaluation.curve_points has no effect")
def test_a_half_finished_shared_pose_is_kept(release, command, tmp_path):
    _, folder = resume(release, command, tmp_path, "shared")
    with np.load(release / "stopped/shared/chunks/6dma/pose.npz") as pose:
        assert load_design(folder / "designs/6dma.npz").design.positions[3].tolist() == pose["positions"][0].tolist()


def test_a_half_finished_study_keeps_its_chunks(release, command, tmp_path):
    kept = len(list((release / "stopped/study/chunks").glob("*/*.npz")))
    assert kept > 0
    assert f"{20 - kept} of 20 chunks" in resume(release, command, tmp_path, "study")[0].out


def test_half_finished_training_continues(release, command, tmp_path):
    done, folder = resume(release, command, tmp_path, "training")
    assert "Resuming from step 10" in done.out
    assert load_policy(folder / "policy.safetensors").architecture.width == 4


@pytest.mark.parametrize("name", record.MODELS)
@pytest.mark.parametrize("release", [SECOND, THIRD, FOURTH], ids=lambda path: path.name)
def test_results_of_other_models_open_and_their_designs_keep_their_rates(release, name):
    results = load_results(release / name)
    for scheme, design in results.designs.items():
        found = evaluate(Ring("uniform", 2, 3), design, samples=64).sum_rate
        assert found.tolist() == pytest.approx(results[scheme].sum_rate.tolist(), rel=1e-4)
    assert list(results.designs) == ["fpa", "6dma"]


@pytest.mark.parametrize(
    ("release", "name"),
    [
        *((SECOND, name) for name in ("default", "robust", "walking", "thorough")),
        (THIRD, "default"),
        *((FOURTH, name) for name in ("default", "searches", "sounded")),
    ],
)
def test_a_half_finished_run_ends_as_it_would_have(release, command, tmp_path, name):
    _, folder = resume(release, command, tmp_path, name)
    found = load_results(folder)
    for scheme, entry in stored(release / "finished" / name / "results.json")["schemes"].items():
        # The release ran with AVX-512. Other instructions round differently, which a long search magnifies.
        assert found[scheme].sum_rate.tolist() == pytest.approx(entry["sum_rate"], rel=0.03)
        assert found[scheme].mean == pytest.approx(entry["mean"], rel=0.01)
        tuning = TUNING_SAMPLES if scheme == "best_fixed" else 0
        assert found[scheme].entry.get("design_samples", 0) == entry.get("design_samples", 0) + tuning


def test_a_half_finished_robust_study_keeps_its_chunks(command, tmp_path):
    kept = len(list((SECOND / "stopped/robust_study/chunks").glob("*/*.npz")))
    arguments = *record.STOPPED_LATER["robust_study"][1], "cluster.shards=20", "cluster.only=[2]"
    folder = shutil.copytree(SECOND / "stopped/robust_study", tmp_path / "study")
    assert list(folder.glob("chunks/6dma*/0-2.npz"))
    done = command("study", *arguments, f"hydra.run.dir={folder}")
    assert f"{20 - kept} chunks of other shards" in done.out, done.err


@pytest.mark.parametrize(("name", "kind"), [("default_training", "messages"), ("unrolled_training", "unrolled")])
def test_half_finished_training_keeps_its_kind(command, tmp_path, name, kind):
    done, folder = resume(SECOND, command, tmp_path, name)
    assert "Resuming from step 5" in done.out
    assert load_policy(folder / "policy.safetensors").architecture.kind == kind


@pytest.mark.parametrize("name", ["unrolled_as_unrolled", "unrolled_as_messages"])
def test_unrolled_weights(name):
    pose = load_policy(SECOND / f"policy/{name}.safetensors").design(Ring("uniform", 2, 3).csi(2))
    expected = torch.tensor(stored(SECOND / "expected.json")[name])
    torch.testing.assert_close(pose.orientations, expected, atol=2e-3, rtol=0)


def test_a_design_with_extra_variables_and_a_testbeds_file():
    expected, system = stored(THIRD / "expected.json"), System(channel=record.attenuators())
    rates = evaluate(Ring("uniform", 2, 3).csi(2), load_design(THIRD / "extra.npz"), system).rates
    np.testing.assert_allclose(rates, expected["extra"], rtol=1e-4)
    np.testing.assert_allclose(evaluate(load_testbed(THIRD / "testbed.npz")).rates, expected["testbed"], rtol=0.02)


@pytest.mark.parametrize(("name", "redone"), [("searches", "swarm"), ("sounded", "6dma_known")])
def test_chunks_of_a_changed_method_are_redone_and_the_others_kept(command, tmp_path, name, redone):
    with pytest.warns(UserWarning) as caught:
        _, folder = resume(THIRD, command, tmp_path, name)
    said, found = " ".join(str(each.message) for each in caught), load_results(folder)
    assert f"chunks of {redone} from version 0.1.0 are computed again" in said
    assert "6dma has no curve" in said
    assert (found["6dma"]["code"], found[redone]["code"]) == (["0.1.0", code_name()], [code_name()])
    assert "Part of the results was computed with version 0.1.0." in (folder / "latex/methods.tex").read_text()
    with np.load(THIRD / "stopped" / name / "chunks/6dma/0-2.npz") as chunk:
        assert found["6dma"]["user_rates"][:2] == chunk["rates"].tolist()
    expected = stored(THIRD / "finished" / name / "results.json")["schemes"]["6dma"]["mean"]
    # The drops that are left get today's estimate, which may do better than the release's.
    highest = found["6dma_known"].mean if name == "sounded" else expected
    assert 0.98 * expected < found["6dma"].mean < 1.02 * highest


def test_a_stored_solution_opens_whole():
    best = load_solution(FOURTH / "solution.npz")
    expected = stored(FOURTH / "expected.json")
    assert best.value.tolist() == expected["solution_value"]
    assert best.violation.tolist() == expected["solution_violation"]
    assert best.x["p"].tolist() == expected["solution_shares"]
    assert (best.x["w"].dtype, best.x["port"].dtype) == (torch.complex64, torch.long)
    assert best.curve.shape == (2, len(best.curve_evaluations))
    assert "2 instances, by cssca" in str(best)
    assert best.feasible.tolist() == [True, False]
    assert (best.converged, best.seed, best.goal) == (None, None, "maximize")


def test_a_users_kinds_keep_their_limits_and_reach_the_stored_value():
    with pytest.warns(UserWarning, match="1 of 2 instances"):
        best = maximize(*record.own_kinds(), constraints=lambda x, data: x["p"][:, :1] - data["most"][:, None])
    expected = stored(FOURTH / "expected.json")
    assert best.value[0] == pytest.approx(expected["solution_value"][0], abs=1e-3)
    assert best.violation.tolist() == pytest.approx(expected["solution_violation"], abs=1e-6)
    assert best.x["p"].sum(1).tolist() == pytest.approx([1, 1])
    assert best.x["w"].abs().max() <= 1 + 1e-6
