"""Reported rates: means over fading that no solver has seen."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch6dma.channel import Fading, StatisticalCSI, Stream
from torch6dma.channel.fading import drop_generator
from torch6dma.errors import check_number

from .design import Design
from .inputs import Drops, resolve
from .storage import SavedDesign
from .system import System

EVALUATION_SAMPLES = 2048


@dataclass(frozen=True)
class Evaluation:
    """Ergodic rates and their use-and-then-forget bound, ``[drops, users]`` in bit/s/Hz."""

    rates: Tensor
    uatf_rates: Tensor

    @property
    def sum_rate(self) -> Tensor:
        """The ergodic sum rate of each drop."""
        return self.rates.sum(-1)


@torch.no_grad()
def evaluate(
    csi: Drops,
    design: Design | SavedDesign | None = None,
    system: System | None = None,
    *,
    seed: int = 0,
    samples: int = EVALUATION_SAMPLES,
) -> Evaluation:
    """Return a design's rates on fading that no solver has seen.

    Args:
        csi: The drops. A scenario stands for the drops and the link budget that the design was made for.
        design: None is fixed antennas. Missing weights come from the closed form.
        system: By default the one that the design was made for. Another receiver's weights are refused.
        seed: With each drop's number it fixes the fading.
        samples: Fading samples behind each rate.
    """
    csi, design, system = resolve(csi, design, system, seed)
    design = design or system.home(csi)
    system.check_weights(design)
    if design.weights is None:
        design = system.fit(csi, design, seed)
    fading = Fading.of(csi.drops, seed, Stream.EVALUATION, samples)
    return Evaluation(*system.receiver.bounds(system.ensemble(csi, design), design.weights, fading))


def with_motor_errors(
    csi: StatisticalCSI, design: Design, system: System, position_std: float, rotation_std: float, seed: int = 0
) -> Design:
    """Add Gaussian errors, in wavelengths along x and z and in radians on each angle. Motors stop at their limits."""
    check_number("The position error", position_std, 0)
    check_number("The rotation error", rotation_std, 0)
    _, aps, antennas, _ = design.positions.shape
    generators = [drop_generator(seed, drop, Stream.MOTOR_ERROR) for drop in csi.drops.tolist()]
    noise = torch.stack([torch.from_numpy(g.standard_normal((aps, antennas + 1, 3))) for g in generators]).to(
        design.positions
    )
    positions, orientations = system.panel.clip(
        design.positions + position_std * noise[:, :, 1:], design.orientations + rotation_std * noise[:, :, 0]
    )
    return replace(design, positions=positions, orientations=orientations)
