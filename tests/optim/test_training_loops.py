"""The optimizers in other people's training loops."""

import copy
import subprocess
import sys

import pytest
import torch
import torch.distributed.checkpoint as dcp
from hypothesis import given
from hypothesis import strategies as st
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_optimizer_state_dict, set_optimizer_state_dict
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR

from torch6dma.optim import CSSCA, ConstrainedCSSCA
from torch6dma.optim.dual import INFEASIBLE_SUM, Block, solve_single, solve_subproblem

both = pytest.mark.parametrize("kind", [CSSCA, ConstrainedCSSCA])


def take_step(optimizer, loss, constraint=lambda: torch.tensor([-1.0, -2.0])):
    if isinstance(optimizer, ConstrainedCSSCA):
        return optimizer.step(lambda: (loss(), constraint()))
    optimizer.zero_grad()
    loss().backward()
    return optimizer.step()


@both
def test_float16_stays_finite(kind):
    found = []
    for dtype in (torch.float16, torch.float32):
        x = torch.full((3,), 0.5, dtype=dtype, requires_grad=True)
        take_step(kind([x], lr=0.01, bounds=(-1, 1), adaptive=True), lambda x=x: (x * x.new_tensor([0, 1e-3, 1])).sum())
        found.append(x.detach().float())
    torch.testing.assert_close(found[0], torch.tensor([0.5, 0.49, 0.49]), atol=3e-4, rtol=0)
    torch.testing.assert_close(*found, atol=3e-4, rtol=0)


@both
def test_bfloat16_keeps_small_steps_also_across_a_load(kind):
    def run(dtype, reload):
        x = torch.tensor([2.0], dtype=dtype, requires_grad=True)
        optimizer = kind([x], lr=0.02)
        for step in range(400):
            take_step(optimizer, lambda: (x - 3).square().sum())
            if reload and step % 7 == 0:
                state, optimizer = optimizer.state_dict(), kind([x])
                optimizer.load_state_dict(state)
        return x.item(), optimizer.state[x].get("residual")

    assert run(torch.bfloat16, False) == run(torch.bfloat16, True)
    assert run(torch.bfloat16, False)[0] == pytest.approx(run(torch.float32, False)[0], abs=0.02)


def test_rounding_does_not_leave_the_box():
    x = torch.zeros(2, dtype=torch.bfloat16, requires_grad=True)
    take_step(CSSCA([x], lr=9, bounds=(-0.3, 0.3)), lambda: x[0] - x[1])
    assert 0.29 < x.float().abs().min() <= x.float().abs().max() <= 0.3


@both
@pytest.mark.filterwarnings("ignore:torch.distributed is disabled")
@pytest.mark.parametrize("flat", [False, True])
def test_distributed_checkpoints_resume_in_a_new_optimizer(kind, flat, tmp_path):
    def advance(model, optimizer):
        for _ in range(3):
            take_step(optimizer, lambda: model(torch.ones(2)).square().sum(), lambda: model.weight[0] - 0.1)

    model, options = torch.nn.Linear(2, 2), StateDictOptions(flatten_optimizer_state_dict=flat)
    advance(model, optimizer := kind(model.parameters(), bounds=(-2, 2), adaptive=True))
    dcp.save({"optimizer": get_optimizer_state_dict(model, optimizer, options=options)}, checkpoint_id=tmp_path)
    twin = copy.deepcopy(model)
    twin.zero_grad()
    resumed = kind(twin.parameters(), lr=5, adaptive=True)
    dcp.load(state := {"optimizer": get_optimizer_state_dict(twin, resumed, options=options)}, checkpoint_id=tmp_path)
    set_optimizer_state_dict(twin, resumed, state["optimizer"], options=options)
    advance(model, optimizer), advance(twin, resumed)
    torch.testing.assert_close(twin.state_dict(), model.state_dict(), rtol=0, atol=0)


@both
def test_load_hooks_come_before_the_checks_and_after_the_state(kind):
    x, seen = torch.ones(2, requires_grad=True), []
    take_step(optimizer := kind([x]), x.sum)
    other = kind([x])
    other.register_load_state_dict_pre_hook(lambda _, state: state["wrapped"])
    other.register_load_state_dict_post_hook(lambda each: seen.append(each.state[x]["step"]))
    other.load_state_dict({"wrapped": optimizer.state_dict()})
    assert seen == [1]


@both
@pytest.mark.parametrize("schedule", [lambda o: OneCycleLR(o, 0.2, 200), lambda o: CyclicLR(o, 0.01, 0.2, 20)])
def test_cyclic_schedulers_work_with_their_defaults(kind, schedule):
    x = torch.zeros(1, requires_grad=True)
    scheduler = schedule(optimizer := kind([x], gamma=1.0))
    take_step(optimizer, lambda: (x - 3).square().sum())
    assert optimizer.state[x]["average"].flatten()[0] == pytest.approx(-6 * (1 - optimizer.param_groups[0]["momentum"]))
    for _ in range(199):
        scheduler.step()
        take_step(optimizer, lambda: (x - 3).square().sum())
    assert x.item() == pytest.approx(3, abs=0.02)


def test_a_compiled_step_is_one_graph_and_equals_the_plain_one():
    graphs, found = [], []
    for compiling in (False, True):
        x, z = torch.linspace(-2, 2, 5).requires_grad_(), torch.ones(2, dtype=torch.bfloat16, requires_grad=True)
        optimizer = CSSCA(
            [{"params": [x], "bounds": (-1, 1), "adaptive": True}, {"params": [z]}], gamma=lambda s: 0.9**s
        )
        scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)
        step = (
            torch.compile(optimizer.step, backend=lambda g, _: graphs.append(g) or g) if compiling else optimizer.step
        )
        for _ in range(9):
            x.grad, z.grad = x.detach() - 3, z.detach() + 1
            step()
            scheduler.step()
        found.append((x, z))
    torch.testing.assert_close(*found)
    assert len(graphs) == 1


@given(st.integers(0, 1000), st.floats(-2, 2), st.floats(0.1, 5))
def test_the_closed_form_for_one_constraint_is_newtons_answer(seed, value, curvature):
    gradients = torch.randn(1, 2, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    newton = solve_subproblem(
        torch.tensor([[value]], dtype=torch.float64), [Block(gradients, torch.ones(1, 4))], curvature
    )
    multiplier = solve_single(value, (gradients[0] @ gradients[0].T).tolist(), curvature)
    assert multiplier == (pytest.approx(newton.duals.item(), rel=1e-5, abs=1e-7) if newton.feasible else INFEASIBLE_SUM)


TRAIN = """
import sys, torch, torch.distributed as dist
from torch6dma.optim import ConstrainedCSSCA

def train(rows, wrap, **options):
    torch.manual_seed(0)
    model, data = torch.nn.Linear(3, 1).double(), torch.randn(30, 8, 3).double()
    optimizer, network = ConstrainedCSSCA(model.parameters(), **options), wrap(model)
    for batch in data[:, rows]:
        optimizer.step(lambda: (((y := network(batch)) - batch[:, :1]).square().mean(), y.square().mean() - 0.2))
    return model.weight.detach()

rank, plain = int(sys.argv[1]), lambda model: model
mine = slice(4 * rank, 4 * rank + 4)
joined, alone = train(slice(None), plain), train(mine, plain)
dist.init_process_group("gloo", f"file://{sys.argv[2]}", rank=rank, world_size=2)
torch.testing.assert_close(train(mine, torch.nn.parallel.DistributedDataParallel), joined)
torch.testing.assert_close(train(mine, plain, distributed=False), alone)
assert (joined - alone).abs().max() > 0.01
dist.destroy_process_group()
"""


def test_two_ranks_train_the_model_of_the_joined_batch(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    ranks = [subprocess.Popen([sys.executable, "-c", TRAIN, str(rank), tmp_path / "store"]) for rank in range(2)]
    assert [rank.wait(120) for rank in ranks] == [0, 0]
