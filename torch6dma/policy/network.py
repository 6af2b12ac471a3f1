"""A message-passing network over the AP–user grid, with a few unrolled physics steps for the positions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torch6dma.backends.coverage import POLICIES
from torch6dma.channel import StatisticalCSI, rotation_matrix
from torch6dma.errors import InputError, warn_all
from torch6dma.hardware import Design, Panel
from torch6dma.hardware.mixed_panels import MixedPanels, panel_at
from torch6dma.numerics.arrays import sent
from torch6dma.numerics.spacing import separated
from torch6dma.settings import Settings, setting
from torch6dma.solver import Near
from torch6dma.solver.sounding_check import warn_if_unchecked
from torch6dma.solver.starts import aim
from torch6dma.system import System
from torch6dma.system.inputs import Drops, resolve

from .features import LINK_FEATURES, LinkFeatures, describe, facing_gain

PANEL_FEATURES = 7
PAIR_RANK = 4
TRAINED_LIMIT = math.pi / 2
WORDS = {
    "pilots.count": "the pilots",
    "clusters.rule": "the clusters",
    "link": "the downlink",
    "array.region": "the room that a shared region has beyond the squares",
    **dict.fromkeys(("robust.walk_m", "robust.angle_deg"), "robust.*"),
}
LINKS_IN_CACHE = 20_000  # on the CPU, drops are taken in groups of about this many links


@dataclass(frozen=True)
class Architecture(Settings):
    """The kind and the size of a policy."""

    section = "policy"
    width: int = setting(48, "Features in each layer", 1, 1024)
    layers: int = setting(2, "Hidden layers, or rounds of messages", 1, 32)
    moves: int = setting(4, "Unrolled steps", 1, 1024)
    kind: str = setting(
        "messages", "Message passing, or learned steps up an approximate rate", choices=("messages", "unrolled")
    )
    heads: int = setting(1, "Starts, of which each AP keeps its best", 1, 64, needs="policy.kind=unrolled")
    trial_moves: int = setting(4, "Steps from each start before that choice", 1, 1024, needs="policy.kind=unrolled")


class Messages(nn.Module):
    """Update each link from itself, its AP's pooled links and its user's pooled links."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.link = nn.Linear(width, width, bias=False)
        self.ap, self.user = (
            nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, width)) for _ in range(2)
        )

    def forward(self, state: Tensor, links: LinkFeatures) -> Tensor:
        message = self.link(state)
        message += self.ap(links.at_ap.mT @ state)
        message += self.user((links.at_user * state).sum(1, keepdim=True))
        return state + message.relu_()


class Policy(nn.Module):
    """Equivariant to the order of APs, invariant to the order of users and paths, and independent of their numbers.

    Orientations are a learned weighted pointing plus a correction. The rate oscillates with position, so the network
    does not output positions directly: it weighs user pairs, and antennas descend the weighted correlation of those
    pairs' steering vectors with learned steps.
    """

    def __init__(self, architecture: Architecture | None = None) -> None:
        super().__init__()
        self.architecture = self._of_my_kind(architecture or Architecture())
        self._build(self.architecture)

    def _of_my_kind(self, architecture: Architecture) -> Architecture:
        if architecture.kind != "messages":
            raise InputError("Policy is the message-passing network. Build the unrolled kind with Unrolled.")
        return architecture

    def _build(self, architecture: Architecture) -> None:
        width = architecture.width
        self.embed = nn.Linear(LINK_FEATURES, width)
        self.embed_turned = nn.Linear(LINK_FEATURES, width, bias=False)
        self.embed_panel = nn.Linear(PANEL_FEATURES, width, bias=False)
        self.layers = nn.ModuleList(Messages(width) for _ in range(architecture.layers))
        self.turned_layer = Messages(width)
        self.attention = nn.Linear(width, 1)
        self.turn, self.retouch, self.pace = (
            nn.Sequential(nn.Linear(width, width), nn.SiLU(), nn.Linear(width, outputs))
            for outputs in (3, 3, 3 * architecture.moves)
        )
        self.pairs = nn.Linear(width, PAIR_RANK + 1)

    def forward(self, csi: StatisticalCSI, panel: Panel) -> tuple[Tensor, Tensor]:
        """Return positions ``[drops, APs, antennas, 3]`` and orientations ``[drops, APs, 3]`` inside the bounds."""
        if isinstance(panel := panel_at(panel, csi), MixedPanels):
            return panel.by_kind(lambda kind, aps: tuple(part[:, aps] for part in self(csi, kind)))
        like = self.embed.weight
        directions = csi.directions.to(like).permute(0, 1, 4, 3, 2).contiguous()
        power = csi.power.to(like).mT.contiguous()
        limits = sent(panel.limits().clamp_max(TRAINED_LIMIT), like)
        reach = sent(panel.reach(), like)
        shape = (panel.region_wavelengths, panel.spacing_wavelengths, panel.rows, panel.columns)
        context = torch.cat([limits.tanh(), sent([math.log1p(size) for size in shape], like) - 1])

        # Before the panel turns, paths from behind it count for a little: it may turn towards them.
        links = describe(directions, power * (1 + directions[:, :, 1]).square(), panel.antennas)
        state = (self.embed(links.features) + self.embed_panel(context)).relu_()
        for layer in self.layers:
            state = layer(state, links)
        pull = (links.at_ap * self.attention(state).clamp(-10, 10).exp() * links.dominant).sum(2)
        pointing = aim(pull + sent([0.0, 1e-3, 0.0], like))
        wish = pointing + self.turn((links.at_ap.mT @ state)[:, :, 0]) / 4

        local = _turned(directions, _squash(wish, limits))
        links = describe(local, power * facing_gain(local), panel.antennas)
        state = self.turned_layer(state + self.embed_turned(links.features), links)
        summary = (links.at_ap.mT @ state)[:, :, 0]
        first = _squash(wish, limits)
        orientations = _squash(wish + self.retouch(summary) / 4, limits)
        # The unrolled steps are chaotic in the directions, so a gradient through them would be mostly noise.
        dominant = links.dominant.detach() @ (
            rotation_matrix(first.detach()).mT @ rotation_matrix(orientations.detach())
        )

        positions = self._move(
            dominant, self.pairs(state), links.at_ap, self.pace(summary), sent(panel.home(), like), reach
        )
        return panel.clip(positions.to(csi.power), orientations.to(csi.power))

    def _move(
        self, dominant: Tensor, pairs: Tensor, presence: Tensor, pace: Tensor, home: Tensor, reach: Tensor
    ) -> Tensor:
        """Descend Σ_kj −w_kj·ln(1 − s_k s_j |a_kᴴa_j|² / N²) with momentum, where a_k is user k's steering vector."""
        antennas = len(home)
        factors = presence.clamp_min(1e-30).sqrt() * pairs[..., 1:].clamp(-8, 8).div(2).exp()
        weights = factors @ factors.mT
        sharpness = 0.97 * pairs[..., :1].sigmoid() / antennas
        sharpness = sharpness * sharpness.mT
        slopes = (2 * math.pi * dominant[..., ::2]).contiguous()  # phase a wavelength along x and z, [..., users, 2]
        anchor = home[:, ::2].T
        half = reach[0]
        # Each step has a length along x and z and a momentum, chosen for each AP.
        pace = pace.unflatten(-1, (-1, 3, 1)).sigmoid()
        offset = velocity = slopes.new_zeros(*slopes.shape[:2], 2, antennas)
        for step in pace.unbind(2):
            phase = slopes @ (anchor + offset)
            steering = torch.complex(phase.cos(), phase.sin())
            overlap = steering @ steering.mH
            tension = weights / (1 - sharpness * (overlap.real.square() + overlap.imag.square()))
            force = slopes.mT @ (steering * ((tension * overlap) @ steering).conj()).imag
            size = (
                force.square().mean(-1, keepdim=True) + 1e-4 * weights.mean((-2, -1), keepdim=True) ** 2 + 1e-20
            ).sqrt()
            velocity = step[:, :, 2:] * velocity + step[:, :, :2] * half.sqrt().minimum(2 * half) * force / size
            offset = (offset + velocity).clamp(-half, half)
        x, z = offset.unbind(2)
        return home + torch.stack([x, torch.zeros_like(x), z], -1)

    def pose(self, csi: StatisticalCSI, system: System, near: Near | None = None) -> tuple[Tensor, Tensor]:
        """Return `forward`'s result for a whole system."""
        if (system := system.at(csi)).panel.limits().max() > TRAINED_LIMIT:
            warn_all(["This policy was trained for rotations up to 90°, and keeps within them."])
        _, aps, users, _ = csi.power.shape
        size = max(1, LINKS_IN_CACHE // (aps * users)) if csi.power.is_cpu else len(csi)
        poses = [self(csi[start : start + size], system.panel) for start in range(0, len(csi), size)]
        positions, orientations = (torch.cat(parts) for parts in zip(*poses, strict=True))
        return self.within_reach(positions, orientations, system, near)

    @staticmethod
    def within_reach(
        positions: Tensor, orientations: Tensor, system: System, near: Near | None
    ) -> tuple[Tensor, Tensor]:
        """Move a pose to within reach of an earlier one, if one is given."""
        if near is None:
            return positions, orientations
        (moving, turning) = near.boxes(system.panel)
        start = near.start.positions
        positions = positions.clamp(*moving)
        gap = system.panel.min_spacing_wavelengths
        present = system.panel.present
        return separated(positions, moving, start, gap, present), orientations.clamp(*turning)

    def unseen(self, system: System) -> list[str]:
        """Name what the system has, and this policy takes no account of."""
        gaps = POLICIES[self.architecture.kind].gaps(system)
        return list(dict.fromkeys(WORDS.get(gap.partition("=")[0], gap) for gap in gaps))

    def weighed(self, csi: StatisticalCSI, design: Design, system: System, seed: int = 0) -> Design:
        """Return the design with the receiver's weights, as the ``policy`` scheme has them."""
        return system.fit(csi, design, seed)

    @torch.no_grad()
    def design(self, csi: Drops, panel: Panel | System | None = None, near: Near | None = None) -> Design:
        """Return the pose for each drop, for a panel or a whole system, on the motors' steps if there are any.

        It has no weights. `weighed` adds the policy's, and `System.fit` or `evaluate` the closed form. With ``near``
        it stays within reach of an earlier pose.
        """
        csi, _, system = resolve(csi, None, System(panel) if isinstance(panel, Panel) else panel, 0)
        if (system.overrides.parts or system.overrides.receiver) and (unseen := self.unseen(system)):
            warn_all([f"The policy does not see {', '.join(unseen)}."])
        warn_if_unchecked(csi, "A pose straight from the policy")
        pose = self.pose(csi, system, near)
        if system.overrides.clip:
            pose = system.panel.clip(*pose)
        return system.made(csi, Design(*system.panel.on_steps(*pose)))


def _squash(wish: Tensor, limits: Tensor) -> Tensor:
    return limits * torch.tanh(wish / (limits.clamp_max(1) + 0.02) * 1.5)


def _turned(directions: Tensor, orientations: Tensor) -> Tensor:
    return (rotation_matrix(orientations).mT @ directions.flatten(3)).view(directions.shape)
