"""What both optimizers promise as members of torch.optim."""

import copy
import io

import pytest
import torch

from torch6dma.optim import CSSCA, ConstrainedCSSCA

pytestmark = pytest.mark.parametrize("kind", [CSSCA, ConstrainedCSSCA])


def take(optimizer, steps=1, loss=None):
    """Pull every parameter towards 2. The constraint is that the first one's mean stays under 0.9."""
    params = [p for group in optimizer.param_groups for p in group["params"]]
    loss = loss or (lambda: sum((p - 2).abs().square().sum() for p in params))
    for _ in range(steps):
        if isinstance(optimizer, CSSCA):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
        else:
            optimizer.step(lambda: (loss(), params[0].mean() - 0.9))


def build(kind, dtype=torch.float32, **options):
    x, z = torch.zeros(3, dtype=dtype, requires_grad=True), torch.zeros(2, dtype=dtype.to_complex(), requires_grad=True)
    groups = [{"params": [x], "bounds": (-1, torch.tensor([0.25, 1.5, 3.0]))}, {"params": [z]}]
    return kind(groups, lr=0.05, adaptive=True, **options), (x, z)


def reloaded(state):
    buffer = io.BytesIO()
    torch.save(state, buffer)
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


@pytest.mark.parametrize("gamma", [(15, 1), 0.5, lambda s: 1 / (1 + s)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_resumes_exactly_and_in_another_dtype(kind, gamma, dtype):
    optimizer, params = build(kind, gamma=gamma)
    take(optimizer, 25)
    twin, twin_params = build(kind, dtype, gamma=gamma)
    twin.load_state_dict(reloaded(optimizer.state_dict()))
    for mine, theirs in zip(twin_params, params, strict=True):
        mine.data.copy_(theirs)
    take(optimizer, 10)
    take(twin, 10)
    assert twin.param_groups[0]["bounds"][1].dtype == dtype
    for mine, theirs in zip(twin_params, params, strict=True):
        torch.testing.assert_close(mine.to(theirs), theirs, rtol=0, atol=0 if dtype == torch.float32 else 1e-4)


def test_state_moves_to_the_parameters_device(kind):
    optimizer, params = build(kind)
    take(optimizer)
    moved = [p.detach().to("meta").requires_grad_() for p in params]
    twin = kind([{"params": [p]} for p in moved])
    twin.load_state_dict(optimizer.state_dict())
    assert twin.param_groups[0]["bounds"][1].is_meta
    assert all(twin.state[p]["average"].is_meta for p in moved)


def test_state_needs_its_schedule_function_and_its_format(kind):
    state = build(kind, gamma=lambda s: 0.5)[0].state_dict()
    with pytest.raises(ValueError, match="function as gamma"):
        build(kind)[0].load_state_dict(state)
    state["param_groups"][0]["format"] = 99
    with pytest.raises(ValueError, match="format 99"):
        build(kind)[0].load_state_dict(state)


def test_deepcopy_is_independent_and_equal(kind):
    optimizer, (x, _) = build(kind)
    take(optimizer, 5)
    twin, before = copy.deepcopy(optimizer), x.detach().clone()
    take(twin, 5)
    assert torch.equal(x, before)
    take(optimizer, 5)
    assert torch.equal(x, twin.param_groups[0]["params"][0])


def test_scheduler_sets_the_step(kind):
    optimizer, (x, _) = build(kind)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, gamma=0)
    take(optimizer)
    scheduler.step()
    before = x.detach().clone()
    take(optimizer, 3)
    assert before.abs().sum() > 0
    assert torch.equal(x, before)


def test_added_group_and_missing_gradient(kind):
    optimizer, (x, z) = build(kind)
    take(optimizer, 3, lambda: (x - 2).square().sum())
    assert not z.any()
    assert z not in optimizer.state
    late = torch.zeros(2, requires_grad=True)
    optimizer.add_param_group({"params": [late], "bounds": (0, 0.01)})
    take(optimizer)
    torch.testing.assert_close(late.detach(), torch.full((2,), 0.01))


def test_frozen_and_infinite_bounds(kind):
    x = torch.tensor([0.3, 0.0, 0.0], requires_grad=True)
    take(
        kind([x], lr=0.3, rho=0.5, bounds=(torch.tensor([0.3, -torch.inf, -1]), torch.tensor([0.3, torch.inf, 0.1]))),
        300,
    )
    assert x[0] == torch.tensor(0.3)
    torch.testing.assert_close(x.detach(), torch.tensor([0.3, 2, 0.1]), atol=0.02, rtol=0)


def test_a_start_outside_the_box_is_inside_after_one_step(kind):
    x = torch.tensor([-5.0, 5.0], requires_grad=True)
    take(kind([x], bounds=(-1, 1), gamma=0.1))
    assert x.abs().max() <= 1


@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_non_finite_gradient_raises_and_changes_nothing(kind, poison):
    optimizer, (x, z) = build(kind)
    take(optimizer, 2)
    before = copy.deepcopy((x, optimizer.state_dict()["state"]))
    with pytest.raises(FloatingPointError):
        take(optimizer, loss=lambda: x.sum() + poison * z.real.sum())
    torch.testing.assert_close((x, optimizer.state_dict()["state"]), before, rtol=0, atol=0)


def test_a_sparse_gradient_acts_as_its_dense_form(kind):
    def trained(sparse):
        table = torch.nn.Embedding.from_pretrained(torch.zeros(4, 2), freeze=False, sparse=sparse)
        take(kind(table.parameters()), 3, lambda: (table(torch.tensor([1, 1, 3])) - 1).square().sum())
        return table.weight

    torch.testing.assert_close(trained(True), trained(False))
    assert trained(True)[1].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": -1}, "lr is -1"),
        ({"bounds": (1, 0)}, "empty box"),
        ({"bounds": (torch.nan, 0)}, "empty box"),
        ({"bounds": (torch.zeros(4), 1)}, "does not fit"),
        ({"bounds": 1}, "expected .lower, upper"),
        ({"rho": 1.5}, "rho is 1.5"),
        ({"gamma": (0, 1)}, "gamma is"),
    ],
)
def test_bad_arguments(kind, options, message):
    with pytest.raises(ValueError, match=message):
        kind([torch.zeros(3, requires_grad=True)], **options)


def test_bounds_on_a_complex_parameter_are_refused(kind):
    with pytest.raises(ValueError, match="view_as_complex"):
        kind([torch.zeros(3, dtype=torch.complex64, requires_grad=True)], bounds=(0, 1))
