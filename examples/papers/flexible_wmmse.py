"""Movable antennas at both ends of a multi-user downlink, after S. Yang et al. (arXiv 2503.17718).

16 antennas in a square of 5.5λ send four streams to each of four users, who have four antennas in a square of 2.5λ.
The instances are random draws, on which the authors' code was run. It chooses from a λ/2 grid, and here the antennas
move freely.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.problems import Antennas, Precoder, Solution, Values, VariableKind, maximize, mimo_rates, steering, sweep

DATA = dict(np.load(Path(__file__).parent / "data/flexible_wmmse.npz"))
TX_SIDE, RX_SIDE = 5.5, 2.5


def corner_grid(count: int, side: float) -> Tensor:
    return torch.cartesian_prod(torch.arange(count), torch.arange(count)) / 2 - side / 2


def variables(snr_db: float, follows: bool = False) -> dict[str, VariableKind]:
    """A precoder that ``follows`` the channel gains 2% at 5 dB, and takes twice the time."""
    return {
        "tx": Antennas(16, size=(TX_SIDE, TX_SIDE)),
        "rx": Antennas(4, size=(RX_SIDE, RX_SIDE), arrays=4),
        "w": Precoder(16, 16, power=10 ** (snr_db / 10), channel=receive_antennas if follows else None),
    }


def channels(x: Values, data: Values) -> Tensor:
    """Return each user's matrix, ``[rows, users, receive antennas, transmit antennas]``."""
    # The paper measures positions from a corner.
    transmit = steering(x["tx"][:, None] + TX_SIDE / 2, data["tx_direction"])  # [rows, users, antennas, paths]
    receive = steering(x["rx"] + RX_SIDE / 2, data["rx_direction"])
    return (receive * data["gain"][:, :, None]) @ transmit.mH


def receive_antennas(x: Values, data: Values) -> Tensor:
    """To the precoder, each receive antenna is a user. It expects h_kᴴ·w, where the matrices give H·W."""
    return channels(x, data).flatten(1, 2).conj()


def sum_rate(x: Values, data: Values) -> Tensor:
    return mimo_rates(channels(x, data), x["w"]).sum(-1)


def solve(snr_db: float, data: Values = DATA, follows: bool = False, **options: Any) -> Solution:
    return maximize(sum_rate, variables(snr_db, follows), data, **options)


FIXED = {"tx": corner_grid(4, TX_SIDE), "rx": corner_grid(2, RX_SIDE).expand(4, 4, 2)}

if __name__ == "__main__":
    methods = {"Both ends move": solve, "Fixed antennas": lambda snr_db: solve(snr_db, fixed=FIXED)}
    published = {"Code of Yang et al., rerun": [math.nan, DATA["rate_fwmmse"].mean(), math.nan]}
    print(sweep([0, 5, 10], methods, "Power over noise (dB)", published=published, save="flexible_wmmse"))
