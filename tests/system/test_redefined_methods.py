"""Each public member of the model's classes, redefined: every backend shows the same effect, or the same refusal."""

import inspect
import json
import warnings
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
import pytest
import torch

from torch6dma import (
    Channel,
    Clusters,
    Design,
    InputError,
    Objective,
    Panel,
    Radio,
    Ring,
    Solver,
    System,
    Variable,
    compare,
)
from torch6dma.channel import Ensemble
from torch6dma.files import flatten
from torch6dma.receivers import RECEIVERS, Receiver
from torch6dma.receivers.links import Downlink

CLASSES = (System, Channel, Objective, Panel, *RECEIVERS.values())
# A constructor, and a question that the package never asks. Their callers get what a subclass returns.
FOR_CALLERS = ("of", "uses_kernel")
STEPPED = {"position_step_wavelengths": 0.1, "rotation_step_deg": 3}
WHERE = {  # the settings under which a member has a part to play
    "field": {"panel": {"polarization": 30}},
    "slant_deg": {"panel": {"polarization": 30}},
    "precoders": {"system": {"link": "downlink"}},
    "power_variables": {"system": {"power_range_db": 10}},
    "beyond_paths": {"long": True},
    "priorities": {"objective": {"kind": "proportional_fair"}},
    "min_rates": {"objective": {"min_rate": 0.6}},
    "score": {"solver": {"safeguard": True}},
    "sides": {"panel": {"region": "shared"}},
    "shared": {"panel": {"region": "shared", "spacing_wavelengths": 0.5, "region_wavelengths": 0.4}},
    "squares": {"panel": {"region": "shared"}, "solver": {"safeguard": True}},
    "of_each": {"system": {"receiver": "centralized"}},
    "mapped": {"schemes": ["compact"]},
    "holds": {"schemes": ["pointing"]},
    "kinds": {"panel": {"per_ap": {"AP1": {"fixed": True}}}},
    "on_steps": {"shared_pose": True},
    **{name: {"panel": STEPPED} for name in ("round", "stepped", "continuous")},
}


def changed(value):
    """Return another value of the same kind."""
    if isinstance(value, torch.Tensor) and value.is_floating_point() | value.is_complex():
        ramp = torch.linspace(0.5, 0.9, value.shape[-1]).to(value)
        return value * (ramp * (0.6 + 0.4j * ramp if value.is_complex() else 1))
    if isinstance(value, Ensemble):
        return replace(value, response=changed(value.response))
    if isinstance(value, Design):
        return replace(value, positions=value.positions * 0.95)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(changed, value))
    return not value if isinstance(value, bool) else value * 0.8


def refuse(*_):
    raise InputError("It was called.")


def variable(self, _, csi, panel):
    return {"mine": Variable(csi.power.new_zeros(len(csi)))}


def tilted(self, weights):
    return weights * torch.linspace(0.2, 1, weights.shape[1]).to(weights).view(-1, *[1] * (weights.ndim - 2))


HOW = {  # from the object, what its base returns, and the arguments
    "at": lambda self, _, where: replace(self, power_range_db=5),
    "shares": lambda self, _: {"downlink": 1.0},
    "link_model": lambda self, _: Downlink(self.receiver),
    "settings": lambda self, record, source: {**record, "mine": 1},
    "power_variables": lambda self, found, csi: {},
    "channels": lambda self, _, csi: System.channels(self, replace(csi, power=csi.power / 2)),
    "beyond_paths": lambda self, _: "mine",
    "steady": lambda self, _, csi: csi.power > 0,
    "variables": variable,
    "value": lambda self, value, rates, design, csi: value - design.orientations.square().sum((1, 2)),
    "utility": lambda self, _, rates, slots: rates.sqrt().sum(-1),
    "score": lambda self, score, *_: -score,
    "antennas": lambda self, count: count + 1,
    "kinds": lambda self, kinds: kinds,
    "present": lambda self, _: torch.tensor([[True, False], [True, True]]),
    "element": lambda self, pattern: lambda local: pattern(local) / 2,
    "squares": lambda self, _: None,
    "of_each": lambda self, panels, aps: [Panel(1, 1)] * aps,
    "limits": lambda self, limits: limits / 100,
    "orientation_bounds": lambda self, bounds, like: tuple(bound / 100 for bound in bounds),
    "precoders": lambda self, precoders, *_: precoders.flip(3),
    "weighted_rate": lambda self, found, *_: (-found[0], found[1]),
    "mapped": lambda self, _, change: self,
    "continuous": lambda self, panel: replace(panel, rotation_deg=1),
    "clip": lambda self, pose, *_: (pose[0], pose[1].clamp(-0.01, 0.01)),
    "chain": lambda self, order, aps: order[::-1],
    "for_aps": lambda self, _, labels: refuse(),
    "fronthaul": lambda self, load, *_: load._replace(per_block=99),
    "fit": lambda self, weights, *_: refuse() if weights is None else changed(weights),
    **dict.fromkeys(("matrices", "kernel_weights", "diagonals"), lambda self, weights, *_: tilted(self, weights)),
    **dict.fromkeys(("check", "check_weights"), refuse),
    "accepts": refuse,
    "overrides": refuse,
}
# A user's scale changes no rate, and an AP's does.
for name in ("combine", "combiners", "filters", "weigh"):
    HOW[name] = lambda self, combiners, *_: tilted(self, combiners.transpose(1, 2)).transpose(1, 2)


def members(kind):
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        callable_or_computed = inspect.isfunction(member) or isinstance(
            member, property | cached_property | classmethod
        )
        retired = name == "kernel_weights" and not hasattr(kind, "matrices")
        weightless = name == "accepts" and getattr(kind, "fit", None) is Receiver.fit
        if callable_or_computed and not (name.startswith("_") or name in FOR_CALLERS or retired or weightless):
            yield kind, name


def subclass(base, name):
    how = HOW.get(name, lambda self, result, *_: changed(result))
    if name is None:
        return type("Mine", (base,), {})
    if not inspect.isfunction(member := inspect.getattr_static(base, name)):
        read = member.fget if isinstance(member, property) else member.func
        return type("Mine", (base,), {name: property(lambda self: how(self, read(self)))})

    def method(self, *arguments, **named):
        return how(self, member(self, *arguments, **named), *arguments)

    return type("Mine", (base,), {name: method})


@cache
def scenario(long):
    if not long:
        return Ring("uniform", 2, 3, 2)
    from torch6dma.channel.csi import Overflow

    csi = Ring("uniform", 2, 3, 2).csi(2, Radio(60))
    extra = Overflow(torch.tensor([[0, 0, 0]]), torch.tensor([0]), csi.directions[0, 0, :1], csi.power[0, 0, :1])
    return replace(csi, overflow=extra)


@cache
def outcome(base, name, where, backend):
    """Return every number and word of a small comparison, or its refusal."""
    given, kinds = json.loads(where), {each: each for each in CLASSES} | {base: subclass(base, name)}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            own = {"receiver": kinds[base]()} if issubclass(base, Receiver) else {}
            panel = kinds[Panel](1, 2, **given.pop("panel", {}))
            system = kinds[System](panel, **own, backend=backend, channel=kinds[Channel](), **given.pop("system", {}))
            solver = Solver(**{"iterations": 4, "safeguard": False, "validation_samples": 8, **given.pop("solver", {})})
            common = {"drops": 2, "samples": 8, "curve_points": 0, "dtype": "complex128", "radio": Radio(60)}
            results = compare(
                scenario(given.pop("long", False)),
                system,
                solver,
                kinds[Objective](**given.pop("objective", {})),
                **{**common, "schemes": ["6dma"], **given},
            )
    except InputError as error:
        return {"refused": str(error)}
    found = flatten({"schemes": results.record["schemes"], "settings": results.record["settings"]})
    found |= {key: value for design in results.designs.values() for key, value in design.arrays().items()}
    return {key: value for key, value in found.items() if not key.endswith(("seconds", "backend", "_target_"))}


def same(first, second):
    def close(a, b):
        numeric = all(np.asarray(each).dtype.kind in "fc" for each in (a, b))
        return np.shape(a) == np.shape(b) and (np.allclose(a, b, rtol=1e-4, atol=1e-5) if numeric else a == b)

    return first.keys() == second.keys() and all(close(first[key], second[key]) for key in first)


@pytest.mark.parametrize(
    ("base", "name"), [each for kind in CLASSES for each in members(kind)], ids=lambda x: getattr(x, "__name__", x)
)
def test_it_takes_effect_on_every_backend(base, name):
    where = json.dumps(WHERE.get(name, {}))
    untouched, plain = outcome(base, None, where, "torch"), outcome(base, name, where, "torch")
    assert "refused" not in untouched
    assert not same(plain, untouched)
    assert same(plain, outcome(base, name, where, "fused"))
    assert same(plain, outcome(base, name, where, "compiled"))


def test_a_combiner_from_a_mixin_takes_effect_or_is_refused():
    class Conjugate:
        def combine(self, channel, weights):
            return channel

    def rates(receiver, **settings):
        return compare(scenario(False), System(receiver=receiver, **settings), schemes="fpa", drops=2)["fpa"].sum_rate

    mixed = type("Mixed", (Conjugate, RECEIVERS["lsfd"]), {})()
    assert rates(mixed) == pytest.approx(rates("mr"), rel=1e-4)
    with pytest.raises(InputError, match=r"does not support clusters\.rule"):
        rates(mixed, clusters=Clusters("strongest"))
