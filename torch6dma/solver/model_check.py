"""One gradient of a user's own model before any step, so that its faults are named at once."""

import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.errors import InputError, warn_all
from torch6dma.hardware import Design
from torch6dma.hardware.design_file import EXTRA

from .constraints import Constraints
from .problem import Problem
from .settings import Solver
from .variables import POSE, Variables

SAMPLES = 16


@torch.enable_grad()
def check_model(problem: Problem, start: Design) -> None:
    """Refuse a value or a gradient that is not finite, and a variable that nothing depends on."""
    if not problem.own_model or problem.csi.power.is_meta:
        return
    variables = Variables(problem, Solver(diagonal=False), start)
    design = variables.design()
    params = {name: p for name, p in variables.params.items() if name != "weights"}
    rates = problem.prepared.survey_rates(design, problem.fading(Stream.FIT, SAMPLES))
    value = problem.value(rates, design)
    channel = f"{type(problem.system.channel).__name__}.response"
    if problem.system.overrides.sample_rates:
        own = f"{type(problem.system).__name__}.sample_rates"
        channel = f"{channel} or {own}" if problem.system.overrides.response else own
        if not rates.isfinite().all():
            raise InputError(f"{own} is NaN or infinite at the start. A link without a path has a channel of 0.")
    if not value.isfinite().all():
        raise InputError(f"{problem.value_name} is NaN or infinite at the start. A user without a path has rate 0.")
    if problem.constraints is not None:
        value = value + _checked_constraints(problem.constraints, rates, design, list(params.values()))
    if not params:
        return
    of_rates, of_value = (
        torch.autograd.grad(total.sum(), list(params.values()), retain_graph=True, allow_unused=True)
        if total.requires_grad
        else [None] * len(params)
        for total in (rates, value)
    )
    grads = dict(zip(params, zip(of_rates, of_value, strict=True), strict=True))
    if all(name in grads and grads[name][0] is None for name in POSE):
        raise InputError(
            f"The pose gets no gradient from {channel}. Compute it in PyTorch, and detach nothing. If the pose is "
            "meant to play no part, pass Panel(fixed=True)."
        )
    if all(grad is None for grad in of_value) and any(grad is not None for grad in of_rates):
        raise InputError(f"{problem.value_name} has no gradient. Compute it in PyTorch, and detach nothing.")
    for name, pair in grads.items():
        found = [
            (place, grad) for place, grad in zip((channel, problem.value_name), pair, strict=True) if grad is not None
        ]
        if not found and name.startswith(EXTRA):
            raise InputError(f"The variable {name} gets no gradient. Use it in a response or a value, undetached.")
        if wrong := [place for place, grad in found if not grad.isfinite().all()]:
            raise InputError(f"The gradient of {wrong[0]} in {name} is NaN or infinite at the start, as that of √0 is.")
        if not any(grad.any() for _, grad in found) and (name.startswith(EXTRA) or not found):
            warn_all([f"The variable {name} gets no gradient at the start: it is 0 in every drop."])


def _checked_constraints(constraints: Constraints, rates: Tensor, design: Design, params: list[Tensor]) -> Tensor:
    """Return their sum for each drop. Each column has another weight, so that two bounds on one value do not cancel."""
    values = constraints(rates, design)
    if not values.isfinite().all():
        raise InputError(f"{constraints.name} is NaN or infinite at the start. A user without a path has rate 0.")
    total = (values * torch.ones_like(values).cumsum(1).sqrt()).sum(1)
    if params and total.requires_grad:
        grads = torch.autograd.grad(total.sum(), params, retain_graph=True, materialize_grads=True)
        if not all(grad.isfinite().all() for grad in grads):
            raise InputError(f"The gradient of {constraints.name} is NaN or infinite at the start, as that of √0 is.")
    elif params and (values > 0).any():
        warn_all([f"{constraints.name} is violated, and has no gradient in the variables that this search changes."])
    return total
