import csv
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import submitit
from scipy import stats

from torch6dma import InputError
from torch6dma.problems import Box, Effort, Math, maximize, minimize, sweep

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


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"save": "file/fig"}, "Cannot write .*fig.csv"),
        ({"save": "figures/"}, "names a folder"),
        ({"methods": {3: pytest.fail}}, "must be text, and 3 is not"),
        ({"methods": {"a": BASE}}, "expected a function"),
        ({"methods": {"a": lambda: 0}}, r"cannot be called as method\(value\)"),
        ({"published": {"Theirs": [1, None]}}, "Write math.nan"),
        ({"label": None}, "must be text"),
        ({"label": Math(r"$\nonsense$")}, "cannot be set"),
        ({"reference": "b"}, "expected the name of a method"),
        ({"decibels": True}, "expected one of dB, dBm"),
        ({"log_axes": "x"}, "positive numbers"),
        ({"panels": ["gain"]}, "expected one of means, gains, feasible"),
        ({"executor": 4}, "a method submit"),
        ({"warm_start": True}, r"method\(value, start=x\)"),
    ],
)
def test_arguments_are_checked_before_the_work(tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match=message):
        sweep(**{"values": [0, 1], "methods": {"a": lambda _: pytest.fail("It ran.")}, "label": "x"} | options)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError, InputError])
def test_a_stop_keeps_every_finished_point_and_an_earlier_result(tmp_path, failure):
    def second(value):
        if value == 3 and failure is not InputError:
            raise failure
        return np.where((value == 3) & (np.arange(9) == 4), np.nan, BASE)

    (tmp_path / "fig.csv").write_text("earlier")
    with pytest.raises(failure) as caught:
        sweep([1, 2, 3], {"first": lambda value: BASE + value, "second": second}, "Load", save=tmp_path / "fig")
    assert failure is not InputError or "second at 3: it gave NaN or an infinite number for instance 4" in str(
        caught.value
    )
    assert "second: not finished at 3." in caught.value.__notes__[-1]
    np.testing.assert_array_equal(caught.value.sweep.results["first"], BASE + np.array([[1], [2], [3]]))
    assert [row["value"] for row in rows_of(tmp_path / "fig.partial.csv")] == ["1", "2", "3", "1", "2"]
    assert (tmp_path / "fig.csv").read_text() == "earlier"
    caught.value.sweep.save(tmp_path / "so_far")
    sweep([1], {"first": lambda _: BASE}, "Load", save=tmp_path / "fig")
    assert not (tmp_path / "fig.partial.csv").exists()


@pytest.mark.parametrize(
    ("means", "spread", "expected"),
    [
        ([2e-4, 2], 0.01, ["2.00e-04 ± 2.5e-05", "2.00 ± 0.25"]),
        ([2.000e6, 2.004e6], 1e-5, ["2.00000e+06 ± 2.5e+02", "2.00400e+06 ± 2.5e+02"]),
        ([2.000e6, 2.004e6], 0, ["2.000e+06 ± 0.0e+00", "2.004e+06 ± 0.0e+00"]),
    ],
)
def test_digits_follow_the_interval(means, spread, expected):
    text = str(sweep(means, {"a": lambda mean: mean * (1 + spread * np.array([-1, 1]) * 12.5 / 12.706)}, "x"))
    assert all(each in text for each in expected)


def floors(least, limit=1.0):
    wanted = {"least": least * np.array([[0.1], [0.4], [0.8]])}
    with warnings.catch_warnings(action="ignore"):
        options = {"constraints": lambda x, data: data["least"] - x["z"], "effort": Effort(2, 0, 5, 30)}
        return minimize(lambda x, data: x["z"][:, 0], {"z": Box(1, 0, limit)}, wanted, **options)


def test_a_point_without_a_feasible_instance_is_marked_and_plain_numbers_have_no_count(tmp_path):
    found = sweep([1, 20], {"ours": floors, "plain": lambda _: [1, 2, 3]}, "Floor", save=tmp_path / "fig")
    (crosses,) = [line for line in found.figure().axes[0].lines if line.get_label() == "No instance is feasible"]
    assert list(crosses.get_xdata()) == [20]
    assert [row["infeasible"] for row in rows_of(tmp_path / "fig.csv")] == ["0", "3", "", ""]


def wavy(frequency, start=None, **options):
    data = {"a": np.linspace(0.2, 1, 3)[:, None]}
    options = {"effort": Effort(4, 1, 5, 5), "start": start} | options
    return maximize(lambda x, data: (frequency * data["a"] * x["z"]).sin().sum(1), {"z": Box(2, 0, 9)}, data, **options)


@pytest.mark.parametrize("kind", ["threads", "submitit"])
def test_an_executor_gives_the_same_numbers(kind, tmp_path):
    executor = ThreadPoolExecutor(2) if kind == "threads" else submitit.AutoExecutor(tmp_path, cluster="local")
    kinds = {"z": Box(2, 0, 9)}

    def solve(frequency):  # A local function travels whole, and a child could not import this module.
        return maximize(lambda x, data: (frequency * x["z"]).sin().prod(1), kinds, effort=Effort(4, 1, 5, 5))

    here, spread = (sweep([1, 2], {"ours": solve}, "Frequency", executor=each) for each in (None, executor))
    for point in (0, 1):
        assert spread.solutions["ours"][point].x["z"].tolist() == here.solutions["ours"][point].x["z"].tolist()


def test_a_failed_job_loses_no_other():
    with pytest.raises(ZeroDivisionError) as caught:
        sweep([0, 1, 2], {"ours": lambda n: BASE * (1 / n)}, "Load", executor=ThreadPoolExecutor(1))
    assert caught.value.sweep.results["ours"][1:].tolist() == [BASE.tolist(), (BASE * 0.5).tolist()]


def test_each_method_starts_from_its_own_answer_at_the_value_before():
    starts = []

    def solve(frequency, start, seed):
        starts.append(start)
        return wavy(frequency, start, seed=seed)

    found = sweep([1, 1.1], {"a": partial(solve, seed=0), "b": partial(solve, seed=1)}, "Frequency", warm_start=True)
    assert starts[:2] == [None, None]
    assert starts[2] is found.solutions["a"][0].x
    assert starts[3] is found.solutions["b"][0].x


def test_decibels_are_taken_before_the_mean():
    methods = {"ours": lambda _: np.array([1e-3, 1e-1]), "theirs": lambda _: np.array([1e-2, 1e1])}
    found = sweep([1, 10], methods, "Load", "Power (dBm)", decibels="dBm", log_axes="x")
    assert (found.mean("ours", 0)["mean"], found.gain("ours", 0)["mean"]) == pytest.approx((10, -15))
    means, gains = found.figure().axes
    assert (means.get_xscale(), gains.get_ylabel()) == ("log", "Paired gain (dB)")


@pytest.mark.filterwarnings("ignore:.* not feasible")
def test_means_can_keep_to_the_instances_that_all_methods_make_feasible():
    def least(upper):
        return minimize(
            lambda x, data: x["z"][:, 0],
            {"z": Box(1, 0, upper)},
            {"floor": [[1.0], [2.0], [6.0], [20.0]]},
            constraints=lambda x, data: data["floor"] - x["z"],
            effort="quick",
        )

    methods = {"wide": lambda _: least(10), "narrow": lambda _: least(3)}
    found = sweep([1], methods, "Load", feasible_only=True, panels=["means", "feasible"])
    assert found.mean("wide", 0)["mean"] == pytest.approx(1.5, rel=1e-4)
    assert [line.get_ydata()[0] for line in found.figure().axes[1].lines] == [75, 50]
    assert "Gain" not in str(found)


@pytest.mark.figures
def test_only_a_math_label_is_set_as_mathematics(tmp_path):
    found = sweep([1, 2], {"$5 or $6": lambda n: BASE}, Math(r"Side $A/\lambda$"), save=tmp_path / "fig")
    table = (tmp_path / "fig.tex").read_text()
    assert r"Side $A/\lambda$" in table
    assert r"\$5 or \$6" in table
    figure = found.figure()
    assert figure.axes[0].xaxis.label.get_parse_math()
    assert not figure.legends[0].get_texts()[0].get_parse_math()
