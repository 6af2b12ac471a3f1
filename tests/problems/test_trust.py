"""The forms of a problem, and what an answer says of itself."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch6dma.problems import (
    Antennas,
    Box,
    Effort,
    Phases,
    Ports,
    Precoder,
    load_solution,
    maximize,
    maximize_min,
    minimize,
    multipath,
    rates,
    water_filling,
)
from torch6dma.problems.newton.quadratic import quadratic_step

pytestmark = pytest.mark.filterwarnings("error::UserWarning")  # So no easy problem here may get a warning.
POWERS = {"p": Box(6, 0, 3)}


def capacity(x, data):
    return (data["gain"] * x["p"]).log1p().sum(1)


def excess(x, data):
    return x["p"].sum(1, keepdim=True) - 3


def in_single(function):
    return lambda x, data: function({name: each.float() for name, each in x.items()}, data).float()


@pytest.fixture
def gains():
    return {"gain": 10 ** (2 * torch.rand(16, 6) - 1)}


BUDGETS = {
    "inequality": {"constraints": excess},
    "equality": {"equalities": excess},
    "two_inequalities": {"constraints": lambda x, data: torch.cat([excess(x, data), -1e3 * excess(x, data)], 1)},
}


@pytest.mark.parametrize("finish", ["newton", "l-bfgs"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("form", BUDGETS)
def test_a_budget_in_any_form_gives_water_filling_and_its_level(gains, form, dtype, finish):
    objective = capacity if finish == "newton" else in_single(capacity)
    best = maximize(objective, POWERS, gains, dtype=dtype, effort=Effort(8, 6, 20, 150), **BUDGETS[form])
    powers = water_filling(gains["gain"], 3.0)
    assert best.finish == finish
    assert best.converged.all()
    assert not best.violation.any()
    assert best.value.tolist() == pytest.approx(capacity({"p": powers}, gains).tolist(), rel=3e-4)
    assert excess(best.x, gains).max() <= (0 if form == "inequality" else 1e-4)
    # The worth of more power is the slope of a channel that has some.
    worth = (gains["gain"] / (1 + gains["gain"] * powers)).amax(1)
    multipliers = torch.cat([best.multipliers, best.equality_multipliers], 1)
    found = multipliers[:, 0] - 1e3 * multipliers[:, 1:].sum(1)
    assert found.tolist() == pytest.approx(worth.tolist(), rel=0.02)


def test_minimize_reports_the_objective_itself_and_the_signs_of_its_multipliers():
    """The least a² + b² with a ≥ 2 and b = −3 is 13. Easing the first saves 4, and raising the −3 saves 6."""
    seen = []
    best = minimize(
        lambda x, data: x["z"].square().sum(1),
        {"z": Box(2, -5, 5)},
        constraints=lambda x, data: torch.stack([2 - x["z"][:, 0], x["z"][:, 0] - 4], 1),
        equalities=lambda x, data: x["z"][:, 1:] + 3,
        effort="quick",
        observer=lambda evaluations, values, instances: seen.append(values.item()),
    )
    assert [best.value.item(), best.curve[0, -1], seen[-1]] == pytest.approx([13] * 3, rel=1e-4)
    assert best.multipliers[0].tolist() == pytest.approx([4, 0], abs=1e-2)
    assert best.equality_multipliers.item() == pytest.approx(6, abs=1e-2)
    assert "multipliers  4, " in str(best)


def test_the_curve_of_minimize_falls():
    best = minimize(lambda x, data: 1 + (x["z"] - 2).square().sum(1), {"z": Box(3, -5, 5)}, effort="quick")
    assert best.curve[0, 0] > best.curve[0, -1] == pytest.approx(1)
    assert (best.curve.diff() <= 1e-6).all()


def test_maximize_min_evens_the_terms_and_weighs_them(gains):
    best = maximize_min(lambda x, data: data["gain"] * x["p"], POWERS, gains, constraints=excess, effort="quick")
    costs = 1 / gains["gain"].double()
    torch.testing.assert_close(best.value, 3 / costs.sum(1), rtol=1e-4, atol=0)
    torch.testing.assert_close(best.term_multipliers, costs / costs.sum(1, keepdim=True), rtol=0, atol=1e-3)


def test_many_more_terms_than_variables_give_chebyshevs_polynomial():
    """The monic cubic that is nearest to 0 on [−1, 1] is t³ − 3t/4, and reaches 1/4."""

    def errors(x, data):
        t = torch.linspace(-1, 1, 201).to(x["c"])
        cubic = t**3 + x["c"] @ torch.stack([t**2, t, t**0])
        return torch.cat([cubic, -cubic], 1)

    best = maximize_min(errors, {"c": Box(3, -2, 2)}, effort="quick")
    assert best.value.item() == pytest.approx(-0.25, abs=1e-5)
    assert best.x["c"][0].tolist() == pytest.approx([0, -0.75, 0], abs=1e-4)


def test_under_fading_the_value_is_the_least_of_the_means():
    """The mean of the least of eight unit exponentials would be 1/8."""

    def mean_powers(x, data, fading):
        return (x["p"][:, None] * fading(8).abs().square()).mean(1)

    best = maximize_min(mean_powers, {"p": Box(8, 0, 1)}, {"name": torch.arange(4)}, samples=1, effort="quick")
    assert best.value.tolist() == pytest.approx([0.98] * 4, abs=0.04)


def test_an_equality_on_a_mean_holds_within_its_sampling_error():
    best = minimize(
        lambda x, data, fading: x["p"],
        {"p": Box((), 0, 10)},
        {"name": torch.arange(6)},
        equalities=lambda x, data, fading: (x["p"][:, None, None] * fading(1).abs().square()).mean(1) - 3,
        samples=16,
        effort="quick",
    )
    assert best.feasible.all()
    assert best.x["p"].tolist() == pytest.approx([3] * 6, rel=3 / 4096**0.5)


def test_what_is_violated_is_named_at_the_callers_line():
    with pytest.warns(UserWarning, match="no feasible point, not that there is none") as caught:
        best = minimize(
            lambda x, data: x["z"].sum(1),
            {"z": Box(2, 0, 1)},
            {"least": [[0.5, 0.5], [3.0, 0.5], [0.5, -2.0]]},
            constraints=lambda x, data: torch.stack([-1 - x["z"][:, 0], data["least"][:, 0] - x["z"][:, 0]], 1),
            equalities=lambda x, data: data["least"][:, 1:] - x["z"][:, 1:],
            effort="quick",
        )
    assert [each.filename for each in caught] == [__file__]
    assert "(instances 1, 2)" in str(caught[0].message)
    assert best.feasible.tolist() == best.converged.tolist() == [True, False, False]
    assert best.violated.tolist() == [[False, False], [False, True], [False, False]]
    assert best.equality_violated.tolist() == [[False], [False], [True]]
    assert best.violation.tolist() == pytest.approx([0, 2, 2], abs=1e-5)
    assert "constraints[:, 1] in 1, equalities[:, 0] in 1" in str(best)


def test_a_huge_constraint_elsewhere_does_not_widen_the_tolerance():
    best = minimize(
        lambda x, data: x["z"].sum(1),
        {"z": Box(20, 0, 10)},
        constraints=lambda x, data: 0.75 - x["z"].prod(1, keepdim=True),
        start={"z": torch.zeros(20)},
        effort="quick",
        dtype=torch.float64,
    )
    assert best.x["z"].prod() >= 0.75


@pytest.mark.parametrize("finish", ["newton", "l-bfgs"])
def test_a_kink_gets_a_warning_with_the_remedy(gains, finish):
    def least(x, data):
        return (data["gain"] * x["p"]).amin(1)

    reason = "" if finish == "newton" else ".*L-BFGS.*round to single precision"
    with pytest.warns(
        UserWarning, match=f"16 of 16 instances have not converged.*maximize_min in place of amin{reason}"
    ):
        best = maximize(
            least if finish == "newton" else in_single(least), POWERS, gains, constraints=excess, effort="quick"
        )
    assert best.feasible.all()
    assert not best.converged.any()


def test_a_search_that_is_cut_short_has_not_converged():
    def valley(x, data):
        return (100 * (x["z"][:, 1:] - x["z"][:, :-1] ** 2) ** 2 + (1 - x["z"][:, :-1]) ** 2).sum(1)

    with pytest.warns(UserWarning, match="effort='thorough'"):
        assert not minimize(valley, {"z": Box(30, -5, 5)}, effort=Effort(1, 0, 1, 2)).converged
    best = minimize(valley, {"z": Box(10, -5, 5)})
    assert best.converged
    assert best.value < 1e-7


def test_a_baseline_has_not_converged_in_its_places_and_gets_no_warning_for_that():
    best = maximize(
        lambda x, data: -(x["z"] - 0.3).square().sum(1), {"z": Box(6, 0, 1)}, method="random", effort="quick"
    )
    assert (best.converged.item(), best.finish) == (False, "none")


def test_a_function_that_fails_in_double_precision_gets_the_cheaper_finish():
    matrix = torch.randn(8, dtype=torch.complex64)
    best = maximize(lambda x, data: (x["p"] @ matrix).abs(), {"p": Phases(8)}, effort="quick")
    assert (best.finish, best.converged.item()) == ("l-bfgs", True)
    assert best.value.item() == pytest.approx(matrix.abs().sum().item(), rel=1e-5)


def test_a_square_root_may_end_on_its_bound(gains):
    def by_amplitudes(x, data):
        return (data["gain"].sqrt() * x["p"].sqrt()).square().log1p().sum(1)

    best = maximize(by_amplitudes, POWERS, gains, constraints=excess, effort="quick")
    torch.testing.assert_close(best.x["p"], water_filling(gains["gain"], 3.0), rtol=0, atol=1e-3)


@pytest.mark.parametrize(("users", "power"), [(1, 1e4), (3, 1), (3, 10)])
def test_an_easy_problem_with_a_plain_precoder_converges_in_silence(users, power):
    data = {"u": torch.rand(8, users, 6, 2) - 0.5, "g": torch.randn(8, users, 6, dtype=torch.complex64)}
    best = maximize(
        lambda x, data: rates(multipath(x["tx"], data["u"], data["g"]), x["w"]).sum(1),
        {"tx": Antennas(4, (3, 3)), "w": Precoder(4, users, power)},
        data,
    )
    assert best.converged.all()


def test_a_file_keeps_all_that_a_solution_says(gains, tmp_path):
    effort = Effort(4, 2, 10, 40)
    variables = POWERS | {"k": Ports(1, 3)}
    best = minimize(
        lambda *a: -capacity(*a), variables, gains, equalities=excess, fixed={"k": [1]}, seed=7, effort=effort
    )
    best.save(tmp_path / "best.npz")
    again = load_solution(tmp_path / "best.npz")
    assert (again.goal, again.seed, again.effort, again.fixed, again.finish) == (
        "minimize",
        7,
        effort,
        ("k",),
        "newton",
    )
    for name in ("feasible", "converged", "violated", "equality_violated", "equality_multipliers", "term_multipliers"):
        assert getattr(again, name).equal(getattr(best, name))
    assert str(again) == str(best)
    assert minimize(lambda *a: -capacity(*a), variables, gains, equalities=excess, fixed=again.x).feasible.all()


def test_a_misspelt_keyword_is_named():
    with pytest.raises(TypeError, match=r"minimize\(\) has no argument 'constraint'. Did you mean constraints\?"):
        minimize(capacity, POWERS, constraint=excess)


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(0, 6), st.sampled_from([0.3, 100.0]))
def test_the_quadratic_program_has_the_optimum_of_slsqp(seed, terms, constraints, cap):
    random = np.random.default_rng(seed)
    count = terms + constraints
    values = random.normal(size=count)
    values[:terms] -= values[:terms].max()
    jacobian = random.normal(size=(count, 4))
    root = random.normal(size=(4, 4)) + 3 * np.eye(4)
    curvature = np.linalg.inv(root @ root.T)

    def cost(step):
        after = values + jacobian @ step
        return after[:terms].max() + cap * after[terms:].clip(0).sum() + step @ curvature @ step / 2

    # SLSQP gets the step, the level of the terms and each constraint's excess as its variables.
    covers = np.zeros((count, 1 + constraints))
    covers[:terms, 0] = 1
    covers[terms:, 1:] = np.eye(constraints)
    theirs = scipy.optimize.minimize(
        lambda z: z[4] + cap * z[5:].sum() + z[:4] @ curvature @ z[:4] / 2,
        np.zeros(5 + constraints),
        method="SLSQP",
        bounds=[(None, None)] * 5 + [(0, None)] * constraints,
        constraints={"type": "ineq", "fun": lambda z: covers @ z[4:] - values - jacobian @ z[:4]},
        options={"ftol": 1e-12, "maxiter": 500},
    )
    arguments = [torch.tensor(each)[None] for each in (values, jacobian, root, np.full(count, cap))]
    ours = quadratic_step(*arguments, terms, torch.rand(1, count) < 0.5).direction[0].numpy()
    assert cost(ours) <= cost(theirs.x[:4]) + 1e-6
    assert ours == pytest.approx(theirs.x[:4], abs=1e-2)


@pytest.mark.parametrize("samples", [None, 1024])
def test_a_baseline_needs_no_gradient_and_then_claims_no_convergence(samples):
    def in_numpy(x, data, *fading):
        return torch.from_numpy(-((x["z"].numpy() - 0.3) ** 2).sum(1))

    def limit(x, data, *fading):
        return torch.from_numpy(x["z"].numpy() - 0.9)

    best = maximize(in_numpy, {"z": Box(2, 0, 1)}, constraints=limit, samples=samples, method="swarm", effort="quick")
    assert best.x["z"][0].tolist() == pytest.approx([0.3, 0.3], abs=1e-2)
    assert (best.feasible.item(), best.converged.item()) == (True, False)


def test_a_kink_under_fading_gets_the_warning_too(gains):
    def least(x, data, fading):
        return (data["gain"] * x["p"]).amin(1) * fading().abs().square().mean(1)

    with pytest.warns(UserWarning, match="have not converged.*because the fading is sampled"):
        best = maximize(
            least, POWERS, gains, constraints=lambda x, data, _: excess(x, data), samples=256, effort="quick"
        )
    assert best.converged.sum() < 4
