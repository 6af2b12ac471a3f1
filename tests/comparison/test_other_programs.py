"""MATLAB's file, OmegaConf's containers, and what a run tells of itself."""

import gc
import os
import signal
import sys
import time
import weakref
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf
from scipy.io import loadmat

from torch6dma import Objective, Panel, Pilots, Ring, Solver, System, Uncertainty, compare, load_site
from torch6dma.experiment.stopping import stoppable
from torch6dma.receivers import Serial
from torch6dma.report import console
from torch6dma.report.matlab import variable_name

DATA = Path(__file__).parents[1] / "data/hardware_and_tracers"
SITE = load_site(DATA / "aps.csv", DATA / "paths.csv", DATA / "users.csv")


def assert_holds(mat, value, place=""):
    """Everything in a JSON value is in what SciPy read."""
    if isinstance(value, dict):
        for key, entry in value.items():
            assert_holds(mat[variable_name(key, ())], entry, f"{place}.{key}")
    elif isinstance(value, list) and value and isinstance(value[0], dict | str):
        for item, entry in zip([mat] if len(value) == 1 else mat, value, strict=True):
            assert_holds(item, entry, place)
    elif isinstance(value, str):
        assert mat == value, place
    else:
        np.testing.assert_array_equal(np.ravel(mat), np.ravel(np.array(value, float)), place)


@pytest.mark.filterwarnings("ignore:objective.min_rate has no effect")
@pytest.mark.parametrize(
    ("system", "objective", "means"),
    [
        (System(link="both"), Objective(min_rate=12), {"uplink": 45.78, "downlink": 44.91, "utility": 45.34}),
        (System(robust=Uncertainty(angle_deg=1)), None, {"uncertain": 45.27}),
    ],
)
def test_the_mat_file_has_every_field_of_the_results(tmp_path, system, objective, means):
    results = compare(SITE, system, Solver(2), objective, schemes=["fpa", "6dma"])
    results.save_mat(tmp_path / "r.mat")
    mat, record = loadmat(tmp_path / "r.mat", simplify_cells=True), dict(results.record)
    assert_holds(mat, {**record.pop("schemes"), **record})
    assert {name: mat["fpa"][name]["mean"] for name in means} == pytest.approx(means, abs=0.01)
    assert objective is None or len(mat["fpa"]["under_min_rate"]) == 4


def test_omegaconfs_containers_are_pythons():
    values = {"schemes": ["fpa", "6dma"], "weights": [1, 2, 1], "order": [1, 0], "options": {"gamma": [10, 1]}}
    values["array"] = {"rotation_deg": [5, 6, 7], "per_ap": {"AP1": {"rotation_deg": [1, 2, 3]}}}

    def settings(given):
        system, solver = System(Panel(**given["array"]), Serial(given["order"])), Solver(2, options=given["options"])
        goal = Objective(weights=given["weights"])
        results = compare(Ring("uniform", 2, 3), system, solver, goal, schemes=given["schemes"], drops=1, samples=16)
        return results.record["settings"], results["6dma"].mean

    assert settings(OmegaConf.create(values)) == settings(values)


def test_results_say_that_pilots_follow_the_users_order():
    for count, said in ((3, True), (4, False)):
        assert ("users' order" in compare(SITE, System(pilots=Pilots(count)), schemes="fpa").table()) == said


def test_errors_in_finalisers_are_reported_until_a_stop(monkeypatch):
    class Faulty:
        def __del__(self):
            raise ValueError

    reported = []
    monkeypatch.setattr(sys, "unraisablehook", reported.append)
    with stoppable():
        Faulty()
    assert (len(reported), sys.unraisablehook) == (1, reported.append)
    with pytest.raises(KeyboardInterrupt), stoppable(), stoppable():
        signal.raise_signal(signal.SIGTERM)
    Faulty()
    assert len(reported) == 1


def test_a_stop_inside_a_finaliser_is_not_lost(monkeypatch):
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)

    class Held:
        pass

    def interrupted(_):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(1)

    with pytest.raises(KeyboardInterrupt), stoppable():
        reference = weakref.ref(Held(), interrupted)
        gc.collect()
        for _ in range(500):
            time.sleep(0.01)
    assert reference() is None


def test_a_stopped_run_offers_only_what_it_saved(command, monkeypatch):
    from torch6dma.comparison.scheme_task import SchemeTask

    line = "scenario.num_aps=2", "drops=4", "chunk_drops=2", "schemes=[fpa,pointing]", "hydra.run.dir=o"
    run, allowed = SchemeTask.run, []

    def limited(*arguments):
        if not allowed:
            raise KeyboardInterrupt
        run(*arguments, *allowed.pop())

    monkeypatch.setattr(SchemeTask, "run", limited)
    assert command("run", *line).err.endswith("Stopped. No work had been saved yet.\n")
    allowed += [()] * 3
    assert "To resume" in command("run", *line).err
    allowed += [()]
    assert "Drops found: fpa 4, pointing 2. Drops left: pointing 2." in command("run", *line).out


def test_a_log_estimates_the_time_left(monkeypatch, capsys):
    with console.Progress(100) as progress:
        for now, done in ((0, 20), (60, 30)):
            monkeypatch.setattr(console.time, "monotonic", lambda now=now: now)
            progress.update(done, "work")
    assert capsys.readouterr().err == " 20% work\n 30% work; about 7 min left\n"
