import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch6dma.optim import CSSCA


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("maximize", [False, True])
def test_follows_the_update_rule(adaptive, maximize):
    x = torch.zeros(5, dtype=torch.float64, requires_grad=True)
    upper = np.linspace(0.01, 1, 5)
    optimizer = CSSCA([x], lr=0.3, bounds=(-0.2, torch.tensor(upper)), adaptive=adaptive, maximize=maximize)
    expected, average, square = np.zeros((3, 5))
    for s, grad in enumerate(np.random.default_rng(0).normal(size=(40, 5))):
        x.grad = torch.tensor(-grad if maximize else grad)
        optimizer.step()
        rho, gamma = (1 + s) ** -0.9, 15 / (15 + s)
        average, square = (1 - rho) * average + rho * grad, 0.99 * square + 0.01 * grad**2
        scale = np.sqrt(square / (1 - 0.99 ** (s + 1))) + 1e-8 if adaptive else 1
        expected = (1 - gamma) * expected + gamma * np.clip(expected - 0.3 * average / scale, -0.2, upper)
        np.testing.assert_allclose(x.detach(), expected, atol=1e-13)


@pytest.mark.parametrize("adaptive", [False, True])
def test_complex_parameter_steps_as_two_reals(adaptive):
    z = torch.randn(4, dtype=torch.complex128, requires_grad=True)
    pairs, target = torch.view_as_real(z.detach()).clone().requires_grad_(), torch.randn(4, dtype=torch.complex128)
    optimizer = CSSCA([z, pairs], adaptive=adaptive)

    def closure():
        optimizer.zero_grad()
        loss = sum((value.conj() - target).abs().square().sum() for value in (z, torch.view_as_complex(pairs)))
        loss.backward()
        return loss

    losses = [optimizer.step(closure).item() for _ in range(200)]
    torch.testing.assert_close(torch.view_as_real(z), pairs)
    assert losses[-1] < 0.01 * losses[0]


@given(st.floats(-5, 5), st.floats(0, 3), st.floats(1e-3, 1e3), st.booleans())
def test_never_leaves_the_box(lower, width, lr, adaptive):
    x = torch.full((50,), lower).requires_grad_()
    low, high = torch.tensor(lower), torch.tensor(lower + width)
    optimizer = CSSCA([x], lr=lr, bounds=(low, high), adaptive=adaptive)
    for _ in range(20):
        x.grad = 100 * torch.randn(50)
        optimizer.step()
        assert ((low <= x) & (x <= high)).all()


def test_gradient_scaler_skips_an_overflow_and_changes_nothing_else():
    scaled, plain = (torch.ones(3, requires_grad=True) for _ in range(2))
    first, second, scaler = CSSCA([scaled]), CSSCA([plain]), torch.amp.GradScaler("cpu")
    for factor in (1.0, torch.inf, 2.0):
        first.zero_grad()
        scaler.scale(factor * scaled.square().sum()).backward()
        scaler.step(first)
        scaler.update()
        if factor != torch.inf:
            plain.grad = 2 * factor * plain.detach()
            second.step()
    torch.testing.assert_close(scaled, plain)
    assert scaled[0] < 1


def test_a_large_finite_gradient_is_not_mistaken_for_an_infinite_one():
    x = torch.zeros(4, requires_grad=True)
    x.grad = torch.full((4,), 3e38)
    CSSCA([x], bounds=(-1, 1)).step()
    assert (x == -1).all()


def test_import_pulls_in_nothing_else():
    code = "import sys, torch6dma.optim; print(*(m for m in sys.modules if m.split('.')[0] in sys.argv[1:]))"
    names = ["hydra", "tensorboard", "matplotlib", "numba", "torch6dma"]
    loaded = subprocess.run(
        [sys.executable, "-c", code, *names], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "torch6dma.optim.cssca" in loaded
    assert all(name == "torch6dma" or name.startswith("torch6dma.optim") for name in loaded)
