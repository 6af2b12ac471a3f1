"""The fast paths of `torch6dma.problems` against its plain formulas."""

import pytest
import torch

from torch6dma import problems as p
from torch6dma.backends import using
from torch6dma.kernels.problems import eager
from torch6dma.kernels.problems.fused import FusedStepper
from torch6dma.problems import backend as choice
from torch6dma.problems.chance import Random
from torch6dma.problems.coordinates import Coordinates
from torch6dma.problems.following import Logarithms, Residual, shaped_beams
from torch6dma.problems.problem import in_precision
from torch6dma.problems.stepper import stepper_for


def real(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def gaussian(*shape):
    return torch.randn(*shape, dtype=torch.complex128)


def degenerate():
    h = gaussian(19, 4, 5)
    h[:, 1], h[:, 3] = 2 * h[:, 0], 0
    return h


CASES = {
    "steering": (p.steering, lambda: [real(150, 1, 5, 2), real(150, 3, 7, 2)]),
    "steering on a line": (p.steering, lambda: [real(4, 1), real(1, 1)]),
    "multipath": (p.multipath, lambda: [real(37, 4, 3), real(37, 3, 6, 3), gaussian(37, 3, 6)]),
    "shared paths": (p.multipath, lambda: [real(2, 9, 4, 2), real(3, 6, 2), real(2, 1, 3, 6)]),
    "sinr": (lambda h, w: p.sinr(h.conj(), w.mT, 0.3), lambda: [gaussian(131, 3, 4), gaussian(131, 5, 4)]),
    "raw units": (lambda h, w: p.sinr(1e-14 * h, w, 1e-34), lambda: [gaussian(5, 2, 1, 4), gaussian(4, 1)]),
    "noises": (lambda h, w: p.rates(h, w, [[1.0, 2, 3]]), lambda: [gaussian(5, 3, 4), gaussian(5, 4, 3)]),
    "a noise that is a variable": (lambda h, n: p.rates(h, h.mT, n.exp()), lambda: [gaussian(5, 3, 4), real(5, 3)]),
    "zero forcing": (lambda h: p.zero_forcing(1e-9 * h, 3.0), lambda: [gaussian(17, 8, 5, 6)]),
    "dependent users": (p.zero_forcing, lambda: [degenerate()]),
    "regularised": (lambda h: p.regularized_zero_forcing(h, 0.7), lambda: [gaussian(33, 4, 4)]),
    "no regularisation": (lambda h: p.regularized_zero_forcing(h, 0), lambda: [gaussian(33, 2, 4)]),
    "one each": (lambda h: p.regularized_zero_forcing(h, [0.1, 1, 9]), lambda: [gaussian(3, 2, 4)]),
    "more users": (lambda h: p.regularized_zero_forcing(h, 0.7), lambda: [gaussian(3, 5, 2)]),
}


def values_and_gradients(function, inputs, backend, create_graph=False):
    inputs = [each.clone().requires_grad_() for each in inputs]
    with using(backend):
        found = function(*inputs)
    found = [found] if isinstance(found, torch.Tensor) else list(found)
    generator = torch.Generator().manual_seed(1)
    weights = [torch.randn(each.shape, dtype=each.dtype, generator=generator) for each in found]
    gradients = torch.autograd.grad(found, inputs, weights, create_graph=create_graph)
    if create_graph:
        gradients = torch.autograd.grad(sum(each.abs().square().sum() for each in gradients), inputs)
    return [*found, *gradients]


def assert_near(found, expected, share):
    for ours, plain in zip(found, expected, strict=True):
        assert (ours.shape, ours.dtype) == (plain.shape, plain.dtype)
        assert (ours - plain).norm() <= share * plain.norm()


@pytest.mark.parametrize(("dtype", "share"), [(torch.float32, 2e-5), (torch.float64, 1e-9)])
@pytest.mark.parametrize("name", CASES)
def test_a_formula_and_its_gradient(backend, name, dtype, share):
    function, draw = CASES[name]
    inputs = in_precision(dict(enumerate(draw())), torch.empty(0, dtype=dtype)).values()
    found, expected = (values_and_gradients(function, inputs, each) for each in (backend, "reference"))
    count = 1 if name == "dependent users" else None  # Their gradient is rounding over the ridge.
    assert_near(found[:count], expected[:count], share)
    assert all(each.isfinite().all() for each in found)


@pytest.mark.parametrize("name", ["steering", "multipath", "sinr", "regularised"])
def test_a_users_function_may_take_gradients_or_use_vmap(backend, name):
    function, draw = CASES[name]
    inputs = draw()
    assert_near(*(values_and_gradients(function, inputs, each, True) for each in (backend, "reference")), 1e-9)
    with using(backend):
        assert_near([torch.func.vmap(function)(*inputs)], [function(*inputs)], 1e-9)


@pytest.mark.parametrize(("users", "streams"), [(3, 3), (2, 5), (6, 2)])
def test_the_beams_of_a_following_precoder(users, streams):
    inputs = [10 * gaussian(21, users, 4), gaussian(21, 4, streams)]
    found, expected = (
        values_and_gradients(lambda *x, b=b: shaped_beams(*x, b), inputs, b) for b in ("fused", "reference")
    )
    assert_near(found, expected, 1e-9)


def test_the_fused_step_is_the_plain_one():
    kinds = {
        "arrays": p.Antennas(4, (1.5, 0, 1), arrays=2),
        "w": p.Precoder(3, 2, 5),
        "box": p.Box((2, 2), [0, -3], 0.5),
        "logs": Logarithms(3, -0.5, 0.5, 1),
        "residual": Residual(3, 2, 2),
    }
    random, like = Random(torch.Generator().manual_seed(0), 150, 1, torch.device("cpu")), real(0)
    x = {name: kind.project(kind.draw(random)) for name, kind in kinds.items()}
    plain, fused = (stepper_for(Coordinates.around(x, kinds, list(x)), like, each) for each in ("reference", "fused"))
    assert isinstance(fused, FusedStepper)
    for step in range(6):
        gradients = {name: torch.randn_like(each) for name, each in x.items()}
        gradients["box"][step] = torch.nan
        plain.step(gradients, 0.9)
        fused.step(gradients, 0.9)
    torch.testing.assert_close(fused.values(), plain.values(), atol=1e-4, rtol=0)


def test_a_subclass_with_its_own_projection_takes_the_plain_step():
    class Half(p.Box):
        def project(self, x):
            return x.clamp(0, 0.5)

    best = p.maximize(lambda x, data: x["z"].sum(1), {"z": Half(2, 0, 1)}, backend="fused", effort="quick")
    assert best.value.item() == pytest.approx(1)


def power(x, data):
    return p.multipath(x["tx"], data["direction"], data["gain"]).abs().square().sum((1, 2))


PROBLEM = power, {"tx": p.Antennas(1, (2, 2))}, {"direction": [[[[0.3, 0], [-0.6, 0.2]]]], "gain": [[[1, 2j]]]}


def test_a_fast_path_that_disagrees_is_left_out(monkeypatch):
    wrong = eager.PATHS._replace(backward=lambda gradients, inputs, *_: [2 * inputs[0], None, None])
    monkeypatch.setattr(eager, "PATHS", wrong)
    with pytest.warns(UserWarning, match="give other numbers with backend=torch"):
        assert p.maximize(*PROBLEM, effort="quick").value.item() == pytest.approx(9)


def test_only_a_large_job_takes_the_compiled_kernels(monkeypatch):
    assert p.maximize(*PROBLEM, effort="quick").backend == "torch"
    monkeypatch.setattr(choice, "FUSED_FROM", 100)
    best = p.maximize(*PROBLEM, effort="quick")
    assert (best.backend, best.value.item()) == ("fused", pytest.approx(9))
