"""What one search does between its start and its result. The stages follow this plan, and a `Budget` adds it up."""

from dataclasses import dataclass
from typing import Literal

from torch6dma.receivers import Receiver
from torch6dma.system import System
from torch6dma.system.system import FIT_SAMPLES

from .settings import START_FIT_SAMPLES, Solver

REFIT_SAMPLES = 64  # behind the weights that keep up with the pose during a search
Finalist = Literal["start", "refitted", "result"]
"""A design that a search may end with: its start, its result with fresh closed-form weights, or its result."""


def has_weights(system: System) -> bool:
    """Say whether the system's designs hold long-timescale weights."""
    return system.link_model.uses_weights and type(system.receiver).fit is not Receiver.fit


def trains_weights(system: System) -> bool:
    """Say whether the solver follows the gradient of those weights."""
    return has_weights(system) and system.receiver.trainable


def aps_act_alone(system: System) -> bool:
    """Say whether each AP adds its own part to a user's signal, whatever the others do. Scouts take that to be so."""
    return system.receiver.distributed and not (system.overrides.mix or system.overrides.sample_rates)


def is_refit_step(solver: Solver, step: int) -> bool:
    """Say whether weights that follow no gradient are fitted again before this step of a round."""
    return step > 0 and step % solver.refit_every == 0


@dataclass(frozen=True)
class SearchPlan:
    system: System
    solver: Solver

    @property
    def plain_search(self) -> Solver | None:
        """The solver of a search from the given start alone, if one runs before the scouts."""
        return self.solver.from_one_start() if self.solver.searches_twice(aps_act_alone(self.system)) else None

    @property
    def other_starts(self) -> int:
        return self.solver.starts - 1

    @property
    def weights_go_stale(self) -> bool:
        """Whether there are weights that follow no gradient, and so fall behind a pose that moves."""
        return has_weights(self.system) and not trains_weights(self.system)

    def refits(self, steps: int) -> int:
        """Count how often such weights are fitted again in a round of so many steps."""
        return sum(is_refit_step(self.solver, step) for step in range(steps)) if self.weights_go_stale else 0

    @property
    def finalists(self) -> list[Finalist]:
        """The designs of which the best on validation fading is returned. A tie goes to the earlier one."""
        if not self.solver.safeguard:
            return ["refitted"] if self.weights_go_stale else ["result"]
        if self.weights_go_stale:
            return ["start", "refitted"]
        return ["start", "refitted", "result"] if has_weights(self.system) else ["start", "result"]

    def samples(self) -> dict[str, int]:
        """Return the fading samples that each part of the plan takes for one drop."""
        solver = self.solver
        rounds = solver.rounds()
        compared = sum(count for count, _ in rounds[:-1])  # after each round but the last
        if len(self.finalists) > 1:
            compared += len(self.finalists)
        # The scouts' samples include a fit of their pose's weights, which is counted here with the other starts'.
        scouted_starts = int(bool(solver.scouting_rounds()))
        fitted_starts = self.other_starts + scouted_starts if has_weights(self.system) else 0
        plain = self.plain_search
        return {
            "plain search": 0 if plain is None else sum(SearchPlan(self.system, plain).samples().values()),
            "scouts": solver.scouting_samples - scouted_starts * START_FIT_SAMPLES,
            "weights of the starts": fitted_starts * START_FIT_SAMPLES,
            "steps": sum(count * steps for count, steps in rounds) * solver.samples,
            "refits": sum(count * self.refits(steps) for count, steps in rounds) * REFIT_SAMPLES,
            "final weights": self.finalists.count("refitted") * FIT_SAMPLES,
            "comparisons": compared * solver.validation_samples,
        }
