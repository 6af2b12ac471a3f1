"""Poses that were designed at earlier time steps than the one that they are scored on."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import torch

from torch6dma.channel import StatisticalCSI, Stream
from torch6dma.channel.fading import drop_generator
from torch6dma.channel.walk import Walker
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.hardware.design import joined
from torch6dma.moved import old_keywords
from torch6dma.solver import Near
from torch6dma.system import System

from .scheme_input import SchemeInput

Follow = Callable[[StatisticalCSI, Design], Design]


def _walk(inputs: SchemeInput) -> Iterator[StatisticalCSI]:
    """Yield the earlier time steps of straight walks that end at the drops' own places."""
    csi = inputs.csi
    tracking = inputs.tracking
    if csi.overflow is not None:
        raise InputError("tracking.speed_mps does not support links of more than 32 paths.")
    users = csi.power.shape[2]
    walker = Walker(csi)
    turns = np.stack([drop_generator(inputs.seed, drop, Stream.HEADINGS).random(users) for drop in csi.drops.tolist()])
    step = torch.from_numpy(np.exp(2j * np.pi * turns)).to(csi.power.device) * tracking.interval_s
    for age in range(tracking.moments, 0, -1):
        yield walker.moved(-age * (tracking.speed_mps or 0) * step)


def _pose(design: Design) -> Design:
    return Design(design.positions, design.orientations, extra=design.extra)


def _in_place(inputs: SchemeInput, first: Callable[[StatisticalCSI], Design], follow: Follow | None) -> Design:
    """Return each drop's pose. ``first`` designs at the first time step, and ``follow`` at later ones but the last."""
    if inputs.tracking.speed_mps is not None:
        pose = _pose(first(next(steps := _walk(inputs))))
        for csi in steps if follow else ():
            pose = _pose(follow(csi, pose))  # type: ignore[misc]
        return inputs.problem.completed(pose)

    def after(step: int) -> Design:
        """Go on from the latest time step whose pose is kept."""
        assert inputs.drops is not None
        known = next((n for n in range(step, 0, -1) if inputs.kept.get(f"step{n}") is not None), 0) if follow else 0
        pose = inputs.once(f"step{known}", lambda: _pose(first(inputs.drops([0]))))  # type: ignore[misc]
        for number in range(known + 1, step + 1) if follow else ():
            inputs.kept[f"step{number}"] = pose = _pose(follow(inputs.drops([number]), pose))  # type: ignore[misc]
        return pose

    home = _pose(inputs.problem.home())
    numbers = inputs.own_numbers
    return joined([after(n - 1).with_powers_of(home[row]) if n else home[row] for row, n in enumerate(numbers)])


def _solved(inputs: SchemeInput, system: System) -> Callable[[StatisticalCSI], Design]:
    return lambda csi: inputs.optimize(csi, system, inputs.solver)


@old_keywords
def one_off(inputs: SchemeInput) -> Design:
    system = replace(inputs.system, robust=replace(inputs.system.robust, walk_m=0.0))
    return _in_place(inputs, _solved(inputs, system), None)


@old_keywords
def one_off_robust(inputs: SchemeInput) -> Design:
    tracking = inputs.tracking
    robust = inputs.system.robust
    if tracking.speed_mps is None and not robust.walk_m:
        raise InputError("one_off_robust needs robust.walk_m or tracking.speed_mps, to know how far users go.")
    radius = robust.walk_m or (tracking.speed_mps or 0) * tracking.interval_s * tracking.moments
    return _in_place(inputs, _solved(inputs, replace(inputs.system, robust=replace(robust, walk_m=radius))), None)


@old_keywords
def tracked(inputs: SchemeInput) -> Design:
    solver = replace(inputs.solver, iterations=inputs.tracking.iterations)
    reach = inputs.tracking.reach(inputs.csi.known.radio.wavelength_mm)

    def follow(csi: StatisticalCSI, last: Design) -> Design:
        return inputs.optimize(csi, inputs.system, solver, start=last, within=reach)

    return _in_place(inputs, _solved(inputs, inputs.system), follow)


@old_keywords
def tracked_policy(inputs: SchemeInput) -> Design:
    reach = inputs.tracking.reach(inputs.csi.known.radio.wavelength_mm)

    def follow(csi: StatisticalCSI, last: Design) -> Design:
        return inputs.policy(csi, inputs.system, Near(last, reach))

    return _in_place(inputs, lambda csi: inputs.policy(csi, inputs.system), follow)
