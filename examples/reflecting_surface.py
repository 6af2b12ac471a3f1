"""A reflecting surface with a row of 32 elements, whose phases the solver tunes. It takes each link's last path.

A user's signal fades on its way to the surface, and then reaches every AP over a line of sight. So all APs share
that fading. The surface's row lies along the global x axis, and each user and AP lies at its own angle from it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

import torch6dma
from torch6dma import Design, Panel, Scheme, StatisticalCSI, Variable

ELEMENTS = 32


def with_surface(csi: StatisticalCSI, snr_db: float = -30.0) -> StatisticalCSI:
    """Let the last path come from straight ahead of each mount, with this SNR for one element of the surface."""
    directions, power = csi.directions.clone(), csi.power.clone()
    directions[..., -1, :], power[..., -1] = directions.new_tensor([0.0, 1.0, 0.0]), 10 ** (snr_db / 10)
    return replace(csi, directions=directions, power=power)


@dataclass(frozen=True)
class Surface(torch6dma.Channel):
    def variables(self, csi: StatisticalCSI, panel: Panel) -> Mapping[str, Variable]:
        return {"phases": Variable(csi.power.new_zeros(len(csi), ELEMENTS), step=0.3)}

    def response(self, csi: StatisticalCSI, design: Design, panel: Panel) -> Tensor:
        response, (_, aps, users, _) = super().response(csi, design, panel), csi.power.shape
        cosines = torch.linspace(0.2, 0.3, aps)[:, None] + torch.linspace(0.1, 0.5, users)  # the AP's and the user's
        delays = (math.pi * cosines[..., None] * torch.arange(ELEMENTS)).to(csi.power)  # for elements λ/2 apart
        reflected = torch.exp(1j * (design.extra["phases"][:, None, None] + delays)).sum(-1)  # [drops, APs, users]
        return torch.cat([response[..., :-1], response[..., -1:] * reflected[..., None, None]], -1)

    def mix(self, fading: Tensor, csi: StatisticalCSI) -> Tensor:
        shared = fading[:, :, :1, :, -1:].expand_as(fading[..., -1:])  # The first AP's coefficient serves all.
        return torch.cat([fading[..., :-1], shared], -1)


def main(drops: int = 8) -> torch6dma.Results:
    csi = with_surface(torch6dma.Ring("dense", num_aps=4, num_users=4).csi(drops))
    # `fpa` leaves the phases at 0. What movement adds is the lead of `6dma` over this scheme.
    surface_only = Scheme("surface_only", "Fixed antennas with tuned phases", tune=("phases",))
    results = torch6dma.compare(csi, torch6dma.System(channel=Surface()), schemes=["fpa", surface_only, "6dma"])
    print(results)
    return results


if __name__ == "__main__":
    main()
