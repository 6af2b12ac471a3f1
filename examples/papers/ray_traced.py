"""The flexible precoding of S. Yang et al. (IEEE WCL, 2024), on the ray-traced streets of Etoile.

Each AP in each drop is one instance. Its four antennas serve its four strongest users by regularised zero forcing.
Etoile's tables hold no phases, so each path gets a random one.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

import torch6dma
from torch6dma.problems import (
    Antennas,
    Solution,
    Values,
    from_db,
    maximize,
    multipath,
    planar_array,
    rates,
    regularized_zero_forcing,
    sweep,
)
from torch6dma.scenarios import Scenario

USERS = 4
POWER = from_db(-10)  # The AP sends 10 dB less than a user does in the site's link budget.
FIXED = {"tx": planar_array(2, 2)}


def strongest_users(site: Scenario, ap: int) -> Values:
    """A drop in which the AP hears too few users is left out."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* links have no path")
        data = torch6dma.as_instances(site, ap, phases="random", seed=ap)
    powers, users = data["amplitude"].square().sum(-1).topk(USERS)  # [drops, users]
    drops = (powers[:, -1] > 0).nonzero()
    return {name: each[drops, users[drops[:, 0]]] for name, each in data.items()}


def instances(site: Scenario) -> Values:
    of_aps = [strongest_users(site, ap) for ap in range(site.csi().power.shape[1])]
    return {name: torch.cat([each[name] for each in of_aps]) for name in ("direction", "gain")}


def sum_rate(x: Values, data: Values) -> Tensor:
    channel = multipath(x["tx"], data["direction"], data["gain"])
    precoder = regularized_zero_forcing(channel, regularization=USERS / POWER, power=POWER)
    return rates(channel, precoder).sum(-1)


def solve(side: float, data: Values, **options: Any) -> Solution:
    return maximize(sum_rate, {"tx": Antennas(4, size=(side, side))}, data, **options)


if __name__ == "__main__":
    etoile = instances(torch6dma.etoile())
    methods = {
        "Movable antennas": lambda side: solve(side, etoile),
        "Fixed in the corners": lambda side: solve(side, etoile, fixed={"tx": planar_array(2, 2, spacing=side)}),
        "Fixed at half a wavelength": lambda side: solve(side, etoile, fixed=FIXED),
    }
    print(sweep([1, 2, 4, 8], methods, "Side of the square (λ)", save="ray_traced"))
