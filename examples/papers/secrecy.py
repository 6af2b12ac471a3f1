"""The secrecy rate against colluding eavesdroppers, after Z. Cheng et al. (arXiv 2601.05686).

Six antennas in a square of 3λ serve six users, and six eavesdroppers listen. The published code solved one instance
of the two, so the figure shows that one.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.problems import (
    Antennas,
    Precoder,
    Solution,
    Values,
    VariableKind,
    maximize,
    secrecy_rates,
    steering,
    sweep,
)

DATA = dict(np.load(Path(__file__).parent / "data/secrecy.npz"))
FIXED = {"tx": torch.cartesian_prod(torch.tensor([-0.5, 0.0, 0.5]), torch.tensor([-0.25, 0.25]))}


def secrecy_nats(x: Values, data: Values) -> Tensor:
    users, eavesdroppers = (
        (steering(x["tx"][:, None], -data[f"direction_{who}"]) * data[f"gain_{who}"][:, :, None]).sum(-1)
        for who in ("user", "eavesdropper")
    )
    # Without the max(0, ·) every user has a gradient. One who cannot gain then gets no power, and ends at 0 too.
    return secrecy_rates(users, eavesdroppers, x["w"], clip=False).sum(-1) * math.log(2)


def variables(power: float) -> dict[str, VariableKind]:
    return {"tx": Antennas(6, size=(3, 3)), "w": Precoder(6, 6, power)}


def solve(power: float, data: Values = DATA, **options: Any) -> Solution:
    return maximize(secrecy_nats, variables(power), data, **options)


if __name__ == "__main__":
    second = {name: values[1:] for name, values in DATA.items()}
    methods = {
        "Movable antennas": lambda power: solve(power, second),
        "Fixed antennas": lambda power: solve(power, second, fixed=FIXED),
    }
    published = {"Code of Cheng et al., rerun": [math.nan, math.nan, DATA["rate_movable"][1], math.nan]}
    measure = "Secrecy rate (nat/s/Hz)"
    print(sweep([2, 5, 10, 20], methods, "Power over noise", measure, published=published, save="secrecy"))
