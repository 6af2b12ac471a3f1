"""The policy's tensors in the layout of its kernel, and patterns as its tables."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from torch6dma.hardware.measured_pattern import peak_gain
from torch6dma.hardware.patterns import Pattern, PatternByAP, cosine
from torch6dma.policy.surrogate_rate import ClimbState, Scene

from .launch import launch
from .policy_ascent import CELLS, climb_task
from .simd.lanes import WIDTH


def _table(pattern: Pattern, real: torch.dtype) -> Tensor:
    """Return a and g of the tangent planes a + g·u, over Lambert's equal-area map around the boresight."""
    line = (torch.arange(CELLS, dtype=torch.float64) + 0.5) * 2 / CELLS - 1
    p, q = torch.meshgrid(line, line, indexing="ij")
    radius = (p * p + q * q).clamp_max(1 - 1e-6)
    local = torch.stack([2 * p * (1 - radius).sqrt(), 1 - 2 * radius, 2 * q * (1 - radius).sqrt()], -1)
    with torch.enable_grad():
        amplitude = pattern((local := local.to(real)).requires_grad_())
        slope = torch.autograd.grad(amplitude.sum(), local)[0] if amplitude.requires_grad else 0 * local
    return torch.cat([(amplitude - (slope * local).sum(-1))[..., None], slope], -1).detach().nan_to_num(0, 0, 0)


_kept_table = lru_cache(16)(_table)  # for our own patterns; a user's function may change


def climb(scene: Scene, state: ClimbState, knots: Tensor, steps: int, backend: str) -> ClimbState:
    (starts, drops, aps, _), like, pattern = state.sinr.shape, state.pose, scene.pattern
    together = min(drops, WIDTH // math.gcd(aps, WIDTH))
    groups, panels = -(-drops // together), together * aps

    def across(values: Tensor, filler: float = 0.0) -> Tensor:
        """Turn ``[starts, drops, APs, ...]`` into the kernel's layout. The first drops fill the last group."""
        rows = values.flatten(3).expand(-1, drops, aps, -1)
        if drops % together:
            rows = torch.cat([rows, rows[:, : -drops % together]], 1)
        out = like.new_full((len(rows) * groups, rows.shape[3], -(-panels // WIDTH) * WIDTH), filler)
        out[..., :panels] = rows.reshape(len(out), panels, rows.shape[3]).mT
        return out

    several = pattern if isinstance(pattern, PatternByAP) else PatternByAP((pattern,), torch.zeros(1, 1))
    tables = like.new_empty(0, 0, 0, 0)
    if pattern is not cosine:
        tables = torch.stack([(_kept_table if peak_gain(p) else _table)(p, like.dtype) for p in several.patterns])
    paths = torch.cat([scene.directions, scene.amplitudes[..., None]], -1).movedim(0, 2)
    field = like.new_empty(1, 1, 0)
    if scene.field is not None:
        field = torch.cat([scene.field.up, torch.stack(scene.field[1:4], -1).flatten(2)], 2)
    bounds = torch.cat([scene.lower, scene.upper], 2)
    fixed = (
        across(each[None]) for each in (paths, field, scene.present[None], several.which[..., None], bounds, knots)
    )
    results = across(state.pose), across(state.weights, 1.0), across(state.sinr)
    launch(climb_task, starts * groups, *fixed, *results, tables.to(like), aps, steps, float(scene.gap))
    pairs = zip(results, state, strict=True)
    return ClimbState(*(out[..., :panels].mT.reshape(starts, -1, *old.shape[2:])[:, :drops] for out, old in pairs))
