"""The channel model: what each path brings to each antenna, and how it fades."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.hardware import Design, Panel, Variable
from torch6dma.hardware.mixed_panels import panel_at
from torch6dma.settings import Settings, setting

from .coupling import coupled, in_enough_precision
from .csi import StatisticalCSI
from .line_of_sight import line_of_sight
from .polarization import Field
from .response import array_response, at_present_antennas
from .wavefront import curved

UNTRACED = "array.polarization, on paths that have no traced cross-polar part"


@dataclass(frozen=True)
class Channel(Settings):
    """The channel model. For one of your own, redefine `response` and, if it has any, `variables`.

    Examples:
        >>> class Lossy(torch6dma.Channel):
        ...     def response(self, csi, design, panel):
        ...         return 0.5 * super().response(csi, design, panel)
        >>> csi = torch6dma.Ring("dense", num_aps=3, num_users=2).csi(2)
        >>> lossy = torch6dma.evaluate(csi, system=torch6dma.System(channel=Lossy()))
        >>> (lossy.sum_rate < torch6dma.evaluate(csi).sum_rate).tolist()
        [True, True]
    """

    section = "channel"
    fading: str = setting(
        "gaussian",
        "What is random: each path's gain, all but the line of sight's size, the phases alone, or nothing",
        choices=("gaussian", "rician", "phase", "traced"),
    )
    xpr_db: float = setting(8.0, "A scattered path's co-polar over its cross-polar power", -30, 100, needs=UNTRACED)
    wavefront: str = setting(
        "plane", "The far field, or the near field of each path whose length is known", choices=("plane", "spherical")
    )

    def variables(self, csi: StatisticalCSI, panel: Panel) -> Mapping[str, Variable]:
        """Return by name what the solver may choose beside the pose. `response` finds it in ``design.extra``."""
        return {}

    def response(self, csi: StatisticalCSI, design: Design, panel: Panel) -> Tensor:
        """Return what each path brings to each antenna, ``[drops, APs, users, antennas, paths]``, at full power.

        A link's channel is its ``[antennas, paths]`` matrix times unit-variance fading. The result is complex, in the
        CSI's precision, and differentiable in the design. All else sees the channel through this method.

        Args:
            csi: Each path's direction and power, for a chunk of drops.
            design: ``positions`` ``[drops, APs, antennas, 3]``, ``orientations`` ``[drops, APs, 3]``, and ``extra``.
            panel: The hardware, with the element's pattern.
        """
        panel = panel_at(panel, csi)
        fine = in_enough_precision(csi, panel)
        response = array_response(fine, design.positions, design.orientations, panel.element)
        if self.wavefront == "spherical":
            response = curved(response, fine, design)
        if (slant := panel.slant_deg) is not None:
            field = csi.remembered(self, f"field at {slant}", lambda survey: self.field(survey, slant))
            share = field.factor if self.fading == "traced" else field.amplitude
            response = response * share(csi.directions, design.orientations)[..., None, :]
        response = at_present_antennas(response, csi, panel)
        if panel.coupling:
            response = coupled(response, fine, design.positions, panel).to(csi.power.dtype.to_complex())
        return response

    def mix(self, fading: Tensor, csi: StatisticalCSI) -> Tensor:
        """Return the paths' fading from independent coefficients of variance 1. By default it is those.

        Redefine it if links share their fading, as those through one reflecting surface do. Compute each drop and each
        sample from its own coefficients alone.

        Args:
            fading: Complex, ``[drops, samples, APs, users, paths]``. The result has the same shape and dtype.
            csi: The same drops.
        """
        return fading

    def steady(self, csi: StatisticalCSI) -> Tensor | None:
        """Mark the paths that have a fixed amplitude and a uniform phase."""
        if self.fading == "rician":
            return line_of_sight(csi)
        return torch.ones_like(csi.power, dtype=torch.bool) if self.fading == "phase" else None

    def field(self, csi: StatisticalCSI, slant_deg: float) -> Field:
        """Return the paths' fields over a_θ, on the axes of an element with this slant."""
        detail = csi.known
        real = csi.power.dtype
        slant_deg = slant_deg - csi.known.slant_deg
        if detail.cross is None:
            cross = ~line_of_sight(csi) * csi.power.new_tensor(10 ** (-self.xpr_db / 20)).double()
        else:
            cross = detail.cross
        coherent = torch.zeros_like(cross, dtype=torch.complex128)
        if detail.phase is not None and detail.cross_phase is not None:
            coherent = (cross * torch.exp(1j * (detail.cross_phase - detail.phase))).nan_to_num(0.0)
        if self.fading == "traced" and (detail.cross is None or detail.cross_phase is None):
            raise InputError("channel.fading=traced with array.polarization needs cross_gain_db and cross_phase_deg.")
        cos = math.cos(math.radians(slant_deg))
        sin = math.sin(math.radians(slant_deg))
        mixed = coherent.real
        along = cos**2 + (sin * cross) ** 2 + 2 * cos * sin * mixed
        between = 2 * cos * sin * (cross**2 - 1) + 2 * (cos**2 - sin**2) * mixed
        parts = (x.to(real.to_complex()) for x in (cos + sin * coherent, cos * coherent - sin))
        up = detail.mounts[:, :, 2].to(real)
        return Field(up, along.to(real), (1 + cross**2 - along).to(real), between.to(real), *parts)
