"""The least power under an outage constraint, when the channel is known only up to an error.

Four antennas serve two users. The true channel is the estimate plus a Gaussian error. Each user's SINR may be under its
target with a probability of at most 10%. That is the same as saying that the SINR's 10% quantile reaches the target.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torch6dma.problems import (
    Antennas,
    Precoder,
    Solution,
    Values,
    from_db,
    minimize,
    multipath,
    planar_array,
    random_paths,
    sinr,
    sweep,
)

ANTENNAS = 4
USERS = 2
OUTAGE = 0.1
ERROR_POWER = 0.02  # of a link's mean power
SAMPLES = 1024  # A quantile of few samples is biased.
MOST_POWER = 1000  # over the noise
FIXED = {"tx": planar_array(2, 2)}
DATA = random_paths(6, USERS, paths=4)


def estimate(x: Values, data: Values) -> Tensor:
    return multipath(x["tx"], data["direction"], data["gain"])


def power(x: Values, data: Values, fading: Callable[..., Tensor]) -> Tensor:
    return x["w"].abs().square().sum((1, 2))


def solve(target_db: float, data: Values = DATA, **options: Any) -> Solution:
    def shortfall(x: Values, data: Values, fading: Callable[..., Tensor]) -> Tensor:
        error = ERROR_POWER**0.5 * fading(USERS, ANTENNAS)  # [rows, samples, users, antennas]
        true = estimate(x, data)[:, None] + error
        return from_db(target_db) - sinr(true, x["w"][:, None]).quantile(OUTAGE, dim=1)

    variables = {"tx": Antennas(ANTENNAS, size=(2, 2)), "w": Precoder(ANTENNAS, USERS, MOST_POWER, channel=estimate)}
    return minimize(power, variables, data, constraints=shortfall, samples=SAMPLES, **options)


if __name__ == "__main__":
    methods = {"Movable antennas": solve, "Fixed antennas": lambda target_db: solve(target_db, fixed=FIXED)}
    shown: dict[str, Any] = {"decibels": "dB", "feasible_only": True, "panels": ["means", "feasible"]}
    print(sweep([0, 5, 10], methods, "SINR target (dB)", "Power over noise (dB)", save="outage", **shown))
