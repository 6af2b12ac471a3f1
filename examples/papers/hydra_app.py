"""Your own problem as a Hydra command, with TensorBoard curves. Copy this file, and change its model.

    python hydra_app.py power_dbm=20 users=3
    python hydra_app.py --multirun side=1,2,4 method=cssca,swarm
    tensorboard --logdir outputs

Each run has its own folder. All runs share one store, so a run that is repeated costs nothing.
"""

import logging
from dataclasses import dataclass
from pathlib import Path

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from torch import Tensor

from torch6dma import InputError
from torch6dma.problems import (
    Antennas,
    Precoder,
    Solution,
    Values,
    from_dbm,
    maximize,
    multipath,
    random_paths,
    rates,
    tensorboard,
)

NOISE_W = from_dbm(-90)


@dataclass
class Config:
    """Each field is a setting of the command."""

    antennas: int = 4
    users: int = 4
    paths: int = 6
    side: float = 3.0
    power_dbm: float = 10.0
    instances: int = 20
    method: str = "cssca"
    effort: str = "default"
    seed: int = 0
    device: str = "auto"
    store: str = "outputs/store"


def channel(x: Values, data: Values) -> Tensor:
    return multipath(x["tx"], data["direction"], data["gain"])


def sum_rate(x: Values, data: Values) -> Tensor:
    return rates(channel(x, data), x["w"], NOISE_W).sum(-1)


def solve(config: Config, folder: Path) -> Solution:
    data = random_paths(config.instances, config.users, config.paths, seed=config.seed, distance_m=(40, 80))
    variables = {
        "tx": Antennas(config.antennas, size=(config.side, config.side)),
        "w": Precoder(config.antennas, config.users, from_dbm(config.power_dbm), channel=channel, noise=NOISE_W),
    }
    return maximize(
        sum_rate,
        variables,
        data,
        method=config.method,
        effort=config.effort,
        seed=config.seed,
        device=config.device,
        store=config.store,
        observer=tensorboard(folder),
    )


@hydra.main(config_name="own_problem", version_base="1.3")
def main(config: Config) -> float:
    logging.getLogger("fontTools").setLevel(logging.WARNING)  # Hydra would print each step of embedding a PDF's fonts.
    folder = Path(HydraConfig.get().runtime.output_dir)
    try:
        best = solve(config, folder)
    except InputError as error:
        raise SystemExit(f"Error: {error}") from None
    best.save(folder / "solution.npz")
    best.plot_convergence("Sum rate (bit/s/Hz)", save=folder / "convergence")
    print(f"{best}\nWrote {folder}")
    return best.value.mean().item()  # Hydra's sweepers read this.


if __name__ == "__main__":
    ConfigStore.instance().store(name="own_problem", node=Config)
    main()
