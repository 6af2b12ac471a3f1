"""A run, ready to compute."""

import copy
import hashlib
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch

from torch6dma.channel import StatisticalCSI
from torch6dma.design import Objective, Solver, System
from torch6dma.policy import Policy
from torch6dma.scenarios import Radio, Scenario

Config = dict[str, Any]
DTYPES = {"complex64": torch.float32, "complex128": torch.float64}
FILES = (("scenario", "aps"), ("scenario", "paths"), ("scenario", "users"), ("policy", "weights"))


@dataclass(frozen=True)
class Job:
    """Everything a run needs. ``config`` has absolute file names and the true number of drops."""

    config: Config
    scenario: Scenario
    radio: Radio
    system: System
    solver: Solver
    objective: Objective
    device: torch.device
    chunk_drops: int
    policy: Policy | None

    @property
    def drops(self) -> int:
        return self.config["drops"]

    @property
    def seed(self) -> int:
        return self.config["seed"]

    @property
    def schemes(self) -> list[str]:
        return self.config["schemes"]

    @property
    def drop_labels(self) -> tuple[str, ...]:
        return (self.scenario.drops or tuple(map(str, range(self.drops))))[: self.drops]

    @property
    def fitted_drops(self) -> int:
        """The leading drops that a shared pose is fitted to. Summaries cover the rest."""
        if not self.config["pose"]["shared"]:
            return 0
        return self.drops - min(self.drops - 1, max(1, round(self.config["pose"]["held_out"] * self.drops)))

    def chunks(self) -> list[range]:
        return [
            range(start, min(start + self.chunk_drops, self.drops)) for start in range(0, self.drops, self.chunk_drops)
        ]

    def csi(self, drops: range) -> StatisticalCSI:
        return self.scenario.csi(drops, self.radio, self.seed, device=self.device, dtype=DTYPES[self.config["dtype"]])

    def fingerprint(self) -> Config:
        """Return the settings that decide the results, with each file's content in place of its name."""
        settings = copy.deepcopy(self.config)
        del settings["overwrite"]
        for section, key in FILES:
            if settings[section].get(key):
                settings[section][key] = _digest(settings[section][key])
        return settings


@cache
def _digest(path: str) -> str:
    with open(path, "rb") as file:
        return "a file with SHA-256 " + hashlib.file_digest(file, "sha256").hexdigest()[:16]
