"""CSSCA with box constraints."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .base import (
    Bounds,
    Schedule,
    SurrogateOptimizer,
    box,
    exact,
    project_,
    real_pairs,
    require_finite,
    schedule_value,
    shrinkage,
    working_dtype,
    write_back,
)

# On the CPU foreach operations run tensor by tensor, so short lists keep the temporaries in cache.
CPU_BATCH_ELEMENTS = 1 << 18


class CSSCA(SurrogateOptimizer):
    """Stochastic successive convex approximation over a box.

    Step s = 0, 1, … of a minimisation is::

        f ← (1 − ρ) f + ρ · grad
        x ← (1 − γ) x + γ · clip(x − lr · (f / σ + weight_decay · x))

    σ is 1, or with ``adaptive`` each coordinate's running RMS gradient plus ``eps``. The defaults are Algorithm 1 of
    Y. Zhang et al., "6D Movable Antenna Enhanced Cell-free MIMO", after A. Liu, V. Lau and B. Kananian,
    "Stochastic Successive Convex Approximation for Non-Convex Constrained Stochastic Optimization" (2019).

    Their steps shrink too fast to train a neural network. For one, pass ``adaptive=True, rho=0.1, gamma=1.0``, and let
    a scheduler lower ``lr``.

    Args:
        params: Real or complex tensors, or groups of them. A group may set any argument below.
        lr: 1 / (2|τ|), where τ is the surrogate's curvature.
        bounds: ``(lower, upper)``, each a number, a tensor that broadcasts to the parameters, or None.
        rho: ρ as a constant, a function of s, or ``(a, p)`` for (a / (a + s)) ** p.
        gamma: γ, in the same forms.
        momentum: If not None, ρ is 1 − momentum. ``OneCycleLR`` and ``CyclicLR`` set it.
        adaptive: Scale the proximal term per coordinate. It stays separable, so clipping is still exact.
        beta: Decay of the running mean square gradient.
        eps: Added to the RMS gradient.
        weight_decay: Pulls x towards 0 inside the bounds, also in a maximisation. As in AdamW, σ does not scale it.
        maximize: Ascend.
        check_finite: Raise ``FloatingPointError`` on a NaN or infinite gradient, before anything changes.
            On a GPU the check waits for the device.

    Examples:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = torch6dma.optim.CSSCA([x], lr=0.5, bounds=(-1, 1))
        >>> for _ in range(200):
        ...     optimizer.zero_grad()
        ...     (x - torch.tensor([0.5, 3.0])).square().sum().backward()
        ...     optimizer.step()
        >>> x.detach().round(decimals=2)
        tensor([0.5000, 1.0000])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.1,
        bounds: Bounds | None = None,
        *,
        rho: Schedule = (1.0, 0.9),
        gamma: Schedule = (15.0, 1.0),
        adaptive: bool = False,
        beta: float = 0.99,
        eps: float = 1e-8,
        maximize: bool = False,
        check_finite: bool = True,
        momentum: float | None = None,
        weight_decay: float = 0.0,
    ) -> None:
        defaults: dict[str, Any] = {
            "lr": lr,
            "bounds": bounds,
            "rho": rho,
            "gamma": gamma,
            "adaptive": adaptive,
            "beta": beta,
        }
        defaults.update(
            eps=eps, maximize=maximize, check_finite=check_finite, momentum=momentum, weight_decay=weight_decay
        )
        super().__init__(params, defaults)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the closure's loss if there is a closure."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        if torch.compiler.is_compiling():
            work = self._plan()
            for point, grad, average, square, numbers, bounds in work:
                rate, rho, gamma, beta, eps, debias, shrink = numbers
                scaling = None if square is None else (square, beta, eps, debias)
                surrogate_step(point, grad, average, scaling, rate, rho, gamma, bounds, shrink)
            self._finish(work)
            return loss
        grads = self._gradients()
        for group in self.param_groups:
            for params in self._batches([p for p in group["params"] if p in grads]):
                self._update(group, params, [grads[p] for p in params])
        return loss

    def _gradients(self) -> dict[Tensor, Tensor]:
        """Return the checked real gradients, and give their parameters a state."""
        members = [(group, p) for group in self.param_groups for p in group["params"] if p.grad is not None]
        grads = {p: real_pairs(p.grad.to_dense()).to(working_dtype(p)) for _, p in members}
        require_finite([grads[p] for group, p in members if group["check_finite"]], "A gradient")
        for group, param in members:
            state = self.state[param]
            if not state:
                state.update(step=0, average=torch.zeros_like(grads[param]))
            if group["adaptive"] and "square" not in state:
                state["square"] = torch.zeros_like(state["average"])
        return grads

    @torch._disable_dynamo
    def _plan(self) -> list[tuple[Any, ...]]:
        """Do outside a compiled graph all that changes from step to step, and hand it over as tensors."""
        grads = self._gradients()
        work = []
        numbers = {}
        for index, group in enumerate(self.param_groups):
            for param in (p for p in group["params"] if p in grads):
                state = self.state[param]
                point = exact(param, state)
                key = (index, state["step"], param.device, param.dtype)
                if key not in numbers:
                    numbers[key] = point.new_tensor([*step_numbers(group, state["step"]), shrinkage(group)])
                square = state["square"] if group["adaptive"] else None
                work.append((point, grads[param], state["average"], square, numbers[key], box(group, param)))
        return work

    @torch._disable_dynamo
    def _finish(self, work: list[tuple[Any, ...]]) -> None:
        stepped = (p for group in self.param_groups for p in group["params"] if p.grad is not None)
        for param, (point, *_, bounds) in zip(stepped, work, strict=True):
            write_back(param, self.state[param], point, bounds)
            self.state[param]["step"] += 1

    def _batches(self, params: list[Tensor]) -> list[list[Tensor]]:
        """Split parameters into lists that one foreach call can serve."""
        batches = defaultdict(list)
        elements = 0
        for param in params:
            elements += param.numel() if param.is_cpu else 0
            batches[param.device, param.dtype, self.state[param]["step"], elements // CPU_BATCH_ELEMENTS].append(param)
        return list(batches.values())

    def _update(self, group: dict[str, Any], params: list[Tensor], grads: list[Tensor]) -> None:
        states = [self.state[p] for p in params]
        points = [exact(p, state) for p, state in zip(params, states, strict=True)]
        averages = [state["average"] for state in states]
        step = states[0]["step"]
        rate, rho, gamma, _, _, debias = step_numbers(group, step)

        torch._foreach_lerp_(averages, grads, rho)
        if group["adaptive"]:
            squares = [state["square"] for state in states]
            torch._foreach_mul_(squares, group["beta"])
            torch._foreach_addcmul_(squares, grads, grads, 1 - group["beta"])
            scales = torch._foreach_sqrt(squares)
            torch._foreach_add_(scales, group["eps"] * debias)
            if points[0].is_cpu:  # Writing over the scales spares an allocation, which is a page fault in every page.
                triples = zip(points, averages, scales, strict=True)
                targets = tuple(torch.addcdiv(x, f, scale, value=rate * debias, out=scale) for x, f, scale in triples)
            else:
                targets = torch._foreach_addcdiv(points, averages, scales, rate * debias)
        else:
            targets = torch._foreach_add(points, averages, alpha=rate)

        if shrink := shrinkage(group):
            torch._foreach_add_(list(targets), points, alpha=-shrink)
        bounds = box(group, points[0])
        _clip_(targets, bounds)
        torch._foreach_lerp_(points, targets, gamma)

        for param, point, state in zip(params, points, states, strict=True):
            if step == 0:  # With γ < 1, a start outside the box would otherwise only approach it.
                project_(point, bounds)
            write_back(param, state, point, bounds)
            state["step"] += 1


def step_numbers(group: dict[str, Any], step: int) -> tuple[float, ...]:
    """Return the signed ``lr``, ρ, γ, β, ε and the correction of the mean square's bias."""
    rate = float(group["lr"]) * (1 if group["maximize"] else -1)
    beta = group["beta"]
    rho = schedule_value(group, "rho", step)
    gamma = schedule_value(group, "gamma", step)
    return rate, rho, gamma, beta, group["eps"], (1 - beta ** (step + 1)) ** 0.5


def surrogate_step(
    point: Tensor,
    grad: Tensor,
    average: Tensor,
    scaling: tuple[Tensor, Any, Any, Any] | None,
    rate: Any,
    rho: Any,
    gamma: Any,
    bounds: Bounds,
    shrink: Any = None,
) -> None:
    """Take `CSSCA`'s step for one tensor, in place. Scalars may be tensors, so that a compiler sees one graph.

    Args:
        scaling: For ``adaptive``: the mean square, β, ε and √(1 − β^(s+1)).
        rate: ``lr``, negative for a minimisation.
        shrink: The `shrinkage`, if there is one.
    """
    direction = average.add_(rho * (grad - average))
    if scaling is not None:
        square, beta, eps, debias = scaling
        direction = debias * average / (square.mul_(beta).add_((1 - beta) * grad.square()).sqrt() + eps * debias)
    target = point + rate * direction
    if shrink is not None:
        target = target - shrink * point
    project_(target, bounds)
    project_(point.add_(gamma * (target - point)), bounds)


def _clip_(tensors: Sequence[Tensor], bounds: Bounds) -> None:
    lower, upper = bounds
    if tensors[0].is_cpu and lower is not None and type(lower) is type(upper):
        for tensor in tensors:  # one pass over memory, where foreach takes two
            tensor.clamp_(lower, upper)  # type: ignore[arg-type]
        return
    for clamp, bound in zip((torch._foreach_clamp_min_, torch._foreach_clamp_max_), bounds, strict=True):
        if isinstance(bound, Tensor):
            clamp(list(tensors), [bound.expand_as(tensor) for tensor in tensors])
        elif bound is not None:
            clamp(list(tensors), bound)
