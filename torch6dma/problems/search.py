"""What every method shares: the scales that take the units out, the ranking of candidates, and the best so far."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.numerics.arrays import like_precision, where
from torch6dma.optim.base import as_real

from .chance import Batches, Random
from .problem import Outcome, Problem, Values, logarithmic

PROBES, SHORT = 24, 0.02  # random steps that measure the scales, and the length of half of them
RAISE = 0.5  # what a round without steps adds to the multiplier of a violated constraint, in the same unit
PENALTY = 2.0  # on a violation, in the objective's scale for each of the constraint's, beside twice its multiplier


class Population(NamedTuple):
    """Candidates, as many for each instance. ``multipliers`` ``[rows, C]`` are in the user's units."""

    x: Values
    outcome: Outcome
    multipliers: Tensor

    def take(self, rows: Tensor) -> "Population":
        return Population(
            {name: each[rows] for name, each in self.x.items()}, self.outcome.take(rows), self.multipliers[rows]
        )


def chosen(mask: Tensor, first: Population, second: Population) -> Population:
    """Return the rows of ``first`` where the mask is true, and those of ``second`` elsewhere."""
    x = {name: where(mask, each, second.x[name]) for name, each in first.x.items()}
    outcome = Outcome(*(where(mask, a, b) for a, b in zip(first.outcome, second.outcome, strict=True)))
    return Population(x, outcome, where(mask, first.multipliers, second.multipliers))


class Search:
    """The state of a search on one chunk of instances.

    Attributes:
        scales: For each instance, how much a step changes the objective and each constraint. Dividing by them makes
            all that follows independent of units.
        best: For each instance the best allowed candidate so far. A feasible one beats any other.
        spent: The evaluations of one instance so far.
        report: Called whenever the curve gets a point.
    """

    def __init__(self, problem: Problem, report: Callable[["Search"], None]) -> None:
        self.problem, self.report, self.spent, self.steps_taken = problem, report, 0, 0
        self.generator = torch.Generator().manual_seed(problem.seed)
        ones = problem.like.new_ones(problem.instances, 1 + problem.constraint_count, dtype=torch.float64)
        self.scales = Outcome(ones[:, 0], ones[:, 1:])
        self.best: Population | None = None

    def size(self, values: Tensor) -> int:
        """Return how many rows each instance has."""
        return len(values) // self.problem.instances

    def random(self, starts: int) -> Random:
        return Random(self.generator, starts, self.problem.instances, self.problem.like.device)

    def rows(self, places: Tensor, size: int) -> Tensor:
        """Turn places among each instance's ``size`` rows, ``[instances, n]`` or ``[n]``, into row numbers."""
        firsts = size * torch.arange(self.problem.instances, device=self.problem.like.device)
        return (firsts[:, None] + places.to(firsts.device)).flatten()

    def scales_for(self, values: Tensor) -> Outcome:
        return Outcome(*(each.repeat_interleave(self.size(values), 0) for each in self.scales))

    def allowed(self, x: Values) -> Values:
        """Return the nearest allowed values, in the problem's precision."""
        like, kinds = self.problem.like, self.problem.kinds
        return {
            name: kinds[name].project(like_precision(each, like) if is_continuous(each) else each)
            for name, each in x.items()
        }

    def draw(self, starts: int) -> Values:
        """Return random starts, the same for every instance."""
        random, places = Random(self.generator, starts, 1, self.problem.like.device), torch.arange(starts)
        x = self.allowed({name: kind.draw(random) for name, kind in self.problem.kinds.items()})
        return {name: each[self.rows(places, 0)] for name, each in x.items()}

    def evaluate(self, x: Values, batches: Batches) -> Outcome:
        outcome = self.problem.evaluate(x, batches)
        self.spent += self.size(outcome.value) * batches.number
        return outcome

    def measure(self, x: Values, multipliers: Tensor | None = None) -> Population:
        """Evaluate allowed values on the fading that ranks them, and remember the best."""
        outcome = self.evaluate(x, self.problem.ranking)
        found = Population(x, outcome, torch.zeros_like(outcome.constraints) if multipliers is None else multipliers)
        self.remember(found)
        return found

    def begin(self, starts: Values) -> Population:
        """Measure the starts and the scales."""
        outcome = self.evaluate(starts, self.problem.ranking)
        if self.problem.constraint_count:
            seen = outcome.constraints.unflatten(0, (self.problem.instances, -1))
            worst = seen.nan_to_num(0.0, 0.0, 0.0).amax(1).maximum(0.1 * _typical(seen, 1.0))
            self.problem = replace(self.problem, worst=worst)
            outcome = Outcome(outcome.value, logarithmic(seen, worst[:, None]).flatten(0, 1))
        found = Population(starts, outcome, torch.zeros_like(outcome.constraints))
        # There are no scales yet, and a ranking without them would depend on the units.
        self.rescale(found, by=outcome._replace(constraints=found.multipliers))
        self.remember(found)
        self.report(self)
        return found

    def joined(self, first: Population, second: Population) -> Population:
        """Return each instance's candidates of both."""

        def both(a: Tensor, b: Tensor) -> Tensor:
            return torch.cat([each.unflatten(0, (self.problem.instances, -1)) for each in (a, b)], 1).flatten(0, 1)

        x = {name: both(each, second.x[name]) for name, each in first.x.items()}
        return Population(
            x, Outcome(*map(both, first.outcome, second.outcome)), both(first.multipliers, second.multipliers)
        )

    def raised_multipliers(self, found: Population) -> Tensor:
        """Return multipliers that are higher where a constraint is violated, for a search that takes no steps."""
        scales = self.scales_for(found.multipliers)
        return found.multipliers + (found.outcome.constraints > 0) * RAISE * scales.value[:, None] / scales.constraints

    def remember(self, found: Population) -> None:
        """Let each instance's best candidate replace ``best`` if it is better."""
        if (size := self.size(found.outcome.value)) > 1:
            excess, value = (each.view(-1, size) for each in self._standing(found.outcome))
            place = torch.where(excess == excess.amin(1, keepdim=True), value, -torch.inf).argmax(1, keepdim=True)
            found = found.take(self.rows(place, size))
        if self.best is not None:
            (excess, value), (old_excess, old_value) = self._standing(found.outcome), self._standing(self.best.outcome)
            found = chosen((excess < old_excess) | ((excess == old_excess) & (value > old_value)), found, self.best)
        self.best = found

    def _standing(self, outcome: Outcome) -> tuple[Tensor, Tensor]:
        """Return the summed violation, which counts first, and the objective."""
        excess = (outcome.constraints.clamp_min(0) / self.scales_for(outcome.value).constraints).sum(1)
        failed = outcome.value.isnan()
        return excess.masked_fill(failed, torch.inf), outcome.value.masked_fill(failed, -torch.inf)

    def score(self, outcome: Outcome, multipliers: Tensor) -> Tensor:
        """Return the objective less a penalty on violations. A row that failed has −∞."""
        scales = self.scales_for(outcome.value)
        violations = outcome.constraints.clamp_min(0)
        steps = violations / scales.constraints
        penalty = scales.value * (PENALTY * steps + steps.square()).sum(1) + 2 * (multipliers * violations).sum(1)
        return (outcome.value - penalty).nan_to_num(-torch.inf, neginf=-torch.inf)

    def leaders(self, found: Population, places: Tensor, by: Outcome | None = None) -> Population:
        """Return for each instance the candidates with these places in its ranking. The best has the place 0."""
        scores = self.score(by or found.outcome, found.multipliers).view(self.problem.instances, -1)
        order, places = scores.argsort(dim=1, descending=True, stable=True), places.to(scores.device)
        sound = scores.isfinite().sum(1, keepdim=True).clamp_min(1)  # Those that failed give way to copies of others.
        return found.take(self.rows(order.gather(1, places % sound), scores.shape[1]))

    def rescale(self, found: Population, by: Outcome | None = None) -> None:
        """Measure the scales near the best candidates, by a random step from each.

        Constraints are measured with a short step, because one that levels off, as an SINR does at 0, would otherwise
        seem cheap to give up.
        """
        base, random, draws = self.leaders(found, torch.arange(PROBES) // 8, by), self.random(PROBES), self.draw(PROBES)
        lengths, probes = random.for_each(torch.tensor([1.0, SHORT] * (PROBES // 2), dtype=torch.float64)), {}
        for name, x in base.x.items():
            # A long step goes towards another allowed value. A random one could leave the set, and be projected back.
            kind, shape = self.problem.kinds[name], x.shape[1:]
            noise = (
                torch.complex(random.normal(*shape), random.normal(*shape)) if x.is_complex() else random.normal(*shape)
            )
            way = where(lengths == 1, (draws[name] - x) / kind.step(x), noise).reshape(len(x), -1)
            way = way * lengths[:, None] * (as_real(way).square().flatten(1).mean(1, keepdim=True) + 1e-30).rsqrt()
            probes[name] = kind.project_simply(x + kind.step(x) * way.view(x.shape)).to(x.dtype)
        before, after = (
            torch.column_stack(each) for each in (base.outcome, self.evaluate(probes, self.problem.ranking))
        )
        slopes = ((after - before) / lengths[:, None]).view(self.problem.instances, PROBES // 2, 2, -1)
        long = _typical(slopes[:, :, 0], _typical(before.view(self.problem.instances, PROBES, -1), 1.0))
        self.scales = Outcome(long[:, 0], _typical(slopes[:, :, 1], long).clamp(long * SHORT, long / SHORT)[:, 1:])


def _typical(values: Tensor, otherwise: Tensor | float) -> Tensor:
    """Return the median size along axis 1 of the values that are finite and not 0, or ``otherwise`` if none is."""
    sizes = torch.where((values != 0) & values.isfinite(), values.abs(), torch.nan)
    middle = sizes.sort(1).values.gather(1, sizes.isfinite().sum(1, keepdim=True) // 2)[:, 0]  # NaN is sorted last.
    return torch.where(middle.isnan(), otherwise, middle)


def is_continuous(value: Tensor) -> bool:
    return value.is_floating_point() or value.is_complex()
