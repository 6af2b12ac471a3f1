"""What the unrolled policy sees of some drops: their strongest paths, and a few numbers for each drop."""

import math
from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch6dma.channel import Fading, Pattern, StatisticalCSI, Stream
from torch6dma.channel.polarization import Field
from torch6dma.channel.uncertainty import UncertaintyDraws
from torch6dma.numerics.arrays import sent
from torch6dma.solver import Near
from torch6dma.system import System

from .surrogate_rate import PATHS, Scene

DRAWS = 32  # of the uncertainty
TRAINED = {  # the range of each of the network's inputs in training
    "the SNR at a panel in dB": (-15.0, 60.0),
    "the number of users": (1, 24),
    "the number of APs": (1, 22),
    "the number of antennas": (1, 16),
    "the side of an antenna's region in wavelengths": (0.0, 30.0),
    "robust.walk_m": (0.0, 6.0),
    "robust.angle_deg": (0.0, 3.0),
}
FEATURES = len(TRAINED) + 11


def _front_share(pattern: Pattern, like: Tensor) -> Tensor:
    """Return for each AP 0 if its pattern hears as well from behind, and 1 if it hears nothing there."""
    ends = sent([[0.0, 1.0, 0.0], [0.0, -1.0, 0.0]], like).expand(1, like.shape[1], 1, 2, 3)
    front, back = pattern(ends)[0, :, 0].abs().to(like).unbind(1)
    return ((front - back) / (front + back + 1e-12)).detach()


def _joined(positions: Tensor, orientations: Tensor, like: Tensor) -> Tensor:
    """Return poses ``[drops or 1, APs, antennas + 1, 3]``."""
    positions = positions.expand(len(positions) if positions.ndim == 4 else 1, like.shape[1], -1, 3)
    return torch.cat([positions, orientations.expand(*positions.shape[:2], 3)[:, :, None]], 2).to(like)


def _paths(csi: StatisticalCSI, system: System, picked: Tensor) -> tuple[Tensor, Tensor, Field | None]:
    """Return the `Scene`'s directions, amplitudes and field of these paths. A number past the last is no path."""
    exists = picked < csi.power.shape[3]
    picked = picked.clamp_max(csi.power.shape[3] - 1)
    draws: Iterable[StatisticalCSI] = [csi]
    if system.robust:
        moments = UncertaintyDraws(csi, system.robust, False, system.backend)
        draws = map(partial(moments.at, Fading.of(csi.drops, 0, Stream.STARTS, 1)), range(DRAWS))
    vectors = picked[..., None].expand(*picked.shape, 3)
    taken = ((each.directions.gather(3, vectors), each.power.gather(3, picked)) for each in draws)
    directions, power = map(torch.stack, zip(*taken, strict=True))
    field = None
    if system.panel.slant_deg is not None:
        up, *parts = system.channel.field(csi, system.panel.slant_deg)
        field = Field(up, *(part.gather(3, picked) for part in parts))
    return directions, power.sqrt() * exists, field


class View:
    """Some drops as the policy sees them.

    Attributes:
        scene: What the steps see.
        home: The pose to start from. ``follows`` says that it is an earlier one.
        sides, limits: Each AP's room to move and to turn, on the host.
        snr, towards: Each panel's total SNR, and the mean direction of its users.
        inputs: The numbers of `TRAINED` for each drop.
        features: The network's inputs, ``[drops, FEATURES]``.
    """

    def __init__(self, csi: StatisticalCSI, system: System, near: Near | None = None) -> None:
        panel = system.panel
        like = csi.power
        aps, paths = like.shape[1::2]
        self.sides = 2 * panel.box()[1].expand(aps, panel.antennas, 3)[:, 0, ::2]
        self.limits = panel.limits().expand(aps, 3)
        self.follows = near is not None
        if near is None:
            start = sent(panel.home(), like), like.new_zeros(3)
            boxes = [panel.position_bounds(like), panel.orientation_bounds(like)]
        else:
            start = (near.start.positions, near.start.orientations)
            boxes = near.boxes(panel)
        self.home, lower, upper = (_joined(t, r, like) for t, r in (start, *zip(*boxes, strict=True)))

        # A path from behind counts for less, the less the panel can turn towards it.
        directional = _front_share(panel.element, like)
        facing = directional * sent(0.75 * (1 - self.limits[:, 2] / math.pi).sqrt(), like)
        heard = like * (facing[:, None, None] * csi.directions[..., 1]).add_(1).square_()
        ranked, picked = pad(heard, (0, max(0, PATHS - paths))).topk(PATHS)
        present = like.new_ones(aps, panel.antennas) if panel.present is None else sent(panel.present, like)
        gap = panel.min_spacing_wavelengths * panel.shared
        self.scene = Scene(*_paths(csi, system, picked), panel.element, present, lower, upper, gap)
        links = heard.sum(3)
        self.snr = links.sum(2) * present.sum(1)
        self.towards = (ranked[..., :1].log1p().mT @ self.scene.directions[0, :, :, :, 0])[:, :, 0]
        self._describe(system, links, ranked, directional)

    def _describe(self, system: System, links: Tensor, ranked: Tensor, directional: Tensor) -> None:
        panel = system.panel
        (drops, aps, _) = links.shape
        snr_db = 10 * (self.snr + (self.snr == 0)).log10().sum(1) / (self.snr > 0).sum(1).clamp_min(1)
        users = (links.sum(1) > 0).sum(1).clamp_min(1)
        sizes = [aps, panel.antennas, self.sides.max().item(), system.robust.walk_m, system.robust.angle_deg]
        self.inputs = torch.cat([snr_db[:, None], users[:, None], sent(sizes, links).expand(drops, -1)], 1)
        kept = self.inputs.clamp(*(sent(ends, links) for ends in zip(*TRAINED.values(), strict=True)))

        level = (panel.antennas * links).log1p()
        shares = ((level / (links + 1e-30))[..., None] * ranked).sum((1, 2)) / (level.sum((1, 2))[:, None] + 1e-9)
        load = (level / (level + 1)).sum((1, 2))[:, None] / self.scene.present.sum()  # users heard for each antenna
        span = math.log1p(min(2 * panel.home()[..., 0].max().item(), 30)) - 2
        hardware = sent([*self.limits.mean(0).tanh().tolist(), panel.slant_deg is not None, panel.shared, span], links)
        hardware = torch.cat([hardware, directional.mean()[None]]).expand(drops, -1)
        scaled = kept[:, :1] / 15 - 1, kept[:, 1:4].log() - 2, kept[:, 4:].log1p()
        self.features = torch.cat([*scaled, 2 * shares - 1, load.clamp_max(4) - 1, hardware], 1)

    def range_warnings(self) -> list[str]:
        """Name the inputs that lie outside `TRAINED`. This waits for the device."""
        if self.inputs.is_meta:
            return []
        ends = zip(TRAINED.items(), self.inputs.amin(0).tolist(), self.inputs.amax(0).tolist(), strict=True)
        return [
            f"The policy was trained with {name} from {lowest:g} to {highest:g}. It clamps that input."
            for (name, (lowest, highest)), least, most in ends
            if least < lowest or most > highest
        ]
