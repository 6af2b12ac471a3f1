"""Shortcuts take only what they list."""

from dataclasses import dataclass, replace

import pytest
import torch

from torch6dma import Channel, Objective, Panel, Pilots, Ring, Solver, System, load_policy
from torch6dma.backends import coverage
from torch6dma.channel import Ensemble, Fading, Stream
from torch6dma.kernels.eager import EagerSampler
from torch6dma.kernels.fused import launch, steering, tensor_calls
from torch6dma.kernels.fused.solver_gradient import DirectSampler
from torch6dma.receivers import Local
from torch6dma.settings import all_settings, setting
from torch6dma.solver.problem import Problem
from torch6dma.solver.sampler import Sampler
from torch6dma.solver.search import Search

CSI = Ring("uniform", 2, 3, 2).csi(1)


def later(base):
    """Return a class of the package as it would be with one more setting."""
    members = {"__annotations__": {"new": float}, "new": setting(0.0, "Added later"), "__module__": base.__module__}
    return dataclass(frozen=True)(type(base.__name__, (base,), members))


def sampler(backend, objective=None, solver=None, system=System, **parts):
    system = system(**parts, backend=backend)
    start = system.fit(CSI, system.home(CSI), samples=8)
    return Search(Problem(CSI, system, objective or Objective()), solver or Solver(), start, 1).sampler


@pytest.mark.parametrize(
    ("name", "base"),
    [("panel", Panel), ("channel", Channel), ("pilots", Pilots), ("objective", Objective), ("solver", Solver)],
)
def test_a_later_setting_reaches_no_whole_step_until_it_is_listed(name, base):
    kind = later(base)
    assert type(sampler("fused", **{name: kind()})) is DirectSampler
    assert type(sampler("fused", **{name: kind(new=1.0)})) is Sampler
    with pytest.warns(UserWarning, match=f"no compiled step for {base.section}.new"):
        assert type(sampler("compiled", **{name: kind(new=1.0)})) is Sampler
    assert type(sampler("torch", **{name: kind()})) is EagerSampler


def test_a_later_setting_is_named_by_the_policy_and_for_long_links():
    system = System(channel=later(Channel)(new=1.0))
    assert load_policy().unseen(system) == [system.beyond_paths()] == ["channel.new"]
    assert not any(each.covers(system) for each in (coverage.POWER_BOUND, coverage.KERNEL_MEMORY, coverage.TRIALS))


def test_a_later_field_or_a_subclass_of_the_ensemble_reaches_no_kernel(monkeypatch):
    class Weaker(Ensemble):
        def sample(self, fading, aps=slice(None)):
            return super().sample(fading, aps) / 2

    plain, fading = System().ensemble(CSI, System().home(CSI)), Fading.of(CSI.drops, 0, Stream.FIT, 8)
    expected = Local().fit(replace(plain, response=plain.response / 2), fading)
    monkeypatch.setattr(tensor_calls, "_run", None)
    torch.testing.assert_close(Local().fit(Weaker(plain.response), fading), expected)
    assert Local().rates(later(Ensemble)(plain.response, new=1.0), expected, fading).min() > 0
    with pytest.raises(TypeError):
        Local().rates(plain, expected, fading)


def test_every_listed_setting_exists():
    keys = {entry.key for kind in (System, Solver, Objective) for entry in all_settings(kind)}
    lists = [*coverage.POLICIES.values(), *(v for v in vars(coverage).values() if isinstance(v, coverage.Coverage))]
    words = {word.partition("=")[0] for each in lists for word in each.words if word.islower()}
    others = {"max_samples", "mixed_sizes", "mixed_patterns", "receiver.order"}
    assert {word for word in words - keys if not word.startswith(("ensemble.", "fading."))} == others


@pytest.mark.parametrize("constant", ["TINY", "POLE"])
def test_the_kernel_cache_is_named_after_imported_constants(monkeypatch, constant):
    before = launch.digest(steering.steer_task), launch.digest(tensor_calls.LOCAL.task)
    monkeypatch.setattr(steering, constant, 1e-3)
    assert launch.digest(steering.steer_task) != before[0]
    assert launch.digest(tensor_calls.LOCAL.task) == before[1]
    monkeypatch.setattr("torch6dma.channel.threefry.ROUNDS", 20)
    assert launch.digest(tensor_calls.LOCAL.task) != before[1]
