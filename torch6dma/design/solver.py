"""A solver's settings, and the optimizer that they describe."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch.optim import Optimizer

from torch6dma.channel.fading import MAX_SAMPLES
from torch6dma.errors import InputError, check_choice, check_count, check_number
from torch6dma.optim import CSSCA, ConstrainedCSSCA
from torch6dma.optim.base import project_

UNSUITABLE = {
    "LBFGS": "it takes one parameter group, and its line search would couple the drops",
    "Muon": "it takes matrices only",
    "SparseAdam": "it takes sparse gradients only",
}


@dataclass(frozen=True)
class Solver:
    """Stochastic gradient search over a design. The defaults are the adaptive solver.

    Attributes:
        iterations: Steps taken. With several starts, those taken by the start that wins.
        samples: Fading samples a step.
        antithetic: Draw them in pairs whose cross terms cancel; see `Fading`.
        optimizer: ``cssca``, or the name of a class in ``torch.optim``, whose steps are projected onto the bounds.
        options: Further arguments of the optimizer.
        adaptive, rho: CSSCA's arguments of those names.
        position_step, orientation_step, weight_step, power_step: ``lr`` for t, r, the weights, and power in dB.
        cosine: Decay the step to zero along a half cosine: CSSCA's γ, or any other optimizer's ``lr``.
        relative_weights: Scale each weight's step by its size at the start. At high SNR sizes span decades.
        starts: Candidates for each drop. Half are dropped after each round, and the rounds double in length.
        safeguard: Return the best of the result, the result with refitted weights, and the start.
        validation_samples: Fading samples for each comparison of designs.
        refit_every: Steps between closed-form refits, for receivers whose weights are not trained.
    """

    iterations: int = 300
    samples: int = 16
    antithetic: bool = True
    optimizer: str = "cssca"
    options: Mapping[str, Any] = field(default_factory=dict)
    adaptive: bool = True
    rho: float | Sequence[float] = 0.2
    position_step: float = 0.2
    orientation_step: float = 0.06
    weight_step: float = 0.15
    power_step: float = 1.0
    cosine: bool = True
    relative_weights: bool = True
    starts: int = 1
    safeguard: bool = True
    validation_samples: int = 192
    refit_every: int = 20

    def __post_init__(self) -> None:
        check_count("solver.iterations", self.iterations, 0)
        check_count("solver.starts", self.starts, 1, 1024)
        for name in ("samples", "validation_samples", "refit_every"):
            check_count(f"solver.{name}", getattr(self, name), 1, 1e8)
        check_count("solver.iterations × solver.samples", self.iterations * self.samples, 0, MAX_SAMPLES // 2)
        for name in ("position", "orientation", "weight", "power"):
            check_number(f"solver.{name}_step", getattr(self, f"{name}_step"), 0, 1e6)
        if self.optimizer in UNSUITABLE:
            raise InputError(f"solver.optimizer={self.optimizer} is not supported: {UNSUITABLE[self.optimizer]}.")
        check_choice("solver.optimizer", self.optimizer, ["cssca", *_torch_optimizers()])

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Solver":
        """Return ``adaptive``, ``paper``, ``thorough`` or ``adam``, with any settings changed."""
        check_choice("solver", name, PRESETS)
        return replace(cls(), **{**PRESETS[name], **changes})

    def rounds(self) -> list[tuple[int, int]]:
        """Return the candidates and the steps of each round of successive halving."""
        counts = [self.starts]
        while counts[-1] > 1:
            counts.append((counts[-1] + 1) // 2)
        ends = [round(self.iterations * (2**i - 1) / (2 ** len(counts) - 1)) for i in range(len(counts) + 1)]
        return [(count, ends[i + 1] - ends[i]) for i, count in enumerate(counts)]

    def decay(self, step: int, steps: int) -> float:
        return math.cos(math.pi / 2 * step / max(steps, 1)) ** 2 if self.cosine else 1.0

    def build(self, groups: list[dict[str, Any]], steps: int, constrained: bool = False) -> Optimizer:
        """Return an optimizer that minimises, for groups with ``params``, ``lr`` and ``bounds``."""
        options = dict(self.options)
        kind: type[Optimizer]
        if self.optimizer == "cssca":
            kind = ConstrainedCSSCA if constrained else CSSCA
            # The finiteness check would wait for the device.
            options = {"adaptive": self.adaptive, "rho": self.rho, "check_finite": False, **options}
            if self.cosine:
                options.setdefault("gamma", lambda step: self.decay(step, steps))
        elif constrained:
            raise InputError(
                f"objective.min_rate needs solver.optimizer=cssca, and {self.optimizer} has no constraints."
            )
        else:
            kind = getattr(torch.optim, self.optimizer)
        try:
            if "maximize" in options:
                raise ValueError("the solver sets the direction itself, so leave maximize out")
            return kind(groups, **options)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"solver.optimizer={self.optimizer} with solver.options={dict(self.options)}: {error}"
            ) from None

    def advance(self, optimizer: Optimizer, closure: Callable[[], Any], step: int, steps: int) -> None:
        """Take one step. An optimizer from ``torch.optim`` gets the decay through ``lr``, and a projection after it."""
        if self.optimizer == "cssca":
            optimizer.step(closure)
            return
        for group in optimizer.param_groups:
            group["lr"] = group.setdefault("initial_lr", group["lr"]) * self.decay(step, steps)
        optimizer.step(closure)
        with torch.no_grad():
            for group in optimizer.param_groups:
                project_(group["params"][0], group["bounds"] or (None, None))


def _torch_optimizers() -> list[str]:
    classes = {name: value for name, value in vars(torch.optim).items() if isinstance(value, type)}
    return [
        name
        for name, value in classes.items()
        if issubclass(value, Optimizer) and name not in ("Optimizer", *UNSUITABLE)
    ]


_PLAIN = {"antithetic": False, "relative_weights": False, "safeguard": False, "weight_step": 0.03}
PRESETS: dict[str, dict[str, Any]] = {
    "adaptive": {},
    "thorough": {"iterations": 2400, "starts": 8, "validation_samples": 512},
    "paper": {
        **_PLAIN,
        "iterations": 100,
        "samples": 1,
        "adaptive": False,
        "rho": [1.0, 0.9],
        "position_step": 0.1,
        "orientation_step": 0.03,
        "cosine": False,
    },
    "adam": {
        **_PLAIN,
        "iterations": 1000,
        "samples": 32,
        "optimizer": "Adam",
        "options": {"betas": [0.9, 0.99]},
        "orientation_step": 0.05,
    },
}
