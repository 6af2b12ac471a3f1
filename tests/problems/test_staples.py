"""Quick forms of `benchmarks.staples` and `benchmarks.cec2006`, against yardsticks that share no code with us."""

import numpy as np
import pytest
import torch

from benchmarks import cec2006, staples, yardsticks
from torch6dma.problems import Box, maximize

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIXED = {"tx": staples.GRID}


def test_the_yardsticks_give_the_closed_forms_of_users_who_do_not_hear_each_other():
    gains = np.array([1.0, 4.0])
    channel = np.diag(np.sqrt(gains)) @ np.array([[1, 1j, 0], [1j, 1, 0]]) / np.sqrt(2)
    assert yardsticks.least_power(channel, 10) == pytest.approx(12.5)
    assert yardsticks.max_min_sinr(channel, 12.5) == pytest.approx(10)
    assert yardsticks.sum_rate(channel, 2.75) == pytest.approx(np.log2(2 * gains).sum(), abs=1e-4)  # at a level of 2
    assert yardsticks.sensing_bound(channel, np.array([[0, 0, 2.0]]), 10, 20) == pytest.approx(4 * 7.5, rel=1e-3)


@pytest.mark.parametrize("follows", [True, False], ids=["following", "plain"])
@pytest.mark.parametrize("name", staples.STAPLES)
def test_fixed_antennas_reach_the_yardstick(name, follows):
    staple = staples.STAPLES[name]
    data = staples.draw(2, staple.users, seed=11)
    found = staple.solve(data, follows, fixed=FIXED, effort="quick" if follows else "default")
    shares = staples.shares(found, staples.yardstick(staple, data, free=False))
    assert shares.tolist() == pytest.approx([1, 1], abs=0.01 if name == "sum_rate" else 0.002)
    assert found.converged.all()


@pytest.mark.parametrize("limit", [1e3, 1e9])
def test_the_level_form_does_not_depend_on_its_limit(limit):
    data = staples.draw(2, 6, seed=12)
    found = maximize(
        lambda x, data: x["level"],
        staples.variables(6, 1.0, follows=False) | {"level": Box((), 0, limit)},
        data,
        constraints=lambda x, data: x["level"][:, None] - staples.sinrs(x, data),
        fixed=FIXED,
    )
    best = staples.yardstick(staples.STAPLES["max_min"], data, free=False)
    assert found.value.tolist() == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(("name", "least"), [("max_min", 0.95), ("least_power", 0.92), ("sum_rate", 0.98)])
def test_free_antennas_come_near_a_search_of_the_positions(name, least, monkeypatch):
    monkeypatch.setattr(staples, "SEARCH_STARTS", 2)
    staple = staples.STAPLES[name]
    data = staples.draw(2, staple.users, seed=13)
    found = staple.solve(data, True)
    assert staples.shares(found, staples.yardstick(staple, data, free=True)).mean() > least
    assert min(torch.pdist(each.double()).min() for each in found.x["tx"]) >= 0.5


def test_pinches_beside_a_following_precoder_reach_enumeration():
    data = staples.draw_pinches(6, seed=14)
    found = staples.pinches(data, follows=True, effort="quick")
    excess_db = 10 * np.log10(found.value.numpy() / staples.pinches_by_enumeration(data))
    assert excess_db.min() > -1e-3
    assert excess_db.mean() < 0.2


@pytest.mark.parametrize("name", ["g01", "g03", "g05", "g06", "g10", "g13", "g14", "g23"])
def test_standard_constrained_problems(name):
    case = cec2006.CASES[name]
    found = cec2006.solve(case, dtype=torch.float64)
    assert cec2006.is_solved(case, found.x["x"][0])
    assert found.value.item() == pytest.approx(case.best_known, rel=1e-3)
    assert found.converged.all()
