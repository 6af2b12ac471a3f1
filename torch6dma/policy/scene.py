"""What the unrolled policy sees of some drops: their strongest paths, and a few numbers for each drop."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch6dma.channel import Fading, Pattern, StatisticalCSI, Stream
from torch6dma.channel.arrays import sent
from torch6dma.channel.patterns import PatternByAP
from torch6dma.channel.statistics import Field
from torch6dma.channel.uncertainty import Moments
from torch6dma.design.system import System

from .stand_in import PATHS, Scene

DRAWS = 32  # of the uncertainty
TRAINED = {  # the range of each of the network's inputs in training
    "the SNR at a panel in dB": (-15.0, 55.0),
    "the number of APs": (1, 24),
    "the number of users": (1, 24),
    "the number of antennas": (1, 16),
    "the side of an antenna's region in wavelengths": (0.0, 30.0),
    "robust.walk_m": (0.0, 6.0),
    "robust.angle_deg": (0.0, 3.0),
}
FEATURES = len(TRAINED) + 11


def _front_share(pattern: Pattern) -> Tensor:
    """Return 0 for a pattern that hears as well from behind, and 1 for one that hears nothing there: ``[APs or 1]``."""
    aps = pattern.which.shape[1] if isinstance(pattern, PatternByAP) else 1
    front, back = pattern(torch.tensor([[0.0, 1.0, 0.0], [0.0, -1.0, 0.0]]).expand(1, aps, 2, 3))[0].abs().unbind(1)
    return ((front - back) / (front + back + 1e-12)).detach()


class View:
    """The `Scene`, each panel's SNR and mean direction, and the network's inputs ``[drops, FEATURES]``."""

    def __init__(self, csi: StatisticalCSI, system: System) -> None:
        panel, like = system.panel, csi.power
        _, aps, users, paths = like.shape
        (centre, half), limits = panel.box(), panel.limits().expand(aps, 3)
        present = torch.ones(aps, panel.antennas) if panel.present is None else panel.present.float()
        self.sides, self.limits = 2 * half.expand(aps, panel.antennas, 3)[:, 0, ::2], limits
        self.home = sent(pad(panel.home().expand(aps, -1, -1), (0, 0, 0, 1)), like)
        moving = (centre - half).expand(aps, -1, -1), (centre + half).expand(aps, -1, -1)
        lower, upper = (
            sent(torch.cat([box, sign * limits[:, None]], 1), like) for box, sign in zip(moving, (-1, 1), strict=True)
        )

        # A path from behind counts for less, the less the panel can turn towards it.
        directional = _front_share(panel.element).expand(aps)
        facing = sent(0.75 * directional * (1 - limits[:, 2] / math.pi).sqrt(), like)[:, None, None]
        heard = like * (facing * csi.directions[..., 1]).add_(1).square_()
        ranked, strongest = pad(heard, (0, max(0, PATHS - paths))).topk(PATHS)
        real, strongest = strongest < paths, strongest.clamp_max(paths - 1)
        draws = [csi]
        if system.robust:
            moments, fading = (
                Moments(csi, system.robust, False, system.backend),
                Fading.of(csi.drops, 0, Stream.STARTS, 1),
            )
            draws = [moments.at(fading, index) for index in range(DRAWS)]
        directions = torch.stack(
            [each.directions.gather(3, strongest[..., None].expand(-1, -1, -1, -1, 3)) for each in draws]
        )
        amplitudes = torch.stack([each.power.gather(3, strongest) for each in draws]).sqrt_() * real
        field = None
        if panel.slant_deg is not None:
            up, *parts = system.channel.field(csi, panel.slant_deg)
            field = Field(up, *(part.gather(3, strongest) for part in parts))
        self.scene = Scene(
            directions, amplitudes, field, panel.element, sent(present, like), lower, upper, panel.shared
        )

        links = heard.sum(3)
        self.snr = links.sum(2) * self.scene.present.sum(1)
        self.towards = ((ranked[..., :1].log1p()).mT @ directions[0, :, :, :, 0])[:, :, 0]
        level = (panel.antennas * links).log1p()
        shares = (level[..., None] * ranked / (links[..., None] + 1e-30)).sum((1, 2)) / (
            level.sum((1, 2))[:, None] + 1e-9
        )
        busy = (level / (level + 1)).sum(2).mean(1, keepdim=True) / present.sum(1).mean().item()
        heard_by = (self.snr > 0).sum(1).clamp_min(1)
        snr_db = 10 * (self.snr + (self.snr == 0)).log10().sum(1, keepdim=True) / heard_by[:, None]
        sizes = [aps, users, panel.antennas, self.sides.max().item(), system.robust.walk_m, system.robust.angle_deg]
        self.inputs = torch.cat([snr_db, sent(sizes, like).expand(len(csi), -1)], 1)
        lowest, highest = (sent(ends, like) for ends in zip(*TRAINED.values(), strict=True))
        kept = self.inputs.clamp(lowest, highest)
        span = self.home[..., 0].amax() - self.home[..., 0].amin()
        others = [*limits.mean(0).tanh().tolist(), directional.mean().item(), field is not None, panel.shared]
        columns = (
            kept[:, :1] / 15 - 1,
            kept[:, 1:4].log() - 2,
            kept[:, 4:].log1p(),
            2 * shares - 1,
            busy.clamp_max(4) - 1,
        )
        whole = torch.cat([sent(others, like), span.clamp_max(30).log1p()[None] - 2])
        self.features = torch.cat([*columns, whole.expand(len(csi), -1)], 1)

    def doubts(self) -> list[str]:
        """Name the inputs that lie outside `TRAINED`. This waits for the device."""
        if self.inputs.is_meta:
            return []
        ends = zip(TRAINED.items(), self.inputs.amin(0).tolist(), self.inputs.amax(0).tolist(), strict=True)
        return [
            f"The policy was trained with {name} from {lowest:g} to {highest:g}. It clamps that input."
            for (name, (lowest, highest)), least, most in ends
            if least < lowest or most > highest
        ]
