"""A whole paper on max–min fairness: three sweeps with their tables, the convergence, a layout and a gain map.

Four movable antennas serve users who are 40 to 80 m away, each over six paths. The weakest user's rate is maximised.
The fixed arrays get their optimal precoder. All goes into the folder whole_paper. After a stop, run it again, and it
goes on from what it has stored there.
"""

from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor

from torch6dma.problems import (
    Antennas,
    Math,
    Precoder,
    Solution,
    Values,
    from_dbm,
    max_min_precoder,
    maximize_min,
    multipath,
    planar_array,
    random_paths,
    rates,
    sweep,
)

FOLDER = Path("whole_paper")
INSTANCES = 30
ANTENNAS = 4
NOISE_W = from_dbm(-90)
MEASURE = "Least rate (bit/s/Hz)"
USUAL = {"power_dbm": 15, "side": 3, "users": 4}
SWEEPS = {
    "power_dbm": (Math("Transmit power $P$ (dBm)"), [0, 10, 20, 30]),
    "side": (Math(r"Side of the region $A/\lambda$"), [1, 2, 3, 4]),
    "users": (Math("Users $K$"), [2, 3, 4, 5]),
}


def paths(users: int) -> Values:
    return random_paths(INSTANCES, users, paths=6, distance_m=(40, 80))


def channel(x: Values, data: Values) -> Tensor:
    return multipath(x["tx"], data["direction"], data["gain"])


def user_rates(x: Values, data: Values) -> Tensor:
    return rates(channel(x, data), x["w"], NOISE_W)


def movable(power_dbm: float, side: float, users: int, **options: Any) -> Solution:
    variables = {
        "tx": Antennas(ANTENNAS, size=(side, side)),
        "w": Precoder(ANTENNAS, users, from_dbm(power_dbm), channel=channel, noise=NOISE_W),
    }
    return maximize_min(user_rates, variables, paths(users), store=FOLDER / "store", **options)


def fixed(power_dbm: float, side: float, users: int, sparse: bool = False) -> Tensor:
    """The sparse array has an antenna in each corner of the region."""
    rows = channel({"tx": planar_array(2, 2, spacing=side if sparse else 0.5)}, paths(users))
    return rates(rows, max_min_precoder(rows, from_dbm(power_dbm), NOISE_W), NOISE_W).amin(1)


METHODS: dict[str, Any] = {
    "Proposed": movable,
    "Particle swarm": partial(movable, method="swarm"),
    "Alternating": partial(movable, method="alternating"),
    "Sparse array": partial(fixed, sparse=True),
    "Dense array": fixed,
}


def at(method: Any, setting: str, value: float) -> Solution | Tensor:
    return method(**USUAL | {setting: value})


def main() -> None:
    for setting, (label, values) in SWEEPS.items():
        methods = {name: partial(at, method, setting) for name, method in METHODS.items()}
        print(sweep(values, methods, label, MEASURE, save=FOLDER / setting), end="\n\n")

    best = METHODS["Proposed"](**USUAL)  # These three come from the store.
    others = {name: METHODS[name](**USUAL) for name in ("Particle swarm", "Alternating")}
    best.plot_convergence(MEASURE, label="Proposed", others=others, save=FOLDER / "convergence")
    best.plot_layout(label="Proposed", others={"Dense array": planar_array(2, 2)}, save=FOLDER / "layout")
    best.plot_gain_map(channel, paths(USUAL["users"]), save=FOLDER / "gain_map")


if __name__ == "__main__":
    main()
