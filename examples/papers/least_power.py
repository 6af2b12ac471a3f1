"""The least transmit power that gives every user its SINR, in a set-up of our own.

Six antennas in a square of 3λ serve six users, each over six paths. At this full load, a fixed array is sometimes
nearly singular, and then needs a great deal of power. The objective is in dBm, so that a mean is not that of the worst
few instances.
"""

from typing import Any

from torch import Tensor

from torch6dma.problems import (
    Antennas,
    Precoder,
    Solution,
    Values,
    from_db,
    from_dbm,
    minimize,
    multipath,
    planar_array,
    random_paths,
    sinr,
    sweep,
    to_dbm,
)

ANTENNAS = 6
USERS = 6
PATHS = 6
NOISE_W = from_dbm(-90)
MOST_POWER_W = 1e4  # far more than any answer needs
FIXED = {"tx": planar_array(2, 3)}
DATA = random_paths(20, USERS, PATHS, distance_m=60)  # A link loses 90 dB.


def channel(x: Values, data: Values) -> Tensor:
    return multipath(x["tx"], data["direction"], data["gain"])  # [rows, users, antennas]


def power_dbm(x: Values, data: Values) -> Tensor:
    return to_dbm(x["w"].abs().square().sum((1, 2)))


def solve(target_db: float, data: Values = DATA, **options: Any) -> Solution:
    def shortfall(x: Values, data: Values) -> Tensor:
        return from_db(target_db) - sinr(channel(x, data), x["w"], NOISE_W)  # [rows, users]

    variables = {
        "tx": Antennas(ANTENNAS, size=(3, 3)),
        "w": Precoder(ANTENNAS, USERS, MOST_POWER_W, channel=channel, noise=NOISE_W),
    }
    return minimize(power_dbm, variables, data, constraints=shortfall, **options)


if __name__ == "__main__":
    methods = {"Movable antennas": solve, "Fixed antennas": lambda target_db: solve(target_db, fixed=FIXED)}
    print(sweep([0, 10, 20, 30], methods, "SINR of each user (dB)", "Transmit power (dBm)", save="least_power"))
