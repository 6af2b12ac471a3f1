"""The field's own solvers for its staple problems, in NumPy and SciPy. They share no code with torch6dma.

Each takes one instance. A ``channel`` is ``[users, antennas]``, scaled to unit noise, and user k receives h_kᴴw.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist, pdist

ChannelAt = Callable[[np.ndarray], np.ndarray]  # from positions [..., antennas, 2] to channels [..., users, antennas]
SPACING = 0.5


def _uplink_gains(channel: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Return each user's SINR for each unit of its own power, in the dual uplink with MMSE receivers."""
    outer = channel[:, :, None] * channel[:, None, :].conj()
    others = (1 - np.eye(len(powers))) * powers
    covariances = np.eye(channel.shape[1]) + np.tensordot(others, outer, 1)
    return (channel.conj() * np.linalg.solve(covariances, channel[..., None])[..., 0]).sum(1).real


def least_power(channel: np.ndarray, target: float) -> float:
    """Return the least total power that gives each user this SINR, by uplink–downlink duality."""
    powers = np.zeros(len(channel))
    for _ in range(10_000):
        previous = powers
        powers = target / _uplink_gains(channel, powers)
        if np.allclose(powers, previous, rtol=1e-9, atol=0):
            return powers.sum()
    raise ArithmeticError("The uplink's powers do not settle, so the target may be out of reach.")


def max_min_sinr(channel: np.ndarray, power: float) -> float:
    """Return the highest SINR that all users can have at once, by the same duality."""
    powers = np.full(len(channel), power / len(channel))
    for _ in range(10_000):
        gains = _uplink_gains(channel, powers)
        if np.ptp(powers * gains) < 1e-8 * (powers * gains).min():
            return (powers * gains).min()
        balanced = power / gains / (1 / gains).sum()
        powers = np.sqrt(powers * balanced)  # Half a step does not oscillate.
    raise ArithmeticError("The uplink's powers do not settle.")


def zero_forcing_costs(channels: np.ndarray) -> np.ndarray:
    """Return the power that zero forcing needs for each unit of each user's SINR, ``[..., users]``."""
    gram = channels.conj() @ channels.swapaxes(-1, -2)
    tiny = 1e-12 * np.abs(gram).max((-1, -2), keepdims=True) * np.eye(gram.shape[-1])  # for antennas at one spot
    return np.linalg.inv(gram + tiny).diagonal(0, -2, -1).real


def zero_forcing_rate(channels: np.ndarray, power: float) -> np.ndarray:
    """Return the sum rate of zero forcing with even powers, ``[...]``."""
    return np.log2(1 + power / channels.shape[-2] / zero_forcing_costs(channels)).sum(-1)


def _wmmse_rate(channel: np.ndarray, power: float) -> float:
    """Return the sum rate after the weighted MMSE iteration of S. Christensen et al. (2008)."""
    users, antennas = channel.shape
    precoder = channel.T @ np.linalg.inv(channel.conj() @ channel.T + users / power * np.eye(users))
    precoder /= np.linalg.norm(precoder, axis=0)
    for _ in range(300):
        precoder *= np.sqrt(power) / np.linalg.norm(precoder)
        received = channel.conj() @ precoder
        total = (np.abs(received) ** 2).sum(1) + 1
        weights = total / (total - np.abs(received.diagonal()) ** 2)
        equalizers = received.diagonal() / total
        loads = weights * np.abs(equalizers) ** 2
        covariance = (channel.T * loads) @ channel.conj() + loads.sum() / power * np.eye(antennas)
        precoder = np.linalg.solve(covariance, channel.T * weights * equalizers)
    return np.log2(weights).sum()


def sum_rate(channel: np.ndarray, power: float) -> float:
    """Return the best sum rate of WMMSE on all users, and on the eight subsets that suit zero forcing best."""
    users, antennas = channel.shape
    sizes = range(1, min(users, antennas) + 1)
    subsets = [channel[list(chosen)] for size in sizes for chosen in itertools.combinations(range(users), size)]
    subsets.sort(key=lambda subset: -zero_forcing_rate(subset, power))
    return max(_wmmse_rate(subset, power) for subset in [channel, *subsets[:8]])


def sensing_bound(channel: np.ndarray, targets: np.ndarray, sinr: float, power: float) -> float:
    """Return the most that the weakest of the ``targets`` can receive, while each user keeps this SINR.

    This is the dual of the semidefinite relaxation, so no precoder does better. Its variables are a weight for each
    target, one for each user, and the price of power. Each stream gives one matrix that must be positive semidefinite.
    A linear program solves it, with one more cut for each negative eigenvalue that it leaves.
    """
    users, antennas = channel.shape
    strengths = (np.abs(channel) ** 2).sum(1)
    vectors = np.concatenate([targets, channel / np.sqrt(strengths)[:, None]])
    matrices = np.concatenate([vectors[:, :, None] * vectors[:, None, :].conj(), np.eye(antennas)[None]])
    own = np.eye(users + 1, users)  # The last row is for the sensing streams.
    signs = np.hstack([-np.ones((users + 1, len(targets))), 1 - own * (1 + 1 / sinr), np.ones((users + 1, 1))])
    costs = np.concatenate([np.zeros(len(targets)), -1 / strengths, [power]])
    on_targets = np.arange(len(costs)) < len(targets)
    cuts = np.zeros((0, len(costs)))
    for _ in range(3000):
        program = optimize.linprog(costs, -cuts, np.zeros(len(cuts)), [on_targets], [1], bounds=(0, 1e7))
        eigenvalues, eigenvectors = np.linalg.eigh(np.tensordot(signs * program.x, matrices, 1))
        mending = power * max(0.0, -eigenvalues.min())  # A higher price of power makes every matrix semidefinite.
        if mending < 1e-4 * program.fun:
            return program.fun + mending
        worst = eigenvectors[:, :, 0]
        cuts = np.vstack([cuts, signs * np.einsum("sa,iab,sb->si", worst.conj(), matrices, worst).real])
    raise ArithmeticError("The cuts do not close the gap, so the SINR may be out of reach.")


def best_positions(
    channel_at: ChannelAt, cost: Callable[[np.ndarray], np.ndarray], count: int, side: float, starts: int
) -> np.ndarray:
    """Return positions in a centred square whose channel has a low ``cost``. They are the best found, not an optimum.

    From each start, each antenna in turn takes the best point of a grid of 0.1λ, until none moves. SLSQP then refines
    the best few of these layouts.
    """
    axis = np.linspace(-side / 2, side / 2, round(10 * side) + 1)
    grid = np.array(list(itertools.product(axis, axis)))
    random = np.random.default_rng(0)
    layouts = [_on_grid(channel_at(grid), cost, grid, random.choice(len(grid), count)) for _ in range(starts)]
    layouts.sort(key=lambda layout: cost(channel_at(layout)))
    refined = [_refined(channel_at, cost, layout, side) for layout in layouts[:8]]
    return min(refined, key=lambda layout: cost(channel_at(layout)))


def _on_grid(
    columns: np.ndarray, cost: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, places: np.ndarray
) -> np.ndarray:
    while True:
        before = places.copy()
        for antenna in range(len(places)):
            free = np.flatnonzero(cdist(grid, grid[np.delete(places, antenna)]).min(1) > SPACING - 1e-9)
            tried = np.tile(places, (len(free), 1))
            tried[:, antenna] = free
            places = tried[cost(columns.T[tried].swapaxes(1, 2)).argmin()]
        if (places == before).all():
            return grid[places]


def _refined(
    channel_at: ChannelAt, cost: Callable[[np.ndarray], np.ndarray], layout: np.ndarray, side: float
) -> np.ndarray:
    end = optimize.minimize(
        lambda flat: cost(channel_at(flat.reshape(-1, 2))),
        layout.flatten(),
        method="SLSQP",
        bounds=[(-side / 2, side / 2)] * layout.size,
        constraints={"type": "ineq", "fun": lambda flat: pdist(flat.reshape(-1, 2)) - SPACING},
    ).x.reshape(-1, 2)
    improved = pdist(end).min() > SPACING - 1e-6 and cost(channel_at(end)) < cost(channel_at(layout))
    return end if improved else layout
