"""Poses that take no optimisation."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.channel.fading import drop_generator
from torch6dma.hardware import Design, Panel
from torch6dma.hardware.design_file import EXTRA
from torch6dma.hardware.mixed_panels import panel_at

from .problem import Problem

REACH = 10


def aim(vectors: Tensor) -> Tensor:
    """Return the orientations ``[..., 3]``, without roll, that turn the boresight along these vectors."""
    x, y, z = vectors.unbind(-1)
    # Adding 0 turns −0 into +0, so that a zero vector gives no yaw.
    return torch.stack([torch.atan2(z, torch.hypot(x, y)), torch.zeros_like(x), torch.atan2(-x, y + 0.0)], -1)


def point_at_power(csi: StatisticalCSI, panel: Panel) -> Tensor:
    """Point each panel at its power-weighted mean arrival direction, as far as its limits allow."""
    mean = (csi.directions * csi.power[..., None]).sum((2, 3))
    if (extra := csi.overflow) is not None:
        drop, ap, _ = extra.links[extra.owners].unbind(-1)
        mean = mean.index_put((drop, ap), (extra.directions * extra.power[..., None]).sum(1), accumulate=True)
    return aim(mean).clamp(*panel_at(panel, csi).orientation_bounds(mean))


def scattered_poses(problem: Problem, start: Design, count: int) -> tuple[Tensor, Tensor]:
    """Return random positions and orientations, ``[count, drops, ...]``. The first are pointed at the power."""
    panel = problem.system.panel
    like = start.positions
    shape = (count, like.shape[1], panel.antennas + 1, 3)
    drops, rows = np.unique(problem.csi.drops.tolist(), return_inverse=True)  # A drop may stand in many rows.
    draws = [drop_generator(problem.seed, drop, Stream.STARTS).uniform(-1, 1, shape) for drop in drops.tolist()]
    uniform = torch.from_numpy(np.stack(draws, 1)[:, rows])
    centre, half = panel.box()
    positions = (centre + half * uniform[..., 1:, :]).to(like)
    orientations = (panel.limits() * uniform[..., 0, :]).to(like)
    orientations[:1] = point_at_power(problem.csi, panel)
    positions, orientations = panel.clip(positions, orientations.clamp(*problem.orientation_bounds))
    return (
        positions if problem.move else start.positions.expand_as(positions),
        orientations if problem.turn else start.orientations.expand_as(orientations),
    )


def scattered_variables(problem: Problem, count: int) -> dict[str, Tensor]:
    """Return random values ``[count, drops, ...]`` of the free extra variables.

    Between two bounds they are uniform. Otherwise they lie within `REACH` steps of the variable's start.
    """
    found = {}
    extra = {name: variable for name, variable in problem.free.items() if name.startswith(EXTRA)}
    sizes = [2 * variable.start[0].numel() for variable in extra.values()]  # for a real and an imaginary part
    generators = (drop_generator(problem.seed, drop, Stream.VARIABLE_STARTS) for drop in problem.csi.drops.tolist())
    draws = torch.from_numpy(np.stack([each.uniform(-1, 1, (count, sum(sizes))) for each in generators], 1))
    for (name, variable), drawn in zip(extra.items(), draws.to(problem.csi.power).split(sizes, -1), strict=True):
        start = variable.start
        real, imag = drawn.unflatten(-1, (2, -1)).movedim(-2, 0).reshape(2, count, *start.shape)
        near = start + REACH * variable.step * (torch.complex(real, imag) if start.is_complex() else real)
        if variable.bounds is not None:
            lower, upper = variable.bounds
            near = torch.where((upper - lower).isfinite(), lower + (upper - lower) * (real + 1) / 2, near)
        found[name] = variable.clip(near)
    return found


def scattered_starts(problem: Problem, start: Design, count: int) -> list[Design]:
    """Return `scattered_poses` with `scattered_variables` as other starts, without weights."""
    if not count:
        return []
    values = dict(zip(("positions", "orientations"), scattered_poses(problem, start, count), strict=True))
    if any(name.startswith(EXTRA) for name in problem.free):
        values |= scattered_variables(problem, count)
    bare = replace(start, weights=None)
    return [bare.with_values({name: each[index] for name, each in values.items()}) for index in range(count)]
