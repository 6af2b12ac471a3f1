"""A deterministic approximation of the sum rate, and a few steps up it.

An AP knows each user's channel, so a user takes one dimension from it however many paths it has. With A the user's
paths at the AP, C = I + Σ w·A·Aᴴ over users, and S = Aᴴ(C − w·A·Aᴴ)⁻¹A, the user's SINR there is tr S. Its weight w
is the one at which it takes tr S / (1 + tr S) dimensions. That is exact for one steady path, and it is the large-system
limit for many. A user's SINRs add over APs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.channel import Pattern, rotation_matrix, to_frame
from torch6dma.channel.polarization import Field
from torch6dma.numerics.geometry import exact_product
from torch6dma.numerics.spacing import pushed

PATHS = 3  # the strongest of each link
TINY = 1e-12
# Steps along x and z and of the three angles, what is kept of the mean gradient and of its mean square, the share of
# that square which is a coordinate's own, the scale of the paths' amplitudes, and how soon an AP's SINR saturates.
CONTROLS = ("x", "z", "pitch", "roll", "yaw", "momentum", "memory", "own", "volume", "saturation")


class Scene(NamedTuple):
    """What the steps see. Step i takes the paths of draw i, in a cycle."""

    directions: Tensor  # [draws, drops, APs, users, PATHS, 3]
    amplitudes: Tensor  # [draws, drops, APs, users, PATHS]
    field: Field | None
    pattern: Pattern
    present: Tensor  # [APs, antennas], 1 or 0
    lower: Tensor  # [drops or 1, APs, antennas + 1, 3]: the bounds of the positions, then of the orientation
    upper: Tensor
    gap: float  # that antennas keep in a shared region, or 0

    @property
    def device(self) -> torch.device:
        return self.amplitudes.device


class ClimbState(NamedTuple):
    """Poses ``[starts, drops, APs, antennas + 1, 3]``, and each link's w and saturated SINR before the last step."""

    pose: Tensor
    weights: Tensor
    sinr: Tensor


def link_sinr(scene: Scene, draw: int, pose: Tensor, weights: Tensor, volume: Tensor) -> tuple[Tensor, Tensor]:
    """Return tr S and the next w, each ``[drops, APs, users]``."""
    directions = scene.directions[draw]
    orientations = pose[:, :, -1]
    local = to_frame(directions, rotation_matrix(orientations))
    gains = scene.amplitudes[draw] * scene.pattern(local) * (volume[..., None] * weights.sqrt())[..., None]
    if scene.field is not None:
        gains = gains * scene.field.amplitude(directions, orientations)
    phase = exact_product(2 * math.pi * pose[:, :, :-1], local.flatten(2, 3).mT)
    size = scene.present[..., None] * gains.flatten(2)[:, :, None]
    paths = torch.complex(size * phase.cos(), size * phase.sin())
    antennas, columns = (torch.eye(n, dtype=pose.dtype, device=pose.device) for n in (paths.shape[2], PATHS))
    factor = torch.linalg.cholesky_ex(paths @ paths.mH + antennas).L
    white = torch.linalg.solve_triangular(factor, paths, upper=False).unflatten(3, (-1, PATHS)).movedim(3, 2)
    own = white.mH @ white
    scaled = torch.linalg.solve_ex(columns - own, own).result  # w·S
    trace = scaled.diagonal(0, -2, -1).real.sum(-1)
    sinr = trace / weights
    spread = (trace.square() - torch.view_as_real(scaled).square().sum((3, 4, 5))).relu()
    return sinr, 2 / (1 + (1 + 2 * spread * (2 + sinr) / (weights * trace + TINY)).sqrt())


@replaceable
def climb(scene: Scene, state: ClimbState, knots: Tensor, steps: int, backend: str) -> ClimbState:
    """Take steps up Σ_k ln(1 + Σ_m SINR_mk). Each AP sees the others' SINRs of the step before.

    ``knots`` is ``[drops, APs, knots, CONTROLS]``, spread evenly over the steps with straight lines between them.
    """
    starts, drops = state.pose.shape[:2]

    def each(values: Tensor, axis: int = 0) -> Tensor:
        """The starts share one batch, in which the drops repeat."""
        return torch.cat([values] * starts, axis) if values.shape[axis] == drops else values

    scene = scene._replace(
        directions=each(scene.directions, 1),
        amplitudes=each(scene.amplitudes, 1),
        field=scene.field and Field(*map(each, scene.field)),
        lower=each(scene.lower),
        upper=each(scene.upper),
    )
    ends = _climb(scene, each(knots), steps, *(part.flatten(0, 1) for part in state))
    return ClimbState(*(part.unflatten(0, (starts, drops)) for part in ends))


def _climb(scene: Scene, knots: Tensor, steps: int, pose: Tensor, weights: Tensor, sinr: Tensor) -> tuple[Tensor, ...]:
    mean = torch.zeros_like(pose)
    square = torch.zeros_like(pose)
    mass = torch.zeros_like(pose[:, :, :1, :1])
    antennas = pose.shape[2] - 1
    box = (scene.lower[:, :, :-1], scene.upper[:, :, :-1])
    movable = (scene.upper > scene.lower).to(pose.dtype)
    for step in range(steps):
        knot, between = divmod((knots.shape[2] - 1) * step / steps, 1)
        now = knots[:, :, int(knot)].lerp(knots[:, :, int(knot) + 1], between)
        momentum, memory, own, volume, saturation = now[..., 5:, None, None].unbind(2)
        others = sinr.sum(1, keepdim=True) - sinr
        recording = torch.is_grad_enabled()
        with torch.enable_grad():
            free = pose.clone().requires_grad_()
            sinr, weights = link_sinr(scene, step % len(scene.amplitudes), free, weights, volume[..., 0, 0])
            sinr = 2 * sinr / (1 + (1 + saturation[..., 0] * sinr).sqrt())
            grad = movable * torch.autograd.grad((others + sinr).log1p().sum(), free, create_graph=recording)[0]
        if not recording:
            sinr = sinr.detach()
            weights = weights.detach()
        mean = grad.lerp(mean, momentum)
        square = grad.square().lerp(square, memory)
        mass = 1 + memory * (mass - 1)
        moving = square[:, :, :-1].sum((2, 3), keepdim=True)
        turning = square[:, :, -1:].sum(3, keepdim=True)
        pooled = torch.cat([(moving / (2 * antennas)).expand(-1, -1, antennas, 1), turning / 3], 2)
        along = torch.cat([now[:, :, None, :1], now[:, :, None, :2]], 3)  # Nothing moves along y.
        lengths = torch.cat([along.expand(-1, -1, antennas, 3), now[:, :, None, 2:5]], 2)
        pose = (pose + lengths * mean * (pooled.lerp(square, own) / mass + TINY).rsqrt()).clamp(
            scene.lower, scene.upper
        )
        if scene.gap:
            pose = torch.cat([pushed(pose[:, :, :-1], box, scene.gap, scene.present > 0), pose[:, :, -1:]], 2)
    return pose, weights, sinr
