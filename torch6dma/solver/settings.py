"""A solver's settings, and the optimizer that they describe."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch.optim import Optimizer

from torch6dma.channel import Uncertainty
from torch6dma.channel.fading import MAX_SAMPLES
from torch6dma.channel.radio import DOWNLINK
from torch6dma.errors import InputError, check_choice, check_count
from torch6dma.optim import CSSCA, ConstrainedCSSCA
from torch6dma.optim.base import project_
from torch6dma.settings import Auto, Settings, assign, setting, values_of
from torch6dma.settings.needs import COMPARING, EACH_DROP, MOVING, REFITTED, SCOUTING, TRAINED, TURNING, UNCERTAIN

from .objective import Objective

START_FIT_SAMPLES = 128
SCOUTING_SHARE = 30  # The scouts' first steps are this many times fewer than the search's.
SCOUT_SAMPLES = 16  # that first score a scout, for each `USUAL_VALIDATION` of ``solver.validation_samples``
USUAL_VALIDATION = 192
FIRST_CUT = 12  # One scout in this many takes steps.
FIRST_MORE_SAMPLES = 4  # Those are close to each other, and are scored on this many times the samples.
LATER_CUT = 4  # One in this many goes on to each further round, which is twice as long.
OURS = "solver.optimizer=cssca"
UNSUITABLE = {
    "LBFGS": "it takes one parameter group, and its line search would couple the drops",
    "Muon": "it takes matrices only",
    "SparseAdam": "it takes sparse gradients only",
}


class Steps(Auto):
    auto = 300


@dataclass(frozen=True)
class Solver(Settings):
    """Stochastic gradient search over a design. The defaults are the adaptive solver.

    Examples:
        >>> torch6dma.Solver.preset("paper", iterations=200).samples
        1
    """

    section = "solver"
    iterations: int = setting(
        Steps.auto, "Steps of the start that wins; auto is 300, or robust_iterations under robust.*", 0
    )
    samples: int = setting(16, "Fading samples a step", 1, 1e8)
    antithetic: bool = setting(True, "Draw those samples in pairs that cancel much of the noise")
    optimizer: str | type = setting(
        "cssca", "cssca, or a class in torch.optim, whose steps are projected onto the bounds; in Python, any class"
    )
    options: Mapping[str, Any] = setting({}, "Further arguments of the optimizer, as in +solver.options.momentum=0.9")
    adaptive: bool = setting(True, "Divide each coordinate's step by its running RMS gradient", needs=OURS)
    rho: float | Sequence[float] | Callable[[int], float] = setting(
        0.2, "ρ, each new gradient's share of the average: a constant, or [a,p] for (a/(a+step))^p", needs=OURS
    )
    position_step: float = setting(0.2, "The step size for positions, in wavelengths", 0, 1e6, needs=MOVING)
    orientation_step: float = setting(0.06, "The step size for orientations, in radians", 0, 1e6, needs=TURNING)
    weight_step: float = setting(0.15, "The step size for the receiver's weights", 0, 1e6, needs=TRAINED)
    power_step: float = setting(1.0, "The step size for powers, in dB", 0, 1e6, needs="power.control")
    cosine: bool = setting(True, "Decay the step to zero along a half cosine")
    relative_weights: bool = setting(True, "Scale each weight's step by its size at the start", needs=TRAINED)
    starts: int = setting(
        1, "Searches from different poses. The worse half stop after each round, until one is left", 1, 1024
    )
    safeguard: bool = setting(
        True, "Return the start, or closed-form weights, if they beat the result", needs=EACH_DROP
    )
    validation_samples: int = setting(192, "Fading samples for each comparison of designs", 1, 1e8, needs=COMPARING)
    refit_every: int = setting(20, "Steps between refits of weights that are not trained", 1, 1e8, needs=REFITTED)
    diagonal: bool | None = setting(
        None, "Under perfect CSI, tune only the diagonal of c; null follows relative_weights", needs=TRAINED
    )
    constraints: str = setting(
        "multipliers",
        "How a minimum rate is kept: by favouring users who fall short, or by the much slower ConstrainedCSSCA",
        choices=("multipliers", "surrogates"),
        needs="objective.min_rate",
    )
    retries: int = setting(
        4,
        "Searches from other starts for a drop that misses the minimum rate",
        0,
        1024,
        needs=("objective.min_rate", "solver.safeguard"),
    )
    robust_iterations: int = setting(
        2400, "What iterations=auto means under robust.*, where each step sees one draw", 0, needs=UNCERTAIN
    )
    moments: str = setting(
        "batch",
        "The means behind a downlink step: those of its own samples, or running means over past steps",
        choices=("batch", "tracked"),
        needs=DOWNLINK,
    )
    scouts: int = setting(
        192, "Poses among which each AP finds its own start; 0 searches from the given start", 0, 4096, needs=SCOUTING
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.optimizer is CSSCA:
            assign(self, optimizer="cssca")
        elif isinstance(self.optimizer, type) and getattr(torch.optim, self.optimizer.__name__, None) is self.optimizer:
            assign(self, optimizer=self.optimizer.__name__)
        check_count("solver.iterations × solver.samples", self.iterations * self.samples, 0, MAX_SAMPLES // 2)
        if isinstance(self.optimizer, type):
            if not issubclass(self.optimizer, Optimizer):
                raise InputError(f"solver.optimizer is {self.optimizer.__name__}, expected a torch.optim.Optimizer.")
            return
        if self.optimizer in UNSUITABLE:
            raise InputError(f"solver.optimizer={self.optimizer} is not supported: {UNSUITABLE[self.optimizer]}.")
        check_choice("solver.optimizer", self.optimizer, ["cssca", *_torch_optimizers()])

    @classmethod
    def preset(cls, name: str, **changes: Any) -> "Solver":
        """Return ``adaptive``, ``paper``, ``thorough`` or ``adam``, with any settings changed."""
        check_choice("solver", name, PRESETS)
        return replace(cls(), **{**PRESETS[name].changes, **changes})

    def under(self, uncertainty: Uncertainty) -> "Solver":
        """Return this solver with the number of steps that it takes under an uncertainty."""
        longer = uncertainty and self.iterations is Steps.auto
        return replace(self, iterations=self.robust_iterations) if longer else self

    def from_one_start(self) -> "Solver":
        """Return the solver that searches from the given start alone."""
        return replace(self, starts=1, scouts=0)

    def departures(self) -> list[str]:
        """Return the keys of the settings in which it differs from the nearest preset."""
        mine = values_of(self)
        presets = (values_of(self.preset(name)) for name in PRESETS)
        return min(([key for key in mine if mine[key] != preset[key]] for preset in presets), key=len)

    def uses_surrogates(self, objective: Objective) -> bool:
        """Say whether `ConstrainedCSSCA` takes the steps. Only it has the option ``curvature``."""
        return objective.has_min_rate and (self.constraints == "surrogates" or "curvature" in self.options)

    def rounds(self) -> list[tuple[int, int]]:
        """Return the candidates and the steps of each round of successive halving."""
        counts = [self.starts]
        while counts[-1] > 1:
            counts.append((counts[-1] + 1) // 2)
        # Each round is twice as long as the one before, and together they have all iterations.
        ends = [round(self.iterations * (2**i - 1) / (2 ** len(counts) - 1)) for i in range(len(counts) + 1)]
        return [(count, ends[i + 1] - ends[i]) for i, count in enumerate(counts)]

    def scouting_rounds(self) -> list[tuple[int, int, int]]:
        """Return for each round of scouting the candidates, the steps of each, and the samples that then score it.

        The first round takes no step. A search of under `SCOUTING_SHARE` steps has no rounds.
        """
        steps = self.iterations // SCOUTING_SHARE
        if not (self.scouts and steps):
            return []
        samples = SCOUT_SAMPLES * max(1, round(self.validation_samples / USUAL_VALIDATION))
        rounds = [(self.scouts, 0, samples)]
        count = math.ceil(self.scouts / FIRST_CUT)
        samples *= FIRST_MORE_SAMPLES
        rounds.append((count, steps, samples))
        while count > LATER_CUT:
            count = math.ceil(count / LATER_CUT)
            steps *= 2
            samples *= 2
            rounds.append((count, steps, samples))
        return rounds

    def searches_twice(self, distributed: bool) -> bool:
        """Say whether the given start gets a search of its own. Scouts may misjudge APs that work together."""
        return bool(self.scouting_rounds()) and self.safeguard and not distributed

    @property
    def scouting_samples(self) -> int:
        """The fading samples of all scouting. The given start is scored again in the last round."""
        rounds = self.scouting_rounds()
        spent = sum(count * (steps * self.samples + samples) for count, steps, samples in rounds)
        return spent + (rounds[-1][2] + START_FIT_SAMPLES if rounds else 0)

    @property
    def total_steps(self) -> int:
        """The steps of all starts and scouts together."""
        return sum(count * length for count, length, *_ in (*self.rounds(), *self.scouting_rounds()))

    @property
    def spent_steps(self) -> int:
        """The same, with the samples that score the scouts counted as steps."""
        return sum(count * length for count, length in self.rounds()) + self.scouting_samples // self.samples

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
            options.update({"distributed": False} if constrained else {})  # Each process has drops of its own.
            if self.cosine:
                options.setdefault("gamma", lambda step: self.decay(step, steps))
        elif constrained:
            raise InputError(
                f"solver.constraints=surrogates needs solver.optimizer=cssca, and {self.optimizer} has no constraints."
            )
        else:
            kind = self.optimizer if isinstance(self.optimizer, type) else getattr(torch.optim, self.optimizer)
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


class Preset(NamedTuple):
    help: str
    changes: dict[str, Any]


_PLAIN = {"antithetic": False, "relative_weights": False, "safeguard": False, "weight_step": 0.03, "scouts": 0}
_ALGORITHM_1 = {"adaptive": False, "rho": [1.0, 0.9], "position_step": 0.1, "orientation_step": 0.03, "cosine": False}
_ADAM = {"optimizer": "Adam", "options": {"betas": [0.9, 0.99]}, "orientation_step": 0.05}
PRESETS = {
    "adaptive": Preset("CSSCA with minibatches and a step for each coordinate, from each AP's best start", {}),
    "thorough": Preset(
        "The same with more scouts and steps", {"iterations": 700, "scouts": 768, "validation_samples": 384}
    ),
    "paper": Preset(
        "The paper's Algorithm 1, with our step sizes, since the paper gives none",
        {**_PLAIN, **_ALGORITHM_1, "iterations": 100, "samples": 1},
    ),
    "adam": Preset("Projected Adam, for comparison", {**_PLAIN, **_ADAM, "iterations": 1000, "samples": 32}),
}


def as_solver(solver: Solver | str | None) -> Solver:
    return solver if isinstance(solver, Solver) else Solver.preset("adaptive" if solver is None else solver)
