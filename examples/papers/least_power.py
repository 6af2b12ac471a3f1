"""The least transmit power that gives every user its SINR, in a set-up of our own.

Six antennas in a square of 3λ serve six users, each over six paths. At this full load, a fixed array is sometimes
nearly singular, and then needs a great deal of power. The objective is in dBm, so that a mean is not that of the worst
few instances.
"""

from typing import Any

import torch
from torch import Tensor

from torch6dma.problems import Antennas, Precoder, Solution, Values, minimize, multipath, sinr, sweep

ANTENNAS = 6
USERS = 6
PATHS = 6
LINK_GAIN = 1e-9  # −90 dB
NOISE_W = 1e-12  # −90 dBm
MOST_POWER_W = 1e4  # far more than any answer needs
FIXED = {"tx": torch.cartesian_prod(torch.tensor([-0.5, 0.0, 0.5]), torch.tensor([-0.25, 0.25]))}


def draw(count: int, seed: int = 0) -> Values:
    """Return paths that leave in all directions. Only the two components in the antennas' plane matter."""
    generator = torch.Generator().manual_seed(seed)
    direction = torch.nn.functional.normalize(torch.randn(count, USERS, PATHS, 3, generator=generator), dim=-1)
    fading = torch.randn(count, USERS, PATHS, dtype=torch.complex64, generator=generator)
    return {"direction": direction[..., :2], "gain": (LINK_GAIN / PATHS) ** 0.5 * fading}


DATA = draw(20)


def channel(x: Values, data: Values) -> Tensor:
    return multipath(x["tx"], data["direction"], data["gain"])  # [rows, users, antennas]


def power_dbm(x: Values, data: Values) -> Tensor:
    return 10 * x["w"].abs().square().sum((1, 2)).log10() + 30


def solve(target_db: float, data: Values = DATA, **options: Any) -> Solution:
    def shortfall(x: Values, data: Values) -> Tensor:
        return 10 ** (target_db / 10) - sinr(channel(x, data), x["w"], NOISE_W)  # [rows, users]

    variables = {
        "tx": Antennas(ANTENNAS, size=(3, 3)),
        "w": Precoder(ANTENNAS, USERS, MOST_POWER_W, channel=channel, noise=NOISE_W),
    }
    return minimize(power_dbm, variables, data, constraints=shortfall, **options)


if __name__ == "__main__":
    methods = {"Movable antennas": solve, "Fixed antennas": lambda target_db: solve(target_db, fixed=FIXED)}
    print(sweep([0, 10, 20, 30], methods, "SINR of each user (dB)", "Transmit power (dBm)", save="least_power"))
