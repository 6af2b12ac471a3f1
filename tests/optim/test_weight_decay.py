"""Weight decay, and the guide's recipe for networks."""

import copy

import pytest
import torch

from torch6dma.optim import CSSCA, ConstrainedCSSCA

RECIPE = {"adaptive": True, "rho": 0.1, "gamma": 1.0}


def stepped(optimizer, loss, constraint=lambda: torch.tensor([-1.0])):
    if isinstance(optimizer, ConstrainedCSSCA):
        optimizer.step(lambda: (loss(), constraint()))
    else:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


@pytest.mark.parametrize("kind", [CSSCA, ConstrainedCSSCA])
@pytest.mark.parametrize("maximize", [False, True])
def test_without_averaging_it_is_adamw_without_momentum(kind, maximize):
    ours, theirs = (torch.tensor([2.0, -1.0], dtype=torch.float64, requires_grad=True) for _ in range(2))
    common = {"lr": 0.1, "weight_decay": 0.5, "maximize": maximize}
    pairs = {
        ours: kind([ours], adaptive=True, rho=1.0, gamma=1.0, **common),
        theirs: torch.optim.AdamW([theirs], betas=(0.0, 0.99), **common),
    }
    for _ in range(10):
        for x, optimizer in pairs.items():
            stepped(optimizer, lambda x=x: x.sin().sum(), lambda x=x: 0 * x[:1] - 1)
    torch.testing.assert_close(ours, theirs)


def test_it_is_a_ridge_that_respects_bounds_and_constraints():
    x = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    bounds = torch.tensor([-9.0, 2.5, -9.0]), 9.0
    optimizer = ConstrainedCSSCA([x], 0.2, bounds, rho=1.0, gamma=1.0, weight_decay=2.0)
    for _ in range(100):
        stepped(optimizer, lambda: (x - 3).square().sum(), lambda: 2 - x[2:])
    assert x.tolist() == pytest.approx([1.5, 2.5, 2.0], abs=1e-5)


@pytest.mark.parametrize("kind", [CSSCA, ConstrainedCSSCA])
def test_a_state_keeps_its_own_decay_and_one_without_has_no_key_for_it(kind):
    def made(decay):
        return kind([torch.ones(1, requires_grad=True)], weight_decay=decay)

    assert "weight_decay" not in made(0).state_dict()["param_groups"][0]
    for saved, live in [(0.0, 0.3), (0.3, 0.0)]:
        (optimizer := made(live)).load_state_dict(made(saved).state_dict())
        assert copy.deepcopy(optimizer).param_groups[0].get("weight_decay", 0.0) == saved
    with pytest.raises(ValueError, match="weight_decay is -1"):
        made(-1)


@pytest.mark.parametrize("kind", [CSSCA, ConstrainedCSSCA])
def test_the_recipe_trains_a_network_on_three_spirals(kind):
    radius, labels = torch.rand(600), torch.arange(600) % 3
    angle = 6 * radius + 2.1 * labels
    points = (0.2 + radius[:, None]) * torch.stack([angle.cos(), angle.sin()], 1)
    network = torch.nn.Sequential(torch.nn.Linear(2, 48), torch.nn.ReLU(), torch.nn.Linear(48, 3))
    optimizer = kind(network.parameters(), 0.05, **RECIPE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 300)
    for rows in torch.randint(600, (300, 64)):
        loss = lambda rows=rows: torch.nn.functional.cross_entropy(network(points[rows]), labels[rows])  # noqa: E731
        stepped(optimizer, loss, lambda: network[2].bias.square().sum()[None] - 100)
        schedule.step()
    assert (network(points).argmax(1) == labels).float().mean() > 0.93
