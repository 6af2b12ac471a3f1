"""Max–min fairness in a downlink, in a set-up of our own. All powers are in watts.

Six antennas in a square of 3λ serve five users, each over six paths. The rate of the weakest user is maximised. The
precoder follows the channel, so that its nulls do not hold the antennas in place.
"""

from typing import Any

import torch
from torch import Tensor

from torch6dma.problems import Antennas, Precoder, Solution, Values, maximize_min, multipath, rates, sweep

ANTENNAS = 6
USERS = 5
PATHS = 6
LINK_GAIN = 1e-9  # −90 dB
NOISE_W = 1e-12  # −90 dBm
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


def user_rates(x: Values, data: Values) -> Tensor:
    return rates(channel(x, data), x["w"], NOISE_W)  # [rows, users]


def solve(power_dbm: float, data: Values = DATA, **options: Any) -> Solution:
    power_w = 10 ** (power_dbm / 10 - 3)
    variables = {
        "tx": Antennas(ANTENNAS, size=(3, 3)),
        "w": Precoder(ANTENNAS, USERS, power_w, channel=channel, noise=NOISE_W),
    }
    return maximize_min(user_rates, variables, data, **options)


if __name__ == "__main__":
    methods = {
        "Movable antennas": solve,
        "Alternating search": lambda power_dbm: solve(power_dbm, method="alternating"),
        "Fixed antennas": lambda power_dbm: solve(power_dbm, fixed=FIXED),
    }
    print(sweep([0, 10, 20, 30], methods, "Transmit power (dBm)", "Least rate (bit/s/Hz)", save="max_min"))
