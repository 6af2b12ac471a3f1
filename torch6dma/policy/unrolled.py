"""The shipped policy: a small network chooses the starts and the steps of a climb up an approximate rate."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from torch6dma.channel import Ensemble, Fading, StatisticalCSI, Stream
from torch6dma.errors import warn_all
from torch6dma.hardware import Design, Panel
from torch6dma.numerics.arrays import sent
from torch6dma.numerics.spacing import separated
from torch6dma.receivers import LSFD, Local
from torch6dma.receivers.local import own_moments, unit_columns
from torch6dma.receivers.rates import abs2
from torch6dma.solver import Near
from torch6dma.solver.starts import aim
from torch6dma.system import System
from torch6dma.system.system import FIT_SAMPLES

from .network import Architecture, Policy
from .surrogate_rate import CONTROLS, ClimbState, climb
from .view import FEATURES, View

TRIAL_KNOTS = 2
KNOTS = 5
OUTPUTS = len(CONTROLS) + 1  # the last says how much a strong panel's paths are turned down
SCHEDULE = (TRIAL_KNOTS + KNOTS) * OUTPUTS  # the network's outputs, beside 4 for each head
LOUDEST = 1e4  # the approximate rate's largest SNR before the pattern, which single precision still resolves
UNCERTAIN_MOVES = 4  # times the steps under an uncertainty, where each sees one draw
LINK_FEATURES = 6
RECOMPUTED_DROPS = 8


def _layers(inputs: int, outputs: int, architecture: Architecture) -> nn.Sequential:
    """Return a network whose outputs start at 0."""
    sizes = [inputs, *[architecture.width] * architecture.layers]
    hidden = (part for size in sizes[:-1] for part in (nn.Linear(size, architecture.width), nn.SiLU()))
    last = nn.Linear(architecture.width, outputs)
    for values in last.parameters():
        nn.init.zeros_(values)
    return nn.Sequential(*hidden, last)


class _Recomputed(torch.autograd.Function):
    """The pose from any backend. Its gradient takes the steps again as formulas, a few drops at a time."""

    @staticmethod
    def forward(ctx: Any, plan: Tensor, follow: Callable[..., Any], again: Callable[..., Any]) -> Any:
        ctx.save_for_backward(plan)
        ctx.again = again
        return follow(plan)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, None, None]:
        parts = []
        for first in range(0, len(grads[0]), RECOMPUTED_DROPS):
            rows = slice(first, first + RECOMPUTED_DROPS)
            with torch.enable_grad():
                plan = ctx.saved_tensors[0][rows].detach().requires_grad_()
                parts += torch.autograd.grad(ctx.again(rows, plan), plan, [grad[rows] for grad in grads])
        return torch.cat(parts), None, None


class Unrolled(Policy):
    """Every AP tries a few starts, keeps its best and climbs on. A second network corrects the closed-form weights.

    The pose has a gradient in the parameters, which is slow and, after many steps, erratic.
    """

    def _of_my_kind(self, architecture: Architecture) -> Architecture:
        return replace(architecture, kind="unrolled")

    def _build(self, architecture: Architecture) -> None:
        self.plan = _layers(FEATURES, SCHEDULE + 4 * architecture.heads, architecture)
        self.correction = _layers(LINK_FEATURES, 1, architecture)

    def forward(self, csi: StatisticalCSI, panel: Panel) -> tuple[Tensor, Tensor]:
        return self.pose(csi, System(panel))

    def pose(self, csi: StatisticalCSI, system: System, near: Near | None = None) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            view = View(csi, system := system.at(csi), near)
        warn_all(view.range_warnings())
        plan = self.plan(view.features.to(next(self.parameters()))).to(csi.power)

        def again(rows: slice, plan: Tensor) -> tuple[Tensor, Tensor]:
            earlier = near and Near(near.start[rows], near.within)
            return self.follow(View(csi[rows], system, earlier), plan, replace(system, backend="torch"))

        return _Recomputed.apply(plan, partial(self.follow, view, system=system), again)

    def follow(self, view: View, plan: Tensor, system: System) -> tuple[Tensor, Tensor]:
        """Return the pose that the network's outputs ``[drops, outputs]`` lead to. A kernel gives it no gradient."""
        scene = view.scene
        size = self.architecture
        longer = UNCERTAIN_MOVES if system.robust else 1
        starts = self._starts(view, plan[:, : 4 * size.heads])
        knots = _knots(view, plan[:, 4 * size.heads :])
        silent = torch.zeros_like(scene.amplitudes[0, ..., 0]).expand(size.heads, -1, -1, -1)
        first, then = knots.split([TRIAL_KNOTS, KNOTS], 2)
        trials = climb(scene, ClimbState(starts, silent + 1, silent), first, longer * size.trial_moves, system.backend)
        pose = climb(scene, _chosen(trials), then, longer * size.moves, system.backend).pose[0]
        pose = torch.where(pose.isfinite().all((2, 3), keepdim=True), pose, view.home)
        positions = pose[:, :, :-1]
        box = (scene.lower[:, :, :-1], scene.upper[:, :, :-1])
        if scene.gap:
            positions = separated(positions, box, view.home[:, :, :-1], scene.gap, system.panel.present)
        return positions.contiguous(), pose[:, :, -1].contiguous()

    def _starts(self, view: View, plan: Tensor) -> Tensor:
        """Each head points at the users by a share of its own, and turns on from there."""
        heads = self.architecture.heads
        like = view.home
        turn = 2 * torch.pi * torch.arange(heads, device=like.device) / heads + torch.pi / 4
        spread = 0.8 * (heads > 1) * torch.stack([0 * turn, turn.cos(), turn.sin()], 1)
        plan = plan.unflatten(1, (heads, 1, 4))
        limits = sent(view.limits, like)
        pointing = aim(view.towards)
        angles = (1 + plan[..., :1]).sigmoid() * pointing[:, None] + limits.clamp_max(1) * (
            spread[:, None] + plan[..., 1:] / 2
        )
        starts = like.expand(heads, len(plan), -1, -1, -1).clone()
        kept = int(view.follows)  # The first head then stays where the panel is.
        starts[kept:, :, :, -1] = angles.transpose(0, 1)[kept:]
        return starts.clamp(view.scene.lower, view.scene.upper)

    def weighed(self, csi: StatisticalCSI, design: Design, system: System, seed: int = 0) -> Design:
        if self.unseen(system) or system.robust:
            return super().weighed(csi, design, system, seed)
        with torch.no_grad():
            fading = Fading.of(csi.drops, seed, Stream.FIT, FIT_SAMPLES)
            weights = self.diagonals(system.ensemble(csi, design), fading)
        full = type(system.receiver) is Local
        return system.made(csi, replace(design, weights=LSFD().matrices(weights) if full else weights))

    def diagonals(self, ensemble: Ensemble, fading: Fading) -> Tensor:
        """Return the diagonal of c, ``[drops, APs, 1, users]``: the closed form 1 / (1 − V_kk), corrected."""
        with torch.no_grad():
            taken = own_moments(ensemble, fading)
            sinr = taken / (1 - taken)
            paths = abs2(ensemble.response).sum(3)
            power = paths.sum(3)
            levels = (sinr, sinr.sum(1, keepdim=True), power, power.sum(2, keepdim=True))
            shares = taken.sum(2, keepdim=True) / ensemble.response.shape[3], paths.amax(3) / (power + 1e-30)
            columns = [*((level + 1e-3).log().clamp_max(14) / 3 for level in levels), *(2 * s - 1 for s in shares)]
            features = torch.stack(torch.broadcast_tensors(*(c.to(next(self.parameters())) for c in columns)), -1)
        weights = (1 + sinr) * self.correction(features)[..., 0].clamp(-5, 5).exp().to(sinr)
        return unit_columns(weights[:, :, None].to(torch.complex128)).to(ensemble.response.dtype)


def _knots(view: View, plan: Tensor) -> Tensor:
    """Turn the network's outputs into `CONTROLS`, ``[drops, APs, knots, CONTROLS]``. Zeros give a plain schedule."""
    plan = plan.unflatten(1, (1, -1, OUTPUTS)).clamp(-6, 6)
    decay = sent([1.0] * TRIAL_KNOTS + [1.05 - knot / (KNOTS - 1) for knot in range(KNOTS)], plan)[:, None]
    room = torch.cat([0.25 * view.sides.clamp_max(3).sqrt(), 0.25 * view.limits.clamp_max(0.6)], 1)
    lengths = sent(room, plan)[:, None] * decay * plan[..., :5].exp()
    shares = (plan[..., 5:8] + sent([0.4, 2.0, 0.8], plan)).sigmoid()
    snr = view.snr[..., None, None] + 1
    volume = (plan[..., 8:9] - (plan[..., 10:] - 1.5).sigmoid() / 2 * snr.log()).exp().minimum((LOUDEST / snr).sqrt())
    saturation = (2 * plan[..., 9:10] - 2).exp()
    return torch.cat([part.expand(*lengths.shape[:3], -1) for part in (lengths, shares, volume, saturation)], 3)


def _chosen(trials: ClimbState) -> ClimbState:
    """Give each AP the trial that adds most to what the other APs achieve on average."""
    mean = trials.sinr.mean(0)
    best = (mean.sum(1, keepdim=True) - mean + trials.sinr).log1p().sum(3).nan_to_num(-1).argmax(0)
    return ClimbState(*(part.take_along_dim(best.view(1, *best.shape, *[1] * (part.ndim - 3)), 0) for part in trials))
