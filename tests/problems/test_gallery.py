"""Each example of the gallery, on a few instances, against its published method or a known optimum."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import torch6dma.problems
from benchmarks import yardsticks
from benchmarks.problems import slsqp
from examples.papers import (
    cell_free_ports,
    flexible_precoding,
    flexible_wmmse,
    least_power,
    max_min,
    mimo_capacity,
    pinching_antennas,
    rotatable_sensing,
    secrecy,
    sensing_bound,
    surfaces,
    two_timescale,
)
from torch6dma.problems import Effort

GALLERY = sorted(Path(secrecy.__file__).parent.glob("*.py"))
BRIEF = Effort(starts=8, rounds=2, steps=20, polish=20)


def first(data, count):
    return {name: values[:count] for name, values in data.items()}


@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_an_example_takes_public_names_and_default_settings(path):
    text = path.read_text()
    assert not re.findall(r"(?:from|import) torch6dma\.\w+\.|effort=", text)


def test_two_timescales_gain_over_the_fixed_array():
    data = first(two_timescale.DATA, 3)
    moved, fixed = (two_timescale.solve(30, data, effort=BRIEF, fixed=each) for each in (None, two_timescale.FIXED))
    assert (moved.value > fixed.value + 2).all()


@pytest.mark.parametrize("follows", [False, True])
def test_flexible_wmmse_passes_the_published_method(follows):
    data = first(flexible_wmmse.DATA, 3)
    best = flexible_wmmse.solve(5, data, follows, effort=BRIEF)
    assert (best.value.numpy() > data["rate_fwmmse"]).all()
    assert best.finish == "l-bfgs"


def unit_noise_channels(example, best, data):
    return example.channel(best.x, data).cdouble().numpy() / example.NOISE_W**0.5


def test_max_min_has_the_rate_of_duality_at_its_places():
    data = first(max_min.DATA, 2)
    best = max_min.solve(20, data, effort=BRIEF)
    sinrs = [yardsticks.max_min_sinr(each, 0.1) for each in unit_noise_channels(max_min, best, data)]
    assert best.value.tolist() == pytest.approx(np.log2(1 + np.array(sinrs)), abs=1e-3)


def test_least_power_has_the_power_of_duality_at_its_places():
    data = first(least_power.DATA, 2)
    best = least_power.solve(20, data, effort=BRIEF)
    watts = [yardsticks.least_power(each, 100) for each in unit_noise_channels(least_power, best, data)]
    assert best.value.tolist() == pytest.approx(10 * np.log10(watts) + 30, abs=1e-2)


def test_flexible_precoding_has_the_published_fixed_rates_and_passes_the_published_method():
    assert flexible_precoding.fixed_line(2.5).value.numpy() == pytest.approx(
        flexible_precoding.DATA["rate_fixed"], abs=1e-3
    )
    data = first(flexible_precoding.DATA, 10)
    assert flexible_precoding.solve(2.5, data, effort="quick").value.mean() > data["rate_flexible"].mean()


def test_secrecy_passes_the_published_method():
    assert secrecy.solve(10, effort="quick").value[1] > secrecy.DATA["rate_movable"][1] + 0.3


def test_ports_pass_two_greedy_sweeps():
    data = cell_free_ports.draw(12, 8)
    strongest, swept = (cell_free_ports.greedy(data, sweeps).mean() for sweeps in (0, 2))
    assert cell_free_ports.solve(data, effort="quick").mean() > swept > strongest


def test_mimo_capacity_has_the_published_fixed_line_and_passes_the_published_gain(monkeypatch):
    assert mimo_capacity.solve(movable=False).mean() == pytest.approx(22.65, abs=0.1)
    monkeypatch.setattr(mimo_capacity, "COUNT", 6)
    assert (mimo_capacity.solve(movable=True) - mimo_capacity.solve(movable=False)).mean() > 29.49 - 22.65


def test_three_pinches_reach_their_bound():
    data = first(pinching_antennas.DATA, 4)
    gap = pinching_antennas.bound(110, data=data) - pinching_antennas.solve(110, data=data).value
    assert gap.abs().max() < 0.05


def test_surfaces_are_feasible_and_ahead_of_three_sectors():
    data = first(surfaces.DATA, 1)
    moved, sectors = (surfaces.solve(-5, data, effort=BRIEF, fixed=each) for each in (None, surfaces.SECTORS))
    assert moved.violation == sectors.violation == 0
    assert moved.value > sectors.value


def test_rotatable_elements_are_feasible_and_match_slsqp():
    data = rotatable_sensing.draw(1, seed=2)
    ours = rotatable_sensing.solve(15, data, effort="quick")
    assert ours.violation == 0
    assert ours.value > slsqp(data, 15, starts=2) - 0.01


def test_the_sensing_bound_reaches_its_known_optimum():
    best = sensing_bound.solve(10, effort=BRIEF)
    assert best.x["rx"].var(correction=0) == pytest.approx(11.875, rel=1e-5)
    assert -best.value.item() == pytest.approx(6.66587e-7, rel=1e-5)


@pytest.mark.parametrize("name", ["mimo_capacity", "sensing_bound"])
def test_a_released_command_still_draws_its_figure(name, tmp_path, monkeypatch):
    maximize, least = torch6dma.problems.maximize, Effort(starts=2, rounds=0, steps=1, polish=2)
    monkeypatch.setattr(
        torch6dma.problems, "maximize", lambda *arguments: maximize(*arguments, method="random", effort=least)
    )
    monkeypatch.chdir(tmp_path)
    runpy.run_module(f"examples.{name}", run_name="__main__")
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / f"{name}.csv").read_text().splitlines()) == {"mimo_capacity": 34, "sensing_bound": 11}[name]
