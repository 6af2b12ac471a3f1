import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from torch6dma.optim import ConstrainedCSSCA
from torch6dma.optim.dual import Block, solve_subproblem


@settings(max_examples=150)
@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 7), st.sampled_from([0.1, 1.0, 5.0]), st.booleans())
def test_subproblem_matches_scipy(seed, size, count, curvature, warm):
    rng = np.random.default_rng(seed)
    gradients, values = rng.normal(size=(count + 1, size)), rng.normal(-0.2, 0.4, count)
    step, lower, upper = rng.uniform(0.05, 2, size), -rng.uniform(0, 1, size), rng.uniform(0, 1, size)
    boxed = rng.integers(size + 1)
    lower[boxed:], upper[boxed:] = -np.inf, np.inf

    def surrogates(d):
        return np.append(0, values) + gradients @ d + np.append(1, [curvature] * count) * (d**2 / step).sum() / 2

    box, options = list(zip(lower, upper, strict=True)), {"ftol": 1e-14, "maxiter": 500}
    under = {"type": "ineq", "fun": lambda x: x[-1] - surrogates(x[:-1])[1:]}
    least = minimize(
        lambda x: x[-1], np.append(np.zeros(size), 9), bounds=[*box, (None, None)], constraints=under, options=options
    ).x
    expected = least[:-1]
    if least[-1] < 0:
        met = {"type": "ineq", "fun": lambda d: -surrogates(d)[1:]}
        expected = minimize(lambda d: surrogates(d)[0], expected, bounds=box, constraints=met, options=options).x

    parts = [torch.tensor(array)[None] for array in (gradients, step, lower, upper)]
    blocks = [Block(*(part[..., :boxed] for part in parts)), Block(*(part[..., boxed:] for part in parts[:2]))]
    start = torch.tensor(rng.uniform(size=(1, count)) * 10.0 ** rng.integers(13)) if warm else None
    solution = solve_subproblem(torch.tensor(values)[None], blocks, curvature, start)
    assert solution.feasible.item() == (least[-1] < 0)
    np.testing.assert_allclose(torch.cat(solution.moves, -1)[0], expected, atol=1e-4)


def test_reaches_the_kkt_point_through_noise():
    """The nearest point to (2, 2) in the unit disc is (1, 1)/√2, with multiplier 2√2 − 1."""
    x = torch.zeros(2, requires_grad=True)
    optimizer = ConstrainedCSSCA([x], lr=0.3)
    for _ in range(1000):
        optimizer.step(
            lambda: ((x - 2 + 0.3 * torch.randn(2)).square().sum(), [x @ x - 1 + 0.1 * torch.randn(()), x[0] - 5])
        )
    torch.testing.assert_close(x.detach(), torch.full((2,), 0.5**0.5), atol=0.02, rtol=0)
    assert optimizer.multipliers.tolist() == pytest.approx([2 * 2**0.5 - 1, 0], abs=0.1)
    assert optimizer.feasible
    assert optimizer.violation.max() < 0.01


def test_infeasible_constraints_end_at_the_least_violation():
    x = torch.tensor([3.0], requires_grad=True)
    optimizer = ConstrainedCSSCA([x], lr=0.5, maximize=True)
    for _ in range(60):
        optimizer.step(lambda: (x.sum(), torch.cat([x + 1, 2 - x])))
    assert x.item() == pytest.approx(0.5, abs=1e-3)
    assert not optimizer.feasible
    assert optimizer.violation.tolist() == pytest.approx([1.5, 1.5], abs=1e-3)
    assert optimizer.multipliers.tolist() == pytest.approx([0.5, 0.5], abs=1e-3)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_batch_is_its_problems_solved_apart(adaptive):
    def solve(caps):
        x = torch.zeros(*caps.shape, 2, dtype=torch.float64, requires_grad=True)
        optimizer = ConstrainedCSSCA([x], bounds=(-1, 1), adaptive=adaptive)
        for _ in range(30):
            optimizer.step(lambda: ((x - torch.tensor([2, 0.5])).square().sum(-1), x.sum(-1) - caps))
        return x.detach()

    caps = torch.tensor([0.5, 10.0, -3.0])
    torch.testing.assert_close(solve(caps), torch.stack([solve(cap) for cap in caps]))


def test_closure_mistakes_are_named():
    x = torch.zeros(3, requires_grad=True)
    optimizer = ConstrainedCSSCA([x])
    with pytest.raises(TypeError, match="needs a closure"):
        optimizer.step()
    with pytest.raises(TypeError, match="loss, constraints"):
        optimizer.step(lambda: x.sum())
    with pytest.raises(ValueError, match="batch of problems"):
        optimizer.step(lambda: (x[:2], x[:2]))
    with pytest.raises(RuntimeError, match="before the first step"):
        _ = optimizer.multipliers
