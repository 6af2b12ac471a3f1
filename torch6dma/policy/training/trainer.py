"""Training a policy: its optimizer, validation and checkpoints."""

import math
import warnings
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from torch6dma.channel import StatisticalCSI
from torch6dma.errors import InputError
from torch6dma.files import PathLike
from torch6dma.hardware import Panel
from torch6dma.policy.weights import new_policy, read_policy, save_policy
from torch6dma.scenarios import Ring
from torch6dma.system import System, evaluate

from .curriculum import training_batch
from .losses import LOSSES
from .settings import Training

# Seeds far above those that people type, so that a user's test drops were never trained or validated on.
TRAINING_SEEDS = 2**62
VALIDATION_SEEDS = 2**62 + 2**61
WARM_UP = 0.02
MAX_GRADIENT_NORM = 0.1


class Trainer:
    """The network and its optimizer. Step i depends on the settings and i alone, so a checkpoint resumes exactly."""

    def __init__(self, settings: Training, device: torch.device | str = "cpu", backend: str = "auto") -> None:
        self.settings = settings
        self.device = device
        self.backend = backend
        self.taken = 0
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(settings.seed)
            self.policy = new_policy(settings.architecture).to(device)
        self.optimizer = torch.optim.Adam(self.policy.parameters(), betas=(0.9, 0.99), foreach=True)

    def step(self) -> dict[str, Tensor]:
        """Take one step and return its mean sum rate and gradient norm."""
        settings = self.settings
        seed = TRAINING_SEEDS + self.settings.seed
        loss, rate = LOSSES[settings.architecture.kind](self.policy, settings, seed, self.taken, self.backend)
        self.optimizer.zero_grad()
        loss.backward()
        norm = torch.nn.utils.clip_grad_norm_(self.policy.parameters(), MAX_GRADIENT_NORM)
        progress = (self.taken + 0.5) / settings.steps
        self.optimizer.param_groups[0]["lr"] = settings.lr * min(
            progress / WARM_UP, math.cos(math.pi / 2 * progress) ** 2
        )
        for param in self.policy.parameters():  # A batch that overflows counts as no gradient.
            if param.grad is not None:
                param.grad.nan_to_num_(0.0, 0.0, 0.0)
        self.optimizer.step()
        self.taken += 1
        return {"sum_rate": rate.detach().mean(), "gradient_norm": norm}

    def validate(self) -> dict[str, float]:
        """Return the mean gain over fixed antennas in bit/s/Hz on fixed drops that training never sees."""
        settings = self.settings
        seed = VALIDATION_SEEDS + self.settings.seed
        rings = {name: Ring(name).csi(settings.validation_drops, seed=seed) for name in ("uniform", "dense")}
        gains = {name: self._gain(csi, settings.panel, seed) for name, csi in rings.items()}
        mixed = [
            self._gain(*training_batch(seed, i, 8, settings.panel), seed)
            for i in range(-(-settings.validation_drops // 4))
        ]
        return {**gains, "mixed": sum(mixed) / len(mixed)}

    def _gain(self, csi: StatisticalCSI, panel: Panel, seed: int) -> float:
        csi = csi.to(self.device)
        system = System(panel, backend=self.backend)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Random networks may lie outside the range, or hear no one.
            designs = self.policy.design(csi, system), None
            learned, fixed = (evaluate(csi, design, system, seed=seed, samples=256) for design in designs)
        return (learned.sum_rate - fixed.sum_rate).mean().item()

    def record(self) -> dict[str, Any]:
        return {**asdict(self.settings), "steps_taken": self.taken}

    def save_checkpoint(self, path: PathLike) -> None:
        state = self.optimizer.state_dict()["state"]
        flat = {f"{index}.{name}": value for index, entry in state.items() for name, value in entry.items()}
        save_policy(path, self.policy, self.record(), flat)

    def load_checkpoint(self, path: PathLike) -> None:
        policy, record, flat = read_policy(path)
        if not flat or policy.architecture != self.settings.architecture:
            raise InputError(f"{path} is not a checkpoint of this network. Delete it to train from the start.")
        state: dict[int, dict[str, Tensor]] = {}
        for key, value in flat.items():
            index, name = key.split(".")
            state.setdefault(int(index), {})[name] = value
        self.policy.load_state_dict(policy.state_dict())
        self.optimizer.load_state_dict({**self.optimizer.state_dict(), "state": state})
        self.taken = record["steps_taken"]
