"""CSSCA with constraints on expectations."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .base import Bounds, Schedule, SurrogateOptimizer, as_real, box, project_, require_finite, schedule_value
from .dual import Block, solve_subproblem

Closure = Callable[[], tuple[Tensor, Tensor | Sequence[Tensor]]]


class ConstrainedCSSCA(SurrogateOptimizer):
    """Minimise E[loss] subject to E[constraints] ≤ 0 and a box.

    The method of A. Liu, V. Lau and B. Kananian, "Stochastic Successive Convex Approximation for Non-Convex
    Constrained Stochastic Optimization" (2019). With q(d) = ‖d‖² / (2·lr), step s = 0, 1, … is::

        g_i ← (1 − ρ) g_i + ρ · grad_i        for the loss (i = 0) and each constraint
        v_i ← (1 − ρ) v_i + ρ · constraint_i
        d   ← argmin g_0·d + q(d)   subject to   v_i + g_i·d + κ·q(d) ≤ 0,  x + d in the box
        x   ← x + γ·d,   v_i ← v_i + γ · g_i·d

    When no d meets the constraints, d minimises the largest of them. The last update is not in the paper: it carries
    each tracked value to the new point, so that it does not lag behind x.

    A loss of shape ``[batch]`` with constraints ``[batch, count]`` is a batch of independent problems. Every parameter
    then has that leading axis.

    Args:
        params, lr, bounds, rho, gamma, adaptive, beta, eps: As in `CSSCA`. With ``adaptive`` all surrogates share one
            scale, from the Lagrangian's gradient. The tracked values follow the first group's ``rho``.
        curvature: κ, the constraints' curvature relative to the loss's.
        maximize: Maximise the first value that the closure returns. The constraints keep their sign.
        check_finite: Raise ``FloatingPointError`` on a NaN or infinite sample, before anything changes.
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
        curvature: float = 1.0,
        maximize: bool = False,
        check_finite: bool = True,
    ) -> None:
        if not 0 < curvature < math.inf:
            raise ValueError(f"curvature is {curvature}, expected a positive value.")
        defaults = {"lr": lr, "bounds": bounds, "rho": rho, "gamma": gamma, "adaptive": adaptive, "beta": beta}
        whole = {"curvature": curvature, "maximize": maximize, "check_finite": check_finite}
        super().__init__(params, {**defaults, "eps": eps, **whole})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in ("curvature", "maximize", "check_finite"):
            if (
                self.param_groups
                and param_group.setdefault(name, self.param_groups[0][name]) != self.param_groups[0][name]
            ):
                raise ValueError(f"{name} belongs to the whole problem and cannot differ between groups.")
        super().add_param_group(param_group)

    @property
    def multipliers(self) -> Tensor:
        """The last subproblem's Lagrange multipliers. Where it was infeasible, the violations' weights, of sum 1."""
        duals = self._tracked("duals")
        return torch.where(self.feasible[..., None], duals, duals / duals.sum(-1, keepdim=True))

    @property
    def constraint_values(self) -> Tensor:
        """The running estimate of E[constraints] at the current point."""
        return self._tracked("values")

    @property
    def violation(self) -> Tensor:
        """The positive part of `constraint_values`."""
        return self.constraint_values.clamp_min(0)

    @property
    def feasible(self) -> Tensor:
        """Whether the last subproblem could meet its constraints, for each problem."""
        return self._tracked("feasible")

    def _tracked(self, name: str) -> Tensor:
        if "problem" not in self._by_name:
            raise RuntimeError("There are no multipliers or constraint values before the first step.")
        return self._by_name["problem"][name]

    @property
    def _by_name(self) -> dict[Any, Any]:
        """The state, whose entry "problem" belongs to no parameter. torch saves it, and loads it without a cast."""
        return self.state

    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Take one step and return the sampled loss.

        Args:
            closure: Returns differentiable samples ``(loss, constraints)``. It does not call ``backward``.
        """
        if closure is None:
            raise TypeError("ConstrainedCSSCA.step needs a closure that returns (loss, constraints).")
        first = self.param_groups[0]
        with torch.enable_grad():
            loss, constraints = _checked_samples(closure())
            jacobians = self._jacobians(-loss if first["maximize"] else loss, constraints)
        if first["check_finite"]:
            require_finite([loss, constraints, *jacobians.values()], "The loss, a constraint or a gradient")

        zeros = torch.zeros_like(constraints, dtype=torch.float64)
        problem = self._by_name.get("problem") or {"step": 0, "values": zeros, "duals": zeros}
        if problem["values"].shape != constraints.shape:
            raise ValueError(f"constraints changed shape: {list(problem['values'].shape)}, {list(constraints.shape)}.")
        flat = (loss.numel(), constraints.shape[-1])
        values = problem["values"].to(zeros).lerp(constraints.double(), schedule_value(first, "rho", problem["step"]))
        values, duals = values.reshape(flat), problem["duals"].to(zeros).reshape(flat)

        members = [(group, p) for group in self.param_groups for p in group["params"] if p in jacobians]
        blocks = [self._track(group, p, jacobians[p], duals) for group, p in members]
        moves, duals, feasible = solve_subproblem(values, blocks, first["curvature"], duals)
        for (group, param), block, move in zip(members, blocks, moves, strict=True):
            point, state = as_real(param), self.state[param]
            before = point.clone()
            point.add_(move.view(point.shape), alpha=schedule_value(group, "gamma", state["step"]))
            project_(point, box(group, point))
            values += (block.gradients[:, 1:] @ (point - before).reshape(flat[0], -1, 1))[..., 0]
            state["step"] += 1
        self._by_name["problem"] = {
            "step": problem["step"] + 1,
            "values": values.view(constraints.shape),
            "duals": duals.view(constraints.shape),
            "feasible": feasible.view(loss.shape),
        }
        return loss.detach()

    def _jacobians(self, loss: Tensor, constraints: Tensor) -> dict[Tensor, Tensor]:
        """Return ``[batch, 1 + count, coordinates]`` for each parameter that the samples depend on."""
        params = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        for param in params:
            if param.shape[: loss.ndim] != loss.shape:
                raise ValueError(
                    f"The loss has shape {list(loss.shape)}, a batch of problems, but a parameter has shape "
                    f"{list(param.shape)}. Return a scalar loss, or give every parameter the leading batch axes."
                )
        rows = [
            torch.autograd.grad(sample.sum(), params, retain_graph=True, allow_unused=True)
            if sample.requires_grad and params
            else [None] * len(params)
            for sample in (loss, *constraints.unbind(-1))
        ]
        jacobians = {}
        for param, grads in zip(params, zip(*rows, strict=True), strict=True):
            if any(grad is not None for grad in grads):
                dense = [torch.zeros_like(param) if grad is None else grad.to_dense() for grad in grads]
                jacobians[param] = torch.stack([as_real(grad).reshape(loss.numel(), -1) for grad in dense], 1)
        return jacobians

    def _track(self, group: dict[str, Any], param: Tensor, jacobian: Tensor, duals: Tensor) -> Block:
        """Fold a sample into the parameter's running averages, and return its part of the subproblem."""
        state = self.state[param]
        if not state:
            state.update(step=0, average=torch.zeros_like(jacobian))
        state["average"].lerp_(jacobian, schedule_value(group, "rho", state["step"]))
        step = torch.full_like(jacobian[:, 0], float(group["lr"]))
        if group["adaptive"]:
            total = duals.sum(-1, keepdim=True)
            weights = torch.cat([torch.ones_like(total), duals], -1) / (1 + group["curvature"] * total)
            lagrangian = (weights[:, None].to(jacobian) @ jacobian)[:, 0]
            if state["step"] == 0:  # No multipliers yet, and a coordinate may appear in constraints alone.
                lagrangian = jacobian.abs().amax(1)
            square = state.setdefault("square", torch.zeros_like(step)).lerp_(lagrangian.square(), 1 - group["beta"])
            step /= (square / (1 - group["beta"] ** (state["step"] + 1))).sqrt() + group["eps"]
        if group["bounds"] is None:
            return Block(state["average"], step)
        lower, upper = box(group, param)
        below = (-math.inf if lower is None else lower) - param
        above = (math.inf if upper is None else upper) - param
        return Block(state["average"], step, below.reshape(step.shape), above.reshape(step.shape))


def _checked_samples(samples: Any) -> tuple[Tensor, Tensor]:
    """Return the loss, and the constraints with one more axis than it."""
    if not isinstance(samples, Sequence) or len(samples) != 2:
        raise TypeError("The closure must return (loss, constraints).")
    loss, constraints = samples
    if not isinstance(constraints, Tensor):
        constraints = torch.stack(list(constraints), -1) if len(constraints) else loss.new_zeros(*loss.shape, 0)
    if constraints.shape[: loss.ndim] != loss.shape:
        if loss.numel() != 1:
            raise ValueError(f"constraints {list(constraints.shape)} do not start with the loss's {list(loss.shape)}.")
        loss = loss.reshape(())
    return loss, constraints.reshape(*loss.shape, -1)
