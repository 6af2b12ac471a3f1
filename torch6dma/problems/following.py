"""A precoder that follows the channel.

A precoder with deep nulls suits one channel only, so no antenna can move while it stays as it is. The search therefore
holds other variables, from which it builds the precoder for whatever channel the antennas have. Column s is

    w_s = √p_s · (v_s + L⁻ᴴ·r_s),   with L·Lᴴ = I + Σ_k q_k·h_k·h_kᴴ / noise,

where v_s is the unit vector along (L·Lᴴ)⁻¹·h_s, or 0 if there is no user s. Without the residual r_s, this is the form
of the optimal beamformer of E. Björnson, M. Bengtsson and B. Ottersten (IEEE Signal Processing Magazine, 2014): p holds
the downlink's powers, and q those of a dual uplink. The residual makes every other precoder reachable. The factor L⁻ᴴ
keeps its steps out of the nulls.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.backends import in_use, replaceable
from torch6dma.numerics.linalg import abs2, identity_like

from .chance import Random
from .kinds import Box, SimpleSet, VariableKind
from .powers import Precoder

LOWEST_LEVEL = -60.0  # ln of the total power over its limit
LOWEST_SHARE = -25.0  # ln of a stream's share of the power. A stream that is this weak is off.
WIDEST_WEIGHT = 20.0  # ln of the largest factor between an uplink power and the downlink's
LOG_STEP = 0.25  # of each of these logarithms, which is about 1 dB
RESIDUAL_STEP = 0.2  # of a column's residual. One of length 1 adds about as much interference as there is noise.
SHARE_SPREAD = 3.0  # of the starts' shares, so that some begin nearly without a user
EVEN_SPREAD = 0.125  # the part of that spread which starts with even signals keep
WEIGHT_SPREAD = 1.0  # of the starts' weights
PLAIN_LENGTH = 10.0  # of a residual beside which the beam hardly counts
SLACK_LEVEL = -0.05  # Under this level, the power limit does not bind.
TINY = 1e-100  # keeps a user without a channel from dividing by 0


class Logarithms(Box):
    """Logarithms of powers. Their starts lie around 0, some near and some up to about ``spread`` away."""

    def __init__(self, count: int, lower: float, upper: float, spread: float) -> None:
        super().__init__(count, lower, upper)
        self.spread = spread
        self.bounds = lower, upper

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(*self.bounds)

    def smooth_limits(self, x: Tensor) -> Tensor:
        lower, upper = self.bounds
        return torch.cat([lower - x, x - upper], 1) / LOG_STEP

    def simple_set(self) -> SimpleSet:
        return SimpleSet(*self.bounds)

    def draw(self, random: Random) -> Tensor:
        return self.spread * random.uniform(1).square() * random.normal(*self.shape)

    def step(self, x: Tensor) -> Tensor:
        return x.new_full((), LOG_STEP)


class Residual(VariableKind):
    """Any complex matrix ``[antennas, streams]``. Most starts are nearly 0, but for the streams that have no user."""

    def __init__(self, antennas: int, streams: int, users: int) -> None:
        self.shape = antennas, streams
        self.users = users

    def draw(self, random: Random) -> Tensor:
        antennas, streams = self.shape
        columns = torch.complex(random.normal(*self.shape), random.normal(*self.shape)) / math.sqrt(2 * antennas)
        has_user = torch.arange(streams, device=random.device) < self.users
        return columns * torch.where(has_user, random.uniform(1, 1) ** 4, 1.0)

    def project(self, x: Tensor) -> Tensor:
        return x

    def step(self, x: Tensor) -> Tensor:
        """The steps of a long column follow its length."""
        lengths = abs2(x).sum(-2, keepdim=True).clamp_min(1).sqrt()
        return RESIDUAL_STEP / math.sqrt(2 * self.shape[0]) * lengths

    def smooth_limits(self, x: Tensor) -> Tensor:
        return x.real.new_zeros(len(x), 0)

    def simple_set(self) -> SimpleSet:
        return SimpleSet()


class Names(NamedTuple):
    """The names under which a row holds a following precoder. The first four take steps.

    Attributes:
        level: ln of the total power over its limit, ``[1]``.
        shares: ln of each stream's power, up to a constant, ``[streams]``.
        weights: ln of each user's uplink power over its downlink power, ``[users]``.
        residual: r, ``[antennas, streams]``.
        rule: Two flags, each 0 or 1, that say what stays the same when the channel changes. Without the first, each
            stream keeps its power, which suits a sum rate. With it, the users keep the ratios of their signals, which
            suits fairness and SINR targets. With the second too, they keep their signals, and the total power changes.
        gains: ln of each stream's gain when the row was last `settled`, ``[streams]``.
        phases: Each column's phase, ``[streams]``. It is 0 unless the user gave a start.
    """

    level: str
    shares: str
    weights: str
    residual: str
    rule: str
    gains: str
    phases: str


def _factor(loaded: Tensor) -> Tensor:
    """Return L for the rows √q_k·h_k, ``[rows, users, antennas]``."""
    covariance = loaded.mT @ loaded.conj()
    return torch.linalg.cholesky_ex(covariance + identity_like(covariance)).L


@replaceable
def shaped_beams(loaded: Tensor, residual: Tensor, backend: str) -> tuple[Tensor, Tensor]:
    """Return the columns v_s + L⁻ᴴ·r_s, and √q_s·h_sᴴ·v_s for each stream that has a user."""
    lower = _factor(loaded)
    streams = residual.shape[2]
    served = loaded.mT[..., :streams]
    whitened = torch.linalg.solve_triangular(lower, served, upper=False)
    filters, shaped = torch.linalg.solve_triangular(lower.mH, torch.cat([whitened, residual], 2), upper=True).split(
        [served.shape[2], streams], 2
    )
    units = _column_powers(filters).rsqrt()
    directions = torch.nn.functional.pad(filters * units[:, None], (0, streams - served.shape[2]))
    return directions + shaped, abs2(whitened).sum(1) * units


def _column_powers(matrices: Tensor) -> Tensor:
    """Return each column's squared norm, which is never quite 0."""
    return torch.linalg.vecdot(matrices, matrices, dim=1).real + TINY


@dataclass(frozen=True, eq=False)
class Follower:
    """Builds the precoder ``name`` from a row's variables and its channel, which has ``users`` rows."""

    name: str
    kind: Precoder
    function: Callable[[dict[str, Tensor], dict[str, Tensor]], Tensor]
    amplitudes: Tensor  # √(power limit / noise), [users or 1, 1]
    users: int

    @cached_property
    def names(self) -> Names:
        return Names(*(f"{self.name} ({part})" for part in Names._fields))

    def kinds(self) -> dict[str, VariableKind]:
        """Return the variables that take the precoder's place in the search."""
        antennas, streams = self.kind.shape
        return {
            self.names.level: Logarithms(1, LOWEST_LEVEL, 0, spread=0),
            self.names.shares: Logarithms(streams, LOWEST_SHARE, -LOWEST_SHARE, spread=SHARE_SPREAD),
            self.names.weights: Logarithms(self.users, -WIDEST_WEIGHT, WIDEST_WEIGHT, spread=WEIGHT_SPREAD),
            self.names.residual: Residual(antennas, streams, self.users),
        }

    def channel(self, x: dict[str, Tensor], data: dict[str, Tensor]) -> Tensor:
        """Return the user's channel in double precision, scaled so that the power limit and the noise are 1."""
        return self.function(x, data).to(torch.complex128) * self.amplitudes

    def _for_each(self, values: Tensor, count: int, filler: Tensor | float) -> Tensor:
        """Cut the last axis, which is the users or the streams, to the length of the other, or fill it up."""
        missing = count - values.shape[-1]
        if missing <= 0:
            return values[..., :count]
        return torch.cat([values, filler + values.new_zeros(*values.shape[:-1], missing)], -1)

    def _loads(self, x: dict[str, Tensor]) -> Tensor:
        """Return ln q, ``[rows, users]``."""
        streams = self.kind.shape[1]
        shares = self._for_each(x[self.names.shares].double().log_softmax(1), self.users, -math.log(streams))
        return x[self.names.level] + shares + x[self.names.weights]

    def _beams(self, x: dict[str, Tensor], channel: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Return the columns v_s + L⁻ᴴ·r_s, and each stream's gain: ln |h_sᴴ·v_s|², or 0 without a user."""
        loads = self._loads(x)
        columns, amplitudes = shaped_beams(channel * (loads / 2).exp()[..., None], residual.to(channel.dtype), in_use())
        gains = (amplitudes.square() + TINY).log() - loads[:, : amplitudes.shape[1]]
        return columns, self._for_each(gains, self.kind.shape[1], 0.0)

    def _gains(self, x: dict[str, Tensor], channel: Tensor) -> Tensor:
        return self._beams(x, channel, x[self.names.residual])[1]

    def _powers(self, x: dict[str, Tensor], gains: Tensor) -> tuple[Tensor, Tensor]:
        """Return the level and the logarithmic shares at these gains, by the row's rule."""
        keeps_ratios, keeps_signals = x[self.names.rule].split(1, 1)
        wanted = x[self.names.shares].double().log_softmax(1) + keeps_ratios * (x[self.names.gains] - gains)
        total = wanted.logsumexp(1, keepdim=True)
        level = x[self.names.level] + keeps_signals * total
        return torch.where(keeps_signals > 0, level.clamp_max(0), level), wanted - total

    def precoder(self, x: dict[str, Tensor], channel: Tensor) -> Tensor:
        """Return ``[rows, antennas, streams]`` in double precision."""
        columns, gains = self._beams(x, channel, x[self.names.residual])
        level, shares = self._powers(x, gains)
        total = (shares.exp() * _column_powers(columns)).sum(1, keepdim=True)
        amplitudes = (self.kind.power * (level + shares).exp() / total).sqrt()
        return columns * torch.polar(amplitudes, x[self.names.phases].double())[:, None]

    def begun(self, x: dict[str, Tensor], channel: Tensor, places: Tensor) -> dict[str, Tensor]:
        """Complete random starts, which have these ``places`` among their instance's, ``[rows, 1]``.

        Every second start keeps the ratios, and begins with about even signals. Users without a stream may be
        eavesdroppers, who need nulls, or share one stream, as in multicast. So then half of the starts have no nulls,
        and a residual that outweighs the beam.
        """
        keeps_ratios = places % 2 == 1
        if self.users > self.kind.shape[1]:
            plain = places % 4 >= 2
            residual = x[self.names.residual]
            long = PLAIN_LENGTH * residual / residual.norm(dim=1, keepdim=True).clamp_min(1e-30)
            x = x | {
                self.names.weights: x[self.names.weights].masked_fill(plain, -WIDEST_WEIGHT),
                self.names.residual: torch.where(plain[..., None], long, residual),
            }
        shares = x[self.names.shares]
        gains = self._gains(x, channel)[:, : self.users]
        behind = gains.amax(1, keepdim=True) - gains
        has_channel = behind < -LOWEST_SHARE
        evening = torch.where(has_channel, behind - (behind * has_channel).mean(1, keepdim=True), LOWEST_SHARE)
        evening = self._for_each(evening, shares.shape[1], 0.0)
        x = x | {self.names.shares: torch.where(keeps_ratios, EVEN_SPREAD * shares + evening, shares).to(shares.dtype)}
        rule = torch.cat([keeps_ratios, torch.zeros_like(keeps_ratios)], 1).to(shares.dtype)
        return self._with_gains(x | {self.names.rule: rule, self.names.phases: torch.zeros_like(shares)}, channel)

    def _with_gains(self, x: dict[str, Tensor], channel: Tensor) -> dict[str, Tensor]:
        shares = x[self.names.shares].log_softmax(1).clamp_min(LOWEST_SHARE)
        x = x | {self.names.shares: shares}
        return x | {self.names.gains: self._gains(x, channel).to(shares.dtype)}

    def settled(self, x: dict[str, Tensor], channel: Tensor) -> dict[str, Tensor]:
        """Write the powers that the rule gives at this channel into the variables, so that their limits hold them."""
        dtype = x[self.names.level].dtype
        level, shares = self._powers(x, self._gains(x, channel))
        keeps_ratios = x[self.names.rule][:, :1]
        rule = torch.cat([keeps_ratios, keeps_ratios * (level < SLACK_LEVEL)], 1)
        level = level.clamp_min(LOWEST_LEVEL).to(dtype)
        changes = {self.names.level: level, self.names.shares: shares.to(dtype), self.names.rule: rule}
        return self._with_gains(x | changes, channel)

    def bare(self, x: dict[str, Tensor]) -> dict[str, Tensor]:
        """Drop the residuals that only fine-tune a user's beam.

        They were fitted to one channel, so they would make any other place of an antenna look worse than it is.
        """
        residual = x[self.names.residual]
        has_user = torch.arange(residual.shape[2], device=residual.device) < self.users
        fine_tunes = has_user & (residual.norm(dim=1, keepdim=True) < PLAIN_LENGTH / 2)
        return x | {self.names.residual: residual.masked_fill(fine_tunes, 0)}

    def smooth(self, x: dict[str, Tensor]) -> dict[str, Tensor]:
        """Let the level alone set the total power of settled rows. The power limit is then a bound, and no kink."""
        keeps_ratios = x[self.names.rule][:, :1]
        return x | {self.names.rule: torch.cat([keeps_ratios, 0 * keeps_ratios], 1)}

    def reaching(self, x: dict[str, Tensor], channel: Tensor, precoder: Tensor) -> dict[str, Tensor]:
        """Change the variables so that they give this very precoder."""
        dtype = x[self.names.level].dtype
        wanted = precoder.to(channel.dtype) / math.sqrt(self.kind.power)
        powers = _column_powers(wanted)
        level = powers.sum(1, keepdim=True).log().clamp(LOWEST_LEVEL, 0)
        changes = {
            self.names.level: level.to(dtype),
            self.names.shares: powers.log().to(dtype),
            self.names.weights: torch.zeros_like(x[self.names.weights]),
        }
        x = self._with_gains(self.smooth(x) | changes, channel)
        directions, _ = self._beams(x, channel, torch.zeros_like(wanted))
        lower = _factor(channel * (self._loads(x) / 2).exp()[..., None])
        phases = (directions.conj() * wanted).sum(1).angle().to(dtype)
        amplitudes = ((level + x[self.names.shares]) / 2).exp()
        columns = wanted / torch.polar(amplitudes, phases.double())[:, None]
        residual = lower.mH @ (columns - directions)
        return x | {self.names.phases: phases, self.names.residual: residual.to(precoder.dtype)}
