"""A design, and the system that turns it into a channel."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torch6dma.backends import BACKENDS
from torch6dma.channel import Ensemble, Fading, Pilots, StatisticalCSI, Stream, array_response
from torch6dma.errors import check_choice, check_count, check_number
from torch6dma.receivers import Local, Receiver

from .panel import Panel

FIT_SAMPLES = 512


@dataclass(frozen=True)
class Design:
    """The long-timescale variables of a batch of drops.

    Attributes:
        positions: t, ``[drops, APs, antennas, 3]``, in wavelengths in the panel's frame.
        orientations: r, ``[drops, APs, 3]``, in radians.
        weights: The receiver's; c, ``[drops, APs, users, users]``, for the local one.
        power_db: ``[drops, users]``, data power relative to full power. None is full power.
    """

    positions: Tensor
    orientations: Tensor
    weights: Tensor | None = None
    power_db: Tensor | None = None

    def map(self, function: Callable[..., Tensor], *others: "Design") -> "Design":
        """Apply a function to each variable, and to the same variable of the other designs."""
        present = {name: value for name, value in vars(self).items() if value is not None}
        return Design(**{name: function(value, *(vars(o)[name] for o in others)) for name, value in present.items()})


@dataclass(frozen=True)
class System:
    """The hardware and signal processing that a design is made for.

    Attributes:
        panel: Every AP's array.
        receiver: The short-timescale combiner.
        pilots: Channel estimation; perfect by default.
        power_range_db: How far below full power a user may be set. 0 turns power control off.
        backend: ``auto``, ``torch`` or ``fused``.
        max_samples: The most fading samples held at once for each drop.
    """

    panel: Panel = field(default_factory=Panel)
    receiver: Receiver = field(default_factory=Local)
    pilots: Pilots = field(default_factory=Pilots)
    power_range_db: float = 0.0
    backend: str = "auto"
    max_samples: int = 256

    def __post_init__(self) -> None:
        check_number("power.range_db", self.power_range_db, 0, 100)
        check_choice("backend", self.backend, BACKENDS)
        check_count("max_samples", self.max_samples)

    def home(self, csi: StatisticalCSI) -> Design:
        """Return the pose of fixed antennas at full power, without weights."""
        drops, aps, users, _ = csi.power.shape
        positions = self.panel.home().to(csi.power).repeat(drops, aps, 1, 1)
        power = csi.power.new_zeros(drops, users) if self.power_range_db else None
        return Design(positions, csi.power.new_zeros(drops, aps, 3), None, power)

    def ensemble(self, csi: StatisticalCSI, design: Design) -> Ensemble:
        """Return the distribution of the channel, differentiable in the pose and the power."""
        response = array_response(csi, design.positions, design.orientations, self.panel.element, self.backend)
        true = Ensemble(response, self.backend, self.max_samples)
        amplitudes = None if design.power_db is None else 10 ** (design.power_db / 20)
        if self.pilots.count is not None:
            return self.pilots.estimate(true, self.pilots.assign(csi), amplitudes)
        return true if amplitudes is None else replace(true, response=response * amplitudes[:, None, :, None, None])

    @torch.no_grad()
    def fit(self, csi: StatisticalCSI, design: Design, seed: int = 0, samples: int = FIT_SAMPLES) -> Design:
        """Return the design with the receiver's closed-form weights for its pose."""
        fading = Fading.of(csi.drops, seed, Stream.FIT, samples)
        return replace(design, weights=self.receiver.fit(self.ensemble(csi, design), fading))

    def rates(self, csi: StatisticalCSI, design: Design, fading: Fading | Tensor) -> Tensor:
        """Return differentiable ergodic rates over this fading, ``[drops, users]``."""
        return self.receiver.rates(self.ensemble(csi, design), design.weights, fading)
