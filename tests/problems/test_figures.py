"""A solution's figures show, and save, the numbers that it holds."""

import csv

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torch6dma import InputError
from torch6dma.problems import (
    Antennas,
    Box,
    Precoder,
    Trajectory,
    load_solution,
    maximize,
    multipath,
    rates,
    tensorboard,
)

pytestmark = pytest.mark.figures
DATA = {
    "direction": torch.tensor([[0.5, 0.0], [-0.1, 0.7]]).expand(2, 1, 2, 2),
    "gain": torch.tensor([[[1, 0.5j]], [[2, 0]]]),
}


def channel(x, data):
    return multipath(x["tx"], data["direction"], data["gain"])


def solve(**options):
    variables = {"tx": Antennas(3, size=(2, 1)), "w": Precoder(3, 1, 2.0, channel=channel)}
    return maximize(lambda x, data: rates(channel(x, data), x["w"])[:, 0], variables, DATA, effort="quick", **options)


@pytest.fixture(scope="module")
def best():
    return solve()


def columns(stem, *names):
    assert stem.with_suffix(".pdf").read_bytes().startswith(b"%PDF")
    assert stem.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    rows = list(csv.DictReader(stem.with_suffix(".csv").read_text().splitlines()))
    return [np.array([float(row[name]) for row in rows]) for name in names]


def test_the_convergence_ends_at_the_mean_value(best, tmp_path):
    figure = best.plot_convergence(save=tmp_path / "curve")
    evaluations, means = columns(tmp_path / "curve", "evaluations", "mean")
    assert (evaluations[-1], means[-1]) == (best.evaluations, pytest.approx(best.value.mean().item()))
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(means)


def test_a_saved_solution_still_draws_its_layout_in_its_region(best, tmp_path):
    best.save(tmp_path / "best.npz")
    figure = load_solution(tmp_path / "best.npz").plot_layout(instance=1, save=tmp_path / "layout")
    assert np.transpose(columns(tmp_path / "layout", "first", "second")) == pytest.approx(best.x["tx"][1].numpy())
    assert figure.axes[0].patches[0].get_bbox().bounds == (-1, -0.5, 2, 1)


def test_a_trajectory_is_drawn_as_a_line():
    flown = maximize(lambda x, data: x["q"].sum((1, 2)), {"q": Trajectory(4, (9, 9), 1, [0, 0])}, effort="glance")
    path, users = flown.plot_layout(others={"Users": [[1, 1], [2, 2]]}, unit="m").axes[0].lines
    assert (path.get_linestyle() != "None", users.get_linestyle()) == (True, "None")


def test_the_gain_map_is_the_interference_of_two_paths(best, tmp_path):
    best.plot_gain_map(channel, DATA, save=tmp_path / "map")
    first, second, decibels = columns(tmp_path / "map", "first", "second", "gain_db")
    expected = 1.25 + np.sin(2 * np.pi * (0.6 * first - 0.7 * second))
    assert 10 ** (decibels / 10) == pytest.approx(expected, abs=1e-4)


def test_the_beam_to_a_single_path_has_the_full_gain_there(best, tmp_path):
    best.plot_beampattern(instance=1, save=tmp_path / "beams")
    angles, decibels = columns(tmp_path / "beams", "angle_deg", "gain_db")
    assert decibels[angles == 30] == pytest.approx(10 * np.log10(3 * 2.0), abs=1e-3)


def test_what_cannot_be_drawn_is_named(best):
    with pytest.raises(InputError, match="instance"):
        best.plot_layout(instance=2)
    with pytest.raises(InputError, match="'v' is not among the variables tx, w"):
        best.plot_beampattern("v")
    with pytest.raises(InputError, match="Name the variable"):
        maximize(lambda x, data: x["p"], {"p": Box((), 0, 1)}, effort="glance").plot_layout()


def test_tensorboard_gets_the_curve(tmp_path):
    found = solve(observer=tensorboard(tmp_path))
    events = EventAccumulator(str(tmp_path)).Reload().Scalars("value/from_0")
    assert [event.step for event in events] == found.curve_evaluations.tolist()
    assert [event.value for event in events] == pytest.approx(found.curve.mean(0).tolist())
