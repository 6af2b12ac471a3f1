import re
import shlex
import warnings

import pytest
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from tests.compat.record import settings
from torch6dma.experiment.help import COMMANDS

TINY = ("scenario.num_aps=2", "scenario.num_users=2", "drops=2", "evaluation.samples=16", "hydra.run.dir=out")
CONFIGS = {"run": "run", "study": "run_study", "score": "score", "policy": "train_policy"}


@pytest.mark.parametrize("name", COMMANDS)
def test_help_offers_only_what_the_command_takes(command, name):
    shown = command(name, "--help")
    assert shown.code == 0
    assert ("policy=smoke" in shown.out) == (name == "policy")
    for example in COMMANDS[name].examples:
        assert example in shown.out
        assert settings(CONFIGS[name], *shlex.split(example))
    offered = {line.split()[0].partition("=")[0] for line in shown.out.splitlines() if re.match(r"  \S+=", line)}
    own = set(settings(CONFIGS[name])) - (set(settings("run")) if name in ("study", "score") else set())
    assert {key for key in own if not key.startswith("study.")} - offered <= {"scenario.name", "receiver._target_"}


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("pilots.boost_db=3", "pilots.boost_db has no effect without pilots.count."),
        ("pilots.boost_db=3 pilots.count=2", None),
        ("power.range_db=10", "power.range_db has no effect without power.control."),
        ("objective.margin=0.1", "objective.margin has no effect without objective.min_rate."),
        ("pose.held_out=0.3", "pose.held_out has no effect without pose.shared."),
        ("solver.optimizer=Adam solver.rho=0.5", "solver.rho has no effect without solver.optimizer=cssca."),
        ("solver.refit_every=5", "solver.refit_every has no effect without a receiver whose"),
        ("solver.refit_every=5 receiver=serial", None),
        ("schemes=[orientation] array.region_wavelengths=2", "array.region_wavelengths has no effect on orientation."),
        ("schemes=[centralized_fpa,6dma] receiver=mr", None),
        ("scenario.num_paths=1 scenario.rician_db=3", "scenario.rician_db has no effect without"),
        ("array.region_wavelengths=0 array.position_step_mm=1", "array.position_step_mm has no effect without room"),
    ],
)
def test_a_typed_setting_without_effect_gets_a_warning(command, overrides, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert command("run", *TINY, "solver.iterations=2", "schemes=[6dma]", *overrides.split()).code == 0
    messages = [str(warning.message) for warning in caught if warning.category is UserWarning]
    assert [message[: len(expected or "")] for message in messages] == ([expected] if expected else [])


@pytest.mark.filterwarnings("ignore:array.rotation_deg has no effect")
def test_hparams_name_the_scheme_and_keep_one_type(command, tmp_path):
    rows = []
    for folder, overrides in (("a", ()), ("b", ("pilots.count=2", "array.rotation_deg=[1,2,3]", "receiver=serial"))):
        command("run", *TINY, "schemes=[centralized_fpa,fpa]", *overrides, f"hydra.run.dir={folder}")
        events = EventAccumulator(str(tmp_path / folder / "tensorboard/centralized_fpa")).Reload()
        content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        rows.append(metadata.parse_session_start_info_plugin_data(content))
    assert [row.group_name for row in rows] == [f"centralized_fpa {name} in {tmp_path}" for name in "ab"]
    first, second = ({key: value.WhichOneof("kind") for key, value in row.hparams.items()} for row in rows)
    assert first == second
    assert [row.hparams["pilots.count"].number_value for row in rows] == [0, 2]
    assert rows[1].hparams["receiver"].string_value == "centralized"
