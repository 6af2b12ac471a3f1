"""CSSCA with constraints on expectations."""

import copy
import math
from collections.abc import Callable, Sequence
from functools import reduce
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
    require_finite,
    schedule_value,
    shrinkage,
    write_back,
)
from .dual import INFEASIBLE_SUM, Block, SurrogateSolution, solve_single, solve_subproblem
from .jacobian import checked_samples, jacobians, mean_over_ranks, ranks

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
        params, lr, bounds, rho, gamma, momentum, adaptive, beta, eps: As in `CSSCA`. With ``adaptive`` all surrogates
            share one scale, from the Lagrangian's gradient. The tracked values follow the first group's ``rho``.
        weight_decay: Adds weight_decay · σ · x to g_0. So where no constraint binds, it acts as in `CSSCA`.
        curvature: κ, the constraints' curvature relative to the loss's.
        maximize: Maximise the first value that the closure returns. The constraints keep their sign.
        check_finite: Raise ``FloatingPointError`` on a NaN or infinite sample, before anything changes.
        distributed: Under ``torch.distributed``, average the samples and their gradients over the ranks, which must
            all step together. Pass False if each rank has a problem of its own, or a process group to use that one.

    Examples:
        >>> x = torch.zeros(2, requires_grad=True)
        >>> optimizer = torch6dma.optim.ConstrainedCSSCA([x], lr=0.2, rho=1.0)
        >>> for _ in range(60):  # the nearest point to (1, 1) whose entries sum to at most 1
        ...     loss = optimizer.step(lambda: ((x - 1).square().sum(), x.sum(0, keepdim=True) - 1))
        >>> x.detach().round(decimals=2)
        tensor([0.5000, 0.5000])
    """

    FORMAT = 2
    WHOLE = ("curvature", "maximize", "check_finite", "distributed")
    process_group: Any = None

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
        momentum: float | None = None,
        distributed: Any = True,
        weight_decay: float = 0.0,
    ) -> None:
        if not 0 < curvature < math.inf:
            raise ValueError(f"curvature is {curvature}, expected a positive value.")
        defaults = {"lr": lr, "bounds": bounds, "rho": rho, "gamma": gamma, "adaptive": adaptive, "beta": beta}
        whole = {"curvature": curvature, "maximize": maximize, "check_finite": check_finite}
        self.process_group = None if isinstance(distributed, bool) else distributed
        more = {"eps": eps, "momentum": momentum, "distributed": distributed is not False, "tracked": ()}
        super().__init__(params, {**defaults, **whole, **more, "weight_decay": weight_decay})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in self.WHOLE:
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
        """The state, whose entry "problem" belongs to no parameter."""
        return self.state

    def _saved(self, state: dict[str, Any]) -> dict[str, Any]:
        """Move all that has a size for each constraint into one tuple in the first group.

        torch.distributed.checkpoint takes only parameters as keys of the state, and loads a tensor only into one of
        the same shape, which a new optimizer cannot know. A tuple it takes whole.
        """
        state, entries = super()._saved(state), state["state"]
        keys = [key for group in state["param_groups"] for key in group["params"]]
        state["param_groups"][0]["tracked"] = tuple(entries.get(key) for key in ("problem", *keys))
        state["state"] = {key: {"step": entries.get(key, {}).get("step", 0)} for key in keys}
        return state

    def _loaded(self, state: dict[Any, Any], groups: list[dict[str, Any]]) -> dict[Any, dict[str, Any]]:
        if tracked := groups[0]["tracked"]:  # Format 1 has these in the state itself.
            state = dict(zip(("problem", *(key for group in groups for key in group["params"])), tracked, strict=True))
        groups[0]["tracked"] = ()
        problem = {"problem": copy.deepcopy(state["problem"])} if state.get("problem") else {}
        return {**super()._loaded(state, groups), **problem}

    @torch._disable_dynamo
    @torch.no_grad()
    def step(self, closure: Closure | None = None) -> Tensor:  # type: ignore[override]
        """Take one step and return the sampled loss.

        Args:
            closure: Returns differentiable samples ``(loss, constraints)``. It does not call ``backward``.
        """
        first = self.param_groups[0]
        params = [p for group in self.param_groups for p in group["params"] if p.requires_grad]
        if closure is None:
            if any(group["lr"] for group in self.param_groups):
                raise TypeError("ConstrainedCSSCA.step needs a closure that returns (loss, constraints).")
            for param in params:  # torch.distributed.checkpoint asks a new optimizer for its state this way.
                self.state[param].setdefault("step", 0)
            return torch.zeros(())
        with torch.enable_grad():
            loss, constraints = checked_samples(closure())
            found = jacobians(params, -loss if first["maximize"] else loss, constraints)
        if first["distributed"] and params and ranks(self.process_group) > 1:
            found, loss, constraints = mean_over_ranks(params, found, loss, constraints, self.process_group)
        if first["check_finite"]:
            require_finite([loss, constraints, *found.values()], "The loss, a constraint or a gradient")

        flat = (loss.numel(), constraints.shape[-1])
        sampled = constraints.double()
        problem = self._by_name.get("problem") or {"step": 0, "values": 0 * sampled, "duals": 0 * sampled}
        if problem["values"].shape != constraints.shape:
            raise ValueError(f"constraints changed shape: {list(problem['values'].shape)}, {list(constraints.shape)}.")
        values = problem["values"].to(sampled).lerp(sampled, schedule_value(first, "rho", problem["step"])).view(flat)
        duals = problem["duals"].to(sampled).view(flat)

        members = [
            (group, p, exact(p, self.state[p])) for group in self.param_groups for p in group["params"] if p in found
        ]
        blocks = [self._track(group, self.state[p], point, found[p], duals) for group, p, point in members]
        moves, duals, feasible = _solve(values, blocks, first["curvature"], duals)
        for (group, param, point), block, move in zip(members, blocks, moves, strict=True):
            state = self.state[param]
            bounds = box(group, param)
            gamma = schedule_value(group, "gamma", state["step"])
            if group["bounds"] is None:
                point.add_(move.view(point.shape), alpha=gamma)
            else:
                before = point.clone()
                project_(point.add_(move.view(point.shape), alpha=gamma), bounds)
                move = (point - before).reshape(move.shape)
                gamma = 1.0
            values.add_((block.gradients[:, 1:] @ move[..., None])[..., 0], alpha=gamma)
            write_back(param, state, point, bounds)
            state["step"] += 1
        self._by_name["problem"] = {
            "step": problem["step"] + 1,
            "values": values.view(constraints.shape),
            "duals": duals.view(constraints.shape),
            "feasible": feasible.view(loss.shape),
        }
        return loss.detach()

    def _track(
        self, group: dict[str, Any], state: dict[str, Any], point: Tensor, jacobian: Tensor, duals: Tensor
    ) -> Block:
        """Fold a sample into a parameter's running averages, and return its part of the subproblem."""
        if "average" not in state:
            state.update(step=0, average=torch.zeros_like(jacobian, memory_format=torch.contiguous_format))
        state["average"].lerp_(jacobian, schedule_value(group, "rho", state["step"]))
        step = jacobian.new_full(jacobian.shape[::2], float(group["lr"]))
        if group["adaptive"]:
            total = duals.sum(-1, keepdim=True)
            weights = torch.cat([torch.ones_like(total), duals], -1) / (1 + group["curvature"] * total)
            lagrangian = (weights[:, None].to(jacobian) @ jacobian)[:, 0]
            if state["step"] == 0:  # No multipliers yet, and a coordinate may appear in constraints alone.
                lagrangian = jacobian.abs().amax(1)
            square = state.setdefault("square", torch.zeros_like(step)).lerp_(lagrangian.square(), 1 - group["beta"])
            step /= (square / (1 - group["beta"] ** (state["step"] + 1))).sqrt() + group["eps"]
        gradients = state["average"]
        if shrink := shrinkage(group):  # It is a part of the loss's surrogate, so the constraints still hold.
            gradients = gradients.clone()
            gradients[:, 0] += shrink * point.reshape(step.shape) / step
        if group["bounds"] is None:
            return Block(gradients, step)
        lower, upper = box(group, point)
        below = (-math.inf if lower is None else lower) - point
        above = (math.inf if upper is None else upper) - point
        return Block(gradients, step, below.reshape(step.shape), above.reshape(step.shape))


def _solve(values: Tensor, blocks: list[Block], curvature: float, start: Tensor) -> SurrogateSolution:
    """One problem with one constraint has a closed form, which holds if its move stays inside the box."""
    if values.shape == (1, 1) and blocks:
        wide = [block.gradients[0].double() for block in blocks]
        scaled = [gradients * block.step for gradients, block in zip(wide, blocks, strict=True)]
        gram = reduce(torch.add, (a @ b.T for a, b in zip(scaled, wide, strict=True)))
        if (multiplier := solve_single(values.item(), gram.tolist(), curvature)) is not None:
            mix = values.new_tensor([[-1 / (1 + curvature * multiplier), -multiplier / (1 + curvature * multiplier)]])
            moves = [(mix @ part).to(block.step.dtype) for part, block in zip(scaled, blocks, strict=True)]
            boxed = ((m, b) for m, b in zip(moves, blocks, strict=True) if b.lower is not None)
            if all(torch.equal(move, move.clamp(block.lower, block.upper)) for move, block in boxed):
                duals = values.new_full((1, 1), multiplier)
                return SurrogateSolution(moves, duals, duals[0] < INFEASIBLE_SUM)
    return solve_subproblem(values, blocks, curvature, start)
