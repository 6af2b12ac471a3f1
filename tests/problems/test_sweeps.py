import csv
import warnings

import numpy as np
import pytest
from scipy import stats

from torch6dma import InputError
from torch6dma.problems import Box, Effort, maximize, minimize, sweep

BASE = 50 * np.random.default_rng(0).random(9)
NOISE = np.random.default_rng(1).random(9)


@pytest.mark.figures
def test_the_files_hold_paired_intervals_and_users_text(tmp_path):
    methods = {"=ours_1 & $x$": lambda n: BASE + n + NOISE, "_fixed": lambda n: BASE}
    found = sweep([3, 1, 2], methods, "Users", published={"Theirs": [1, np.nan, 2]}, save=tmp_path / "fig")
    row = next(csv.DictReader((tmp_path / "fig.csv").read_text().splitlines()))
    interval = stats.ttest_rel(BASE + 3 + NOISE, BASE).confidence_interval()
    assert (row["method"], float(row["gain_low"]), float(row["gain_high"])) == (
        "'=ours_1 & $x$",
        *map(pytest.approx, interval),
    )
    assert r"=ours\_1 \& \$x\$" in (tmp_path / "fig.tex").read_text()
    assert (tmp_path / "fig.pdf").read_bytes().startswith(b"%PDF")
    figure = found.figure()
    assert [text.get_text().strip() for text in figure.legends[0].get_texts()] == [*methods, "Theirs"]
    assert list(figure.axes[0].lines[0].get_xdata()) == [1, 2, 3]
    assert all(tick == round(tick) for tick in figure.axes[1].get_xticks())


@pytest.mark.filterwarnings("ignore:.* not feasible")
def test_instances_that_are_not_feasible_are_counted_under_the_table():
    def solve(least):
        return maximize(
            lambda x, data: -x["z"][:, 0],
            {"z": Box(1, 0, 1)},
            constraints=lambda x, data: least - x["z"],
            effort="quick",
        )

    assert "ours: the means include instances that are not feasible: 1 at 2." in str(
        sweep([0.5, 2], {"ours": solve}, "Floor")
    )


def test_methods_must_share_their_instances():
    with pytest.raises(InputError, match=r"b at low: it gave \[3\] numbers"):
        sweep(["low"], {"a": lambda _: BASE, "b": lambda _: BASE[:3]}, "Load")


def test_convergence_and_multipliers_are_shown_and_saved(tmp_path):
    def solve(least, objective):
        return minimize(
            objective, {"z": Box(2, 0, 1)}, constraints=lambda x, data: least - x["z"][:, :1], effort="quick"
        )

    methods = {
        "kink": lambda least: solve(least, lambda x, data: (x["z"] - 0.3).abs().sum(1)),
        "smooth": lambda least: solve(least, lambda x, data: 3 * x["z"].sum(1)),
    }
    with pytest.warns(UserWarning):
        found = sweep([0.5, 2], methods, "Floor", save=tmp_path / "fig")
    assert "kink: the means include instances that have not converged: 1 at 0.5, 1 at 2." in str(found)
    assert "a gain under 0 is a saving" in str(found)
    assert ["smooth", "0.5", "1", "1", "3"] in [line.split() for line in str(found).splitlines()]
    rows = list(csv.DictReader((tmp_path / "fig.csv").read_text().splitlines()))
    assert [row["unconverged"] for row in rows] == ["1", "1", "0", "1"]
    assert (rows[2]["multipliers"], rows[3]["violated"]) == ("3", "constraints[:, 0] in 1")


@pytest.mark.parametrize(("solver", "sign"), [(maximize, -1), (minimize, 1)])
def test_a_movable_design_behind_its_fixed_reference_gets_a_warning(solver, sign):
    def solve(**options):
        def distance(x, data):
            return sign * (1 + (x["z"] - data["wanted"]).square().sum(1))

        return solver(distance, {"z": Box(4, 0, 1)}, {"wanted": [[0.5], [0.0], [1.0]]}, **options)

    fixed = {"z": [0.5] * 4}
    methods = {
        "weak": lambda _: solve(method="random", effort=Effort(8, 0, 1, 2)),
        "still": lambda _: solve(fixed=fixed),
    }
    with pytest.warns(UserWarning, match=r"weak at 1 is behind still in 1 of 3 instances \(instance 0\)"):
        sweep([1], methods, "Nothing")
    with warnings.catch_warnings(action="error"):
        found = sweep([1], methods | {"weak": lambda _: solve(effort="quick")}, "Nothing")
    assert "Every solution is feasible and has converged." in str(found)
