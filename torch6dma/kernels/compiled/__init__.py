"""The ``compiled`` backend: a whole solver step through `torch.compile`, from one source for CPU and CUDA.

The step reads and writes fixed buffers, counts its samples and looks up its schedules on the device, and has no branch
on data. `torch6dma.backends.coverage` lists what it covers.
"""

import math
import warnings
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils._pytree import tree_map_only

from torch6dma.backends import LOG, SET_UP
from torch6dma.backends.coverage import COMPILED_STEP
from torch6dma.channel import Pattern
from torch6dma.channel.response import path_gains
from torch6dma.kernels import eager
from torch6dma.kernels.allocator import keep_freed_memory
from torch6dma.optim import CSSCA
from torch6dma.optim.base import box
from torch6dma.optim.cssca import step_numbers, surrogate_step
from torch6dma.solver import Solver, sampler
from torch6dma.solver.problem import Problem
from torch6dma.solver.variables import Variables

from . import split_complex
from .split_complex import Planes

SINGLE_PRECISION_LIMIT = 2e6  # on `PreparedSystem.peak`; see `split_complex.whiten`
SCHEDULE_ROWS = 1024
TOLERANCE = 0.05
OPTIONS = {"unroll_reductions_threshold": 17, "split_reductions": False}


class Slot(NamedTuple):
    """A variable with CSSCA's state. One that is held has a ``rate`` of 0, so that all schemes share one graph."""

    value: Tensor
    grad: Tensor
    average: Tensor
    square: Tensor
    lower: Tensor
    upper: Tensor
    rate: Tensor


class Buffers(NamedTuple):
    variables: dict[str, Slot]
    directions: Tensor  # [drops, APs, 3, users × paths]
    power: Tensor
    scale: Tensor  # of the weights' parameters
    priorities: Tensor
    rates: Tensor
    keys: Tensor
    addresses: Tensor
    counts: Tensor  # the next sample, and the next row of the schedule
    schedule: Tensor  # ρ, γ and the correction of the mean square's bias


class Constants(NamedTuple):
    pattern: Pattern
    samples: int
    paired: bool
    update: tuple[bool, float, float] | None  # CSSCA's adaptive, beta and eps


def _response(buffers: Buffers, pattern: Pattern, pose: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    real = buffers.power.dtype
    power = buffers.power
    angles = pose["orientations"].to(real)[..., None]
    (x, y, z) = buffers.directions.unbind(2)
    (ca, cb, cg) = angles.cos().unbind(2)
    (sa, sb, sg) = angles.sin().unbind(2)
    x, y = cg * x + sg * y, cg * y - sg * x  # Rᵀρ as three turns, which the compiler fuses where it would not products
    z, x = cb * z + sb * x, cb * x - sb * z
    local = torch.stack([x, ca * y + sa * z, ca * z - sa * y], 2)
    gains = path_gains(local.movedim(2, -1), power.flatten(2), pattern)
    if "power_db" in pose:
        gains = (gains.view_as(power) * 10 ** (pose["power_db"].to(real)[:, None, :, None] / 20)).flatten(2)
    phase = 2 * math.pi * (pose["positions"].to(real)[..., None] * local[:, :, None]).sum(3)
    return gains[:, :, None] * phase.cos(), gains[:, :, None] * phase.sin()


def step(buffers: Buffers, constants: Constants) -> None:
    """Sample the gradient and, with ``constants.update``, take CSSCA's step."""
    variables = buffers.variables
    real = buffers.power.dtype
    users, paths = buffers.power.shape[2:]
    pose = {name: variable.value for name, variable in variables.items() if name != "weights"}
    response, pull_back = torch.func.vjp(lambda values: _response(buffers, constants.pattern, values), pose)[:2]
    fading = split_complex.draw(buffers.keys, buffers.counts[0], buffers.addresses, constants.paired, users, paths)
    rates, grad_response, grad_weights = split_complex.rates_and_gradient(
        Planes(*response).map(lambda part: part.unflatten(3, (users, paths))),
        Planes(*(variables["weights"].value * buffers.scale).to(real).unbind(-1)),
        fading.map(lambda part: part.to(real)),
        -buffers.priorities.to(real),
    )
    grads = pull_back(tuple(part.flatten(3) for part in grad_response))[0]
    grads["weights"] = torch.stack(grad_weights, -1) * buffers.scale
    buffers.rates.copy_(rates)
    for name, variable in variables.items():
        variable.grad.copy_(grads[name])
    if constants.update is not None:
        adaptive, beta, eps = constants.update
        rho, gamma, debias = buffers.schedule.index_select(0, buffers.counts[1:] % SCHEDULE_ROWS)[0]
        for value, grad, average, square, lower, upper, rate in variables.values():
            scaling = (square, beta, eps, debias) if adaptive else None
            surrogate_step(value, grad, average, scaling, rate, rho, gamma, (lower, upper))
    buffers.counts.add_(
        buffers.counts.new_ones(2) + (constants.samples - 1) * (torch.arange(2, device=rates.device) == 0)
    )


@cache
def _compiled() -> Callable[[Buffers, Constants], None]:
    keep_freed_memory()
    return torch.compile(step, fullgraph=True, dynamic=False, options=OPTIONS)  # type: ignore[arg-type]


class CompiledSampler(eager.EagerSampler):
    """Each new shape is compiled, and compared with the formulas once. After a failure the process keeps to those."""

    checked: set[Any] = set()  # noqa: RUF012
    failed = False

    def advance(self, optimizer: Optimizer, step: int, steps: int) -> None:
        if not step and not self.failed:
            self.buffers, self.constants = self._bind(optimizer)
            self._check(optimizer)
        if self.failed or self.constants.update is None:
            super().advance(optimizer, step, steps)
            return
        if not step % SCHEDULE_ROWS:
            self._fill_schedule(optimizer, step, steps)
        self()

    def gradient(self) -> None:
        if self.failed:
            super().gradient()
            return
        if self.priorities.follow_rates:
            self.buffers.priorities.copy_(self.priorities())
        with torch.no_grad():
            _compiled()(self.buffers, self.constants)
        if self.priorities.follow_rates:
            self.priorities.observe(self.buffers.rates)

    def _bind(self, optimizer: Optimizer) -> tuple[Buffers, Constants]:
        csi = self.problem.csi
        system = self.problem.system
        params = self.variables.params
        groups = dict(zip(params, optimizer.param_groups, strict=True))
        variables = {}
        for name, held in vars(self.variables.fixed).items():
            if held is not None:
                value = params[name].detach() if name in params else held.clone()
                group = groups.get(name)
                lower, upper = box(group, value) if group else (None, None)
                zeros = torch.zeros_like(value)
                rate = value.new_full((), -group["lr"] if group else 0.0)
                lower = zeros + (-math.inf if lower is None else lower)
                upper = zeros + (math.inf if upper is None else upper)
                variables[name] = Slot(value, zeros, zeros.clone(), zeros.clone(), lower, upper, rate)
                if name in params:
                    params[name].grad = variables[name].grad
        strong = self.prepared.peak() > SINGLE_PRECISION_LIMIT
        real = torch.float64 if strong else csi.power.dtype
        directions = csi.directions.movedim(-1, 2).flatten(3)
        power = csi.power
        system.panel.element(csi.directions[:1].to(real))  # A table must be on the device before the compiler looks.
        scale = self.variables.scale
        first = optimizer.param_groups[0]
        buffers = Buffers(
            variables,
            directions.detach().to(real).contiguous(),
            power.detach().to(real).contiguous(),
            torch.ones_like(variables["weights"].value) if scale is None else scale,
            self.priorities().clone(memory_format=torch.contiguous_format),
            torch.zeros_like(self.priorities.rates, memory_format=torch.contiguous_format),
            self.fading.keys,
            split_complex.addresses(self.fading.samples, self.fading.paired, power),
            self.fading.keys.new_tensor([self.fading.start, 0]),
            csi.power.new_ones(SCHEDULE_ROWS, 3),
        )
        update = (first["adaptive"], first["beta"], first["eps"]) if type(optimizer) is CSSCA else None
        return buffers, Constants(system.panel.element, self.fading.samples, self.fading.paired, update)

    def _fill_schedule(self, optimizer: Optimizer, first: int, steps: int) -> None:
        group = optimizer.param_groups[0]
        span = range(first, min(first + SCHEDULE_ROWS, max(steps, first + 1)))
        rows = [(rho, gamma, debias) for _, rho, gamma, _, _, debias in (step_numbers(group, s) for s in span)]
        self.buffers.schedule[: len(rows)] = self.buffers.schedule.new_tensor(rows)

    def _check(self, optimizer: Optimizer) -> None:
        """Take one step on copies, compiled and not, and compare its gradient with autograd's through the formulas."""
        key = (self.constants, str(tree_map_only(Tensor, lambda x: (x.shape, x.dtype, x.device), self.buffers)))
        if key in self.checked:
            return
        LOG.warning("Compiling the solver's step. This can take a minute, and later runs reuse most of it.")
        ours, plain = (tree_map_only(Tensor, torch.clone, self.buffers) for _ in range(2))
        try:
            with SET_UP.running(), torch.no_grad(), torch._dynamo.config.patch(recompile_limit=256):
                _compiled()(ours, self.constants)
                step(plain, self.constants)
            expected = sampler.Sampler.sampled_gradients(self)[0]
            pairs = [(ours.variables[name].grad, grad) for name, grad in expected.items()]
            pairs += [(ours.variables[name].average, plain.variables[name].average) for name in expected]
            pairs += [(ours.variables[name].value, plain.variables[name].value) for name in expected]
            slack = 1e-4 * max(grad.norm() for grad in expected.values())
            if not all((mine - theirs).norm() <= TOLERANCE * theirs.norm() + slack for mine, theirs in pairs):
                raise ArithmeticError("its result differs from the formulas'")
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Compilers fail in many ways, and the formulas still work.
            CompiledSampler.failed = True
            message = f"The compiled step is not used, and the torch path runs: {' '.join(str(error).split())[:200]}"
            warnings.warn(message, stacklevel=2)
        else:
            self.checked.add(key)


def gaps(problem: Problem, solver: Solver) -> list[str]:
    """Name what keeps a search from this step."""
    odd = ["an odd number of antithetic samples"] if solver.antithetic and solver.samples % 2 else []
    return sampler.step_gaps(COMPILED_STEP, problem, solver) + odd


def _sampler(problem: Problem, solver: Solver, variables: Variables, steps: range) -> sampler.Sampler:
    if found := gaps(problem, solver):
        warnings.warn(f"There is no compiled step for {found[0]}, so the torch path runs.", stacklevel=1)
    if found or problem.repeats > 1:  # Each batch of scouts is a new shape, for a few steps.
        return eager.sampler_for(problem, solver, variables, steps)
    return CompiledSampler(problem, solver, variables, steps)


KERNELS: dict[Callable[..., Any], Callable[..., Any]] = {sampler.sampler_for: _sampler}
