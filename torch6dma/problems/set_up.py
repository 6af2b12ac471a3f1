"""What most papers begin with: random paths, the usual fixed arrays, and decibels."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.errors import InputError, check_count, check_number, plain
from torch6dma.numerics.arrays import as_tensor
from torch6dma.numerics.randomness import MAX_SEED

from .arguments import require_real


def random_paths(
    instances: int,
    users: int,
    paths: int,
    *,
    seed: int = 0,
    rician_db: float | None = None,
    distance_m: float | tuple[float, float] | None = None,
    exponent: float | None = None,
    gain_at_1_m_db: float | None = None,
    axes: int = 2,
    first: int = 0,
    dtype: torch.dtype = torch.float32,
) -> dict[str, Tensor]:
    """Draw the field-response model of L. Zhu, W. Ma and R. Zhang (2024), as ``data`` for `multipath`.

    Paths come evenly from all directions in front of the array, and have complex Gaussian gains of equal mean power. A
    link has the mean power 1, unless it has a distance. A user's paths depend only on the seed and on the numbers of
    the instance and the user. So a sweep over the users or the instances keeps the earlier ones.

    Args:
        instances, users, paths: How many of each.
        seed: It fixes all draws.
        rician_db: If given, each link's first path is a line of sight, with a fixed amplitude and a random phase. This
            is its power over that of all other paths together. ``math.inf`` leaves the line of sight alone.
        distance_m: One distance, or the least and the greatest. Users are then spread evenly between the two.
        exponent, gain_at_1_m_db: A link's mean power is the gain at 1 m over the distance to this exponent. They are
            2.8 and −40 dB by default.
        axes: The components of a direction: 1 for antennas on a line, 2 in a plane and 3 in space. With 3, paths come
            from behind the array too.
        first: The number of the first instance.
        dtype: The precision.

    Returns:
        ``direction`` ``[instances, users, paths, axes]`` and ``gain`` ``[instances, users, paths]``. With distances,
        also ``distance_m`` ``[instances, users]``.

    Examples:
        >>> torch6dma.problems.random_paths(20, users=3, paths=6)["direction"].shape
        torch.Size([20, 3, 6, 2])
    """
    for name, count in {"instances": instances, "users": users, "paths": paths}.items():
        check_count(name, count)
    check_count("axes", axes, 1, 3)
    numbers = range(check_count("first", first, 0), first + instances)
    check_count("seed", seed, 0, MAX_SEED)
    shares = _power_shares(paths, rician_db)
    # Each link has five Gaussians for its distance, and five for each path: three for the direction, two for the gain.
    draws = [
        np.random.default_rng([seed, n, user]).normal(size=(1 + paths, 5)) for n in numbers for user in range(users)
    ]
    of_link, of_paths = torch.from_numpy(np.stack(draws)).unflatten(0, (instances, users)).tensor_split([1], 2)

    direction = torch.nn.functional.normalize(of_paths[..., :3], dim=-1)[..., :axes]
    fading = torch.complex(of_paths[..., 3], of_paths[..., 4]) / math.sqrt(2)
    if rician_db is not None:
        fading[..., 0] = fading[..., 0].sgn()
    found = {"direction": direction, "gain": fading * shares.sqrt()}
    if distance_m is not None:
        distances = _distances(distance_m, torch.special.ndtr(of_link[:, :, 0, 0]))
        at_1_m = from_db(check_number("gain_at_1_m_db", -40.0 if gain_at_1_m_db is None else gain_at_1_m_db))
        link_gains = at_1_m / distances ** check_number("exponent", 2.8 if exponent is None else exponent, 0)
        found |= {"gain": found["gain"] * link_gains.sqrt()[..., None], "distance_m": distances}
    elif exponent is not None or gain_at_1_m_db is not None:
        raise InputError("exponent and gain_at_1_m_db have no effect without distance_m.")
    real = dtype.to_real()
    return {
        name: each.to(real.to_complex() if each.is_complex() else real).contiguous() for name, each in found.items()
    }


def _power_shares(paths: int, rician_db: float | None) -> Tensor:
    if rician_db is None:
        return torch.full((paths,), 1 / paths, dtype=torch.float64)
    scattered = 0.0 if rician_db == math.inf else 1 / (1 + from_db(check_number("rician_db", rician_db, -300, 300)))
    if paths == 1 and scattered:
        raise InputError(
            "One path cannot be a line of sight and its scattering. Raise paths, or set rician_db=math.inf."
        )
    return torch.tensor([1 - scattered] + [scattered / max(paths - 1, 1)] * (paths - 1), dtype=torch.float64)


def _distances(distance_m: float | tuple[float, float], uniform: Tensor) -> Tensor:
    given = plain(distance_m)
    ends = given if isinstance(given, list | tuple) else [given, given]
    if len(ends) != 2:
        raise InputError(f"distance_m is {given!r}, expected one distance, or the least and the greatest.")
    least = check_number("distance_m", ends[0], 1e-3)
    return least + uniform * (check_number("The greatest distance_m", ends[1], least) - least)


def linear_array(count: int, spacing: float = 0.5, axes: int = 1) -> Tensor:
    """Return a centred uniform linear array along the first of so many ``axes``, ``[count, axes]``, in wavelengths."""
    line = planar_array(1, count, spacing)[:, :1]
    return torch.nn.functional.pad(line, (0, check_count("axes", axes, 1, 3) - 1))


def planar_array(rows: int, columns: int, spacing: float = 0.5) -> Tensor:
    """Return a centred uniform planar array ``[rows × columns, 2]``, row by row. A row lies along the first axis."""
    across = torch.arange(check_count("columns", columns)) - (columns - 1) / 2
    up = torch.arange(check_count("rows", rows)) - (rows - 1) / 2
    return check_number("spacing", spacing, 0) * torch.cartesian_prod(up, across).view(-1, 2).flip(1)


def circular_array(count: int, spacing: float = 0.5) -> Tensor:
    """Return a centred uniform circular array ``[count, 2]``, whose neighbours are ``spacing`` apart."""
    angles = 2 * math.pi / check_count("count", count, 2) * torch.arange(count, dtype=torch.float64)
    radius = check_number("spacing", spacing, 0) / (2 * math.sin(math.pi / count))
    return radius * torch.stack([angles.cos(), angles.sin()], 1)


def from_db(decibels: Any) -> Any:
    """Return the power ratio 10^(decibels / 10). A number gives a number, and an array a tensor."""
    return 10 ** (_number_or_tensor("decibels", decibels) / 10)


def to_db(ratio: Any) -> Any:
    """Return 10·log₁₀ of a power ratio. For an amplitude, square it first."""
    value = _number_or_tensor("ratio", ratio)
    if isinstance(value, Tensor):
        return 10 * value.log10()
    return 10 * math.log10(value) if check_number("ratio", value, 0) else -math.inf


def from_dbm(dbm: Any) -> Any:
    """Return a power in watts. 30 dBm is 1 W."""
    return from_db(_number_or_tensor("dbm", dbm) - 30)


def to_dbm(watts: Any) -> Any:
    """Return a power of so many watts in dBm."""
    return to_db(watts) + 30


def _number_or_tensor(name: str, value: Any) -> Any:
    if isinstance(value, int | float | np.number):
        return float(value)
    tensor = as_tensor(name, value)
    require_real(**{name: tensor})
    return tensor if tensor.is_floating_point() else tensor.double()
