"""Linear precoders and power allocation, in the shapes of `torch6dma.problems.metrics`. All have gradients.

``power`` is the total: one number, or ``[...]``. Unless a function says otherwise, the users share it evenly. A user
without a channel gets no stream, and that share of the power is not spent.
"""

import math

import torch
from torch import Tensor

from torch6dma.backends import in_use, replaceable
from torch6dma.errors import InputError, check_count
from torch6dma.numerics.linalg import abs2, identity_like, local_mmse, solve_positive

from .arguments import Array, for_each_matrix, for_each_user, matrices, require_real, together
from .metrics import rates, sinr

RIDGE = 1e-15  # for each user, on the diagonal of a Gram matrix of unit rows. It is as much as rounding adds.
DEPENDENT = 0.01  # If the ridge takes this share of a user's signal, the others' channels span that user's.
LEAST_REGULARIZATION = 1e-12  # of the Gram matrix's diagonal, which keeps a singular one solvable
STALLED = 1.05  # WMMSE from all users has stalled if a choice of them reaches this many times its sum rate.
TINY = 1e-30


def _unit_columns(columns: Tensor) -> Tensor:
    """Scale each column to the length 1. One of zeros stays so."""
    # Raw amplitudes are first brought near to 1, since the gradient holds their third power.
    largest = torch.view_as_real(columns.detach().resolve_conj()).abs().amax((-3, -1))[..., None, :]
    is_zero = largest == 0
    scaled = columns * (1 / largest).masked_fill(is_zero, 0.0)
    return scaled * (abs2(scaled).sum(-2, keepdim=True) + is_zero).rsqrt()


def _evenly(beams: Tensor, power: Array) -> Tensor:
    """Give each unit column its share of the power."""
    share = for_each_matrix("power", power, beams) / beams.shape[-1]
    return beams * share**0.5


def maximum_ratio(channel: Array, power: Array = 1.0) -> Tensor:
    """Return the precoder ``[..., antennas, users]`` whose column k is a multiple of h_k."""
    (rows,) = matrices(channel=channel)
    return _evenly(_unit_columns(rows.mT), power)


def zero_forcing(channel: Array, power: Array = 1.0) -> Tensor:
    """Return the precoder whose columns are multiples of those of H(HᴴH)⁻¹, where H has the columns h_k.

    No user then hears another's stream. It needs at least as many antennas as users. A user whose channel is a
    combination of the others' cannot be served so, and gets a column of zeros.
    """
    (rows,) = matrices(channel=channel)
    users, antennas = rows.shape[-2:]
    if users > antennas:
        raise InputError(
            f"Zero forcing needs as many antennas as users, and the channel is [{users} users, {antennas}]."
        )
    return _evenly(forcing_beams(rows, None, in_use()), power)


def regularized_zero_forcing(channel: Array, regularization: Array, power: Array = 1.0) -> Tensor:
    """Return the precoder whose columns are multiples of those of H(HᴴH + αI)⁻¹, with α the ``regularization``.

    The usual α is users × noise / power, which makes it the MMSE precoder. It is a number or ``[...]``. At 0 this is
    the limit, which is `zero_forcing` wherever the users' channels are independent.
    """
    (rows,) = matrices(channel=channel)
    alpha = for_each_matrix("regularization", regularization, rows[..., 0], axes=1)
    return _evenly(forcing_beams(rows, alpha, in_use()), power)


@replaceable
def forcing_beams(channel: Tensor, regularization: Tensor | float | None, backend: str) -> Tensor:
    """Return the unit columns of `regularized_zero_forcing` for α ``[..., 1]``, or for None those of `zero_forcing`."""
    columns = channel.mT.to(torch.complex128)  # The Gram matrix squares the condition number.
    beams = _nulling(columns) if regularization is None else _regularized(columns, regularization)
    return _unit_columns(beams).to(channel.dtype)


def _nulling(columns: Tensor) -> Tensor:
    units = _unit_columns(columns)
    gram = units.mH @ units
    beams = solve_positive(gram + columns.shape[-1] * RIDGE * identity_like(gram), units.mH).mH
    signals = torch.linalg.vecdot(units.detach(), beams.detach(), dim=-2).real
    is_dependent = (signals - 1).abs() > DEPENDENT
    return beams.masked_fill(is_dependent[..., None, :], 0)


def _regularized(columns: Tensor, alpha: Tensor | float) -> Tensor:
    tall = columns.shape[-2] >= columns.shape[-1]  # Both forms are equal, and the smaller matrix is solved.
    wide = columns.mH if tall else columns
    gram = wide @ wide.mH
    diagonal = gram.detach().diagonal(0, -2, -1).real
    least = (LEAST_REGULARIZATION * diagonal).masked_fill(diagonal == 0, 1.0)
    beams = solve_positive(gram + torch.diag_embed(least.clamp_min(alpha)), wide)
    return beams.mH if tall else beams


def wmmse(channel: Array, power: Array, noise: Array = 1.0, iterations: int = 30) -> Tensor:
    """Return a precoder of this total power that seeks the highest sum rate.

    It is the weighted MMSE iteration of S. Christensen et al. (2008), which needs no search for a multiplier. The sum
    rate rises towards a local maximum, slowly if the SNR is high. It starts from regularised zero forcing, and seldom
    drops a user. So it also runs on a greedy choice of users, and returns that end if it is over 5% better. It is never
    worse than serving the strongest user alone. ``noise`` is a number or ``[..., users]``.
    """
    (rows,) = matrices(channel=channel)
    amplitude = for_each_matrix("power", power, rows) ** 0.5
    level = for_each_user("noise", noise, rows)
    if isinstance(level, Tensor):
        level = level[..., None]
    elif level == 0:
        raise InputError("noise is 0, at which the sum rate is infinite. It is a linear power, and not in decibels.")
    scaled = rows * (amplitude / level**0.5)  # The power and the noise are now 1.
    everyone = torch.ones_like(scaled[..., 0], dtype=torch.bool)
    precoders = _serving(scaled, torch.stack([everyone, _greedy_users(scaled.detach())]))
    for _ in range(check_count("iterations", iterations, 0)):
        precoders = _wmmse_step(scaled, precoders)
    first, second = rates(scaled, precoders).sum(-1)
    alone = abs2(scaled).sum(-1).amax(-1).log1p() / math.log(2)  # the rate of the strongest user
    has_stalled = (second > STALLED * first) | ((first < alone) & (second > first))
    return torch.where(has_stalled[..., None, None], precoders[1], precoders[0]) * amplitude


def _at_unit_power(precoder: Tensor) -> Tensor:
    return precoder * abs2(precoder).sum((-2, -1), keepdim=True).clamp_min(TINY).rsqrt()


def _serving(channel: Tensor, served: Tensor) -> Tensor:
    """Return the MMSE precoder of unit power for the users that a mask ``[..., users]`` marks."""
    return _at_unit_power(regularized_zero_forcing(channel * served[..., None], served.sum(-1)))


def _greedy_users(channel: Tensor) -> Tensor:
    """Return a mask of users. Each next one adds most to the span of those before, and the best count wins."""
    rest = channel
    served = torch.zeros_like(channel[..., 0], dtype=torch.bool)
    choices = []
    for _ in range(min(channel.shape[-2:])):
        user = abs2(rest).sum(-1).masked_fill(served, -1).argmax(-1, keepdim=True)
        served = served.scatter(-1, user, True)
        choices.append(served)
        way = _unit_columns(rest.take_along_dim(user[..., None], -2).mT).mT
        rest = rest - (rest * way.conj()).sum(-1, keepdim=True) * way
    masks = torch.stack(choices)
    best = rates(channel, _serving(channel, masks)).sum(-1).argmax(0, keepdim=True)
    return masks.take_along_dim(best[..., None], 0)[0]


def _wmmse_step(channel: Tensor, precoder: Tensor) -> Tensor:
    received = channel.conj() @ precoder
    equalizers = received.diagonal(0, -2, -1) / (abs2(received).sum(-1) + 1)
    roots = (1 + sinr(channel, precoder)).sqrt()  # of the weights, which are the inverse mean squared errors
    loading = abs2(equalizers * roots).sum(-1, keepdim=True).clamp_min(TINY)
    weighted = channel.mT * (equalizers * roots / loading.sqrt())[..., None, :]
    return _at_unit_power(local_mmse(weighted) * roots[..., None, :])


def water_filling(gains: Array, power: Array) -> Tensor:
    """Return the powers p_i = max(0, μ − 1/g_i), ``[..., channels]``, which add up to ``power``.

    They maximise Σ log(1 + g_i·p_i) over parallel channels. A gain g_i is a power gain over the noise, in any order.
    """
    (strengths,) = together(1, gains=gains)
    require_real(gains=strengths)
    total = for_each_matrix("power", power, strengths, axes=1)
    exact = strengths.double()  # The gradient of 1/g holds the square of a raw gain.
    is_dead = exact <= TINY**4
    floors = (1 / exact.masked_fill(is_dead, 1.0)).masked_fill(is_dead, torch.inf)
    lowest = floors.detach().amin(-1, keepdim=True)
    floors = (floors - lowest).masked_fill(lowest.isinf(), 0.0)  # This keeps the digits of a small power.
    counts = torch.arange(1, strengths.shape[-1] + 1, device=strengths.device)
    level = ((total + floors.sort(-1).values.cumsum(-1)) / counts).amin(-1, keepdim=True)
    return (level - floors).clamp_min(0).to(strengths.dtype)
