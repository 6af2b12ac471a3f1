"""Max–min fairness in a downlink, in a set-up of our own. All powers are in watts.

Six antennas in a square of 3λ serve five users, each over six paths. The rate of the weakest user is maximised. The
precoder follows the channel, so that its nulls do not hold the antennas in place.
"""

from typing import Any

from torch import Tensor

from torch6dma.problems import (
    Antennas,
    Precoder,
    Solution,
    Values,
    from_dbm,
    maximize_min,
    multipath,
    planar_array,
    random_paths,
    rates,
    sweep,
)

ANTENNAS = 6
USERS = 5
PATHS = 6
NOISE_W = from_dbm(-90)
FIXED = {"tx": planar_array(2, 3)}
DATA = random_paths(20, USERS, PATHS, distance_m=60)  # A link loses 90 dB.


def channel(x: Values, data: Values) -> Tensor:
    return multipath(x["tx"], data["direction"], data["gain"])  # [rows, users, antennas]


def user_rates(x: Values, data: Values) -> Tensor:
    return rates(channel(x, data), x["w"], NOISE_W)  # [rows, users]


def solve(power_dbm: float, data: Values = DATA, **options: Any) -> Solution:
    variables = {
        "tx": Antennas(ANTENNAS, size=(3, 3)),
        "w": Precoder(ANTENNAS, USERS, from_dbm(power_dbm), channel=channel, noise=NOISE_W),
    }
    return maximize_min(user_rates, variables, data, **options)


if __name__ == "__main__":
    methods = {
        "Movable antennas": solve,
        "Alternating search": lambda power_dbm: solve(power_dbm, method="alternating"),
        "Fixed antennas": lambda power_dbm: solve(power_dbm, fixed=FIXED),
    }
    print(sweep([0, 10, 20, 30], methods, "Transmit power (dBm)", "Least rate (bit/s/Hz)", save="max_min"))
