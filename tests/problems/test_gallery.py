"""Each example of the gallery, on a few instances, against its published method or a known optimum."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import pdist

import torch6dma.problems
from benchmarks import yardsticks
from benchmarks.problems import slsqp
from examples.papers import (
    cell_free_ports,
    flexible_precoding,
    flexible_wmmse,
    hydra_app,
    learned_baseline,
    least_power,
    max_min,
    mimo_capacity,
    outage,
    pinching_antennas,
    ray_traced,
    rotatable_sensing,
    secrecy,
    sensing_bound,
    sensing_front,
    surfaces,
    trajectory,
    two_timescale,
    whole_paper,
)
from torch6dma.problems import Effort

GALLERY = sorted(Path(secrecy.__file__).parent.glob("*.py"))
BRIEF = Effort(starts=8, rounds=2, steps=20, polish=20)


def first(data, count):
    return {name: values[:count] for name, values in data.items()}


@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_an_example_takes_public_names_and_default_settings(path):
    text = path.read_text()
    assert not re.findall(r"(?:from|import) torch6dma\.\w+\.", text)
    assert "effort=" not in text or path.stem in ("hydra_app", "learned_baseline")  # These are about the effort.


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
    maximize, least = torch6dma.problems.maximize, Effort(starts=2, rounds=0, steps=1, polish=0)
    monkeypatch.setattr(
        torch6dma.problems,
        "maximize",
        lambda *arguments: maximize(*arguments, method="random", effort=least, backend="torch"),
    )
    monkeypatch.chdir(tmp_path)
    runpy.run_module(f"examples.{name}", run_name="__main__")
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    assert len((tmp_path / f"{name}.csv").read_text().splitlines()) == {"mimo_capacity": 34, "sensing_bound": 11}[name]


def test_the_whole_paper_writes_every_figure_and_solves_nothing_twice(tmp_path, monkeypatch):
    solutions = []

    def briefly(*arguments, **options):
        solutions.append(torch6dma.problems.maximize_min(*arguments, effort=Effort(2, 0, 3, 0), **options))
        return solutions[-1]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(whole_paper, "maximize_min", briefly)
    monkeypatch.setattr(whole_paper, "INSTANCES", 2)
    usual = {setting: (label, [whole_paper.USUAL[setting]]) for setting, (label, _) in whole_paper.SWEEPS.items()}
    monkeypatch.setattr(whole_paper, "SWEEPS", usual)
    whole_paper.main()
    assert [each.reused for each in solutions] == [0] * 3 + [2] * 9
    figures = {path.stem for path in tmp_path.glob("whole_paper/*.pdf")}
    assert figures == {"power_dbm", "side", "users", "convergence", "layout", "gain_map"}


def test_the_whole_papers_search_has_the_rate_of_duality_on_the_dense_array(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(whole_paper, "INSTANCES", 3)
    searched = whole_paper.movable(30, 3, 4, fixed={"tx": torch6dma.problems.planar_array(2, 2)}, effort=BRIEF)
    assert searched.value.tolist() == pytest.approx(whole_paper.fixed(30, 3, 4).tolist(), abs=1e-3)


def test_a_drone_with_users_at_one_spot_hovers_there():
    data = {"users": np.zeros((1, trajectory.USERS, 2))}
    slots = np.arange(1, trajectory.SLOTS + 1)
    away = np.maximum(400 - 100 * np.minimum(slots, slots[::-1]), 0)  # It flies 100 m in a slot.
    expected = np.log2(1 + 1e6 / (away**2 + 100**2)).mean() / trajectory.USERS
    assert trajectory.solve(20, data, effort="quick").value.item() == pytest.approx(expected, rel=1e-4)


def test_the_outage_on_fresh_errors_is_just_under_its_limit():
    data = first(outage.DATA, 1)
    best = outage.solve(5, data, fixed=outage.FIXED, effort=BRIEF)
    errors = np.random.default_rng(0).normal(size=(50_000, 2, 4, 2)) @ [1, 1j] * (outage.ERROR_POWER / 2) ** 0.5
    received = np.abs((outage.estimate(best.x, data).numpy() + errors).conj() @ best.x["w"].numpy()) ** 2
    wanted = received.diagonal(0, 1, 2)
    outages = (wanted / (received.sum(2) - wanted + 1) < 10**0.5).mean(0)
    assert ((outages > 0.06) & (outages < outage.OUTAGE)).all()


def test_the_sensing_front_falls_and_meets_each_demand():
    data = first(sensing_front.DATA, 2)
    low, high = (sensing_front.solve(share, data, effort=BRIEF) for share in (0.5, 0.95))
    assert (low.value > high.value).all()
    towards = np.exp(-2j * np.pi * 0.5 * high.x["tx"].numpy())
    assert (np.abs((towards * high.x["w"].numpy()).sum(1)) ** 2).sum(1) == pytest.approx(0.95 * 60, rel=1e-3)


def test_antennas_gain_on_etoile():
    data = first(ray_traced.instances(torch6dma.etoile()), 6)
    moved, fixed = (ray_traced.solve(2, data, effort=BRIEF, fixed=each) for each in (None, ray_traced.FIXED))
    assert (moved.value > fixed.value).all()


def test_training_through_the_projection_improves_the_proposals():
    data = learned_baseline.DATA
    rows = learned_baseline.repeated(learned_baseline.at_power(data, 10), learned_baseline.LAYOUTS)
    values = []
    for steps in (0, 400):
        layouts = learned_baseline.trained(steps)(data).detach()
        assert layouts.abs().max() <= 1
        assert min(map(min, map(pdist, layouts))) >= 0.5 - 1e-6
        values.append(learned_baseline.sum_rate({"tx": layouts}, rows).view(200, -1).amax(1))
    assert stats.ttest_rel(values[1], values[0], alternative="greater").pvalue < 0.01
    stepped = learned_baseline.best_after_few_steps(10, learned_baseline.trained(0), data)
    assert (stepped >= values[0] - 1e-4).all()


def test_the_gallerys_command_runs_the_hydra_app_with_its_settings(command, tmp_path):
    done = command("gallery", "hydra_app", "instances=2", "users=2", "effort=glance", "hydra.run.dir=out")
    assert done.code == 0, done.err
    assert torch6dma.problems.load_solution(tmp_path / "out/solution.npz").x["w"].shape == (
        2,
        hydra_app.Config.antennas,
        2,
    )
    assert list(tmp_path.glob("out/events.*"))


def test_the_gallerys_command_lists_and_copies_and_replaces_nothing(command, tmp_path):
    assert [line.split()[0] for line in command("gallery").out.splitlines()] == [path.stem for path in GALLERY]
    assert "secrecy" in command("gallery", "secret").err
    assert command("gallery", "secrecy", "--copy").code == 0
    assert runpy.run_path(str(tmp_path / "secrecy.py"))["DATA"].keys() == secrecy.DATA.keys()
    (tmp_path / "secrecy.py").write_text("mine")
    assert command("gallery", "secrecy", "--copy").code == 2
    assert (tmp_path / "secrecy.py").read_text() == "mine"


def test_the_learned_baselines_random_starts_all_differ():
    layouts = learned_baseline.random_layouts(first(learned_baseline.DATA, 2))
    assert len(layouts.unique(dim=0)) == 2 * learned_baseline.RANDOM_STARTS
