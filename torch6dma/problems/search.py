"""What every method shares: the scales that take the units out, the ranking of candidates, and the best so far."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.numerics.arrays import where
from torch6dma.optim.base import real_pairs

from .chance import Batches, Random
from .kinds import Level
from .problem import Outcome, UserProblem, Values, in_precision, logarithmic, take_rows

PROBES = 24  # random steps that measure the scales
PROBED = 3  # the best candidates, which share those steps
SHORT = 0.02  # the length of half of the steps
NO_ROOM = 1e-4  # A long step whose slope is under this share of a short one's found nowhere else to go.
RAISE = 0.5  # what a round without steps adds to the multiplier of a violated constraint, in the same unit
PENALTY = 2.0  # on a violation, in the objective's scale for each of the constraint's, beside twice its multiplier
# ln of the factors that each start tries on a level, down to 156 dB under its limit
LEVELS = (0, -1, -2, -3, -4.5, -6, -7.5, -9, -11, -13, -15.5, -18, -21, -25, -30, -36)


class Scales(NamedTuple):
    """How much a step changes the objective, ``[rows]``, and each constraint, ``[rows, C]``."""

    value: Tensor
    constraints: Tensor

    def take(self, rows: Tensor | slice) -> "Scales":
        return Scales(self.value[rows], self.constraints[rows])

    @property
    def exchange(self) -> Tensor:
        """``[rows, C]``: what a multiplier of 1 between the scaled functions is between the functions themselves."""
        return self.value[:, None] / self.constraints


class Population(NamedTuple):
    """Candidates, as many for each instance.

    Attributes:
        x: The free variables.
        outcome: The terms and the constraints there.
        multipliers: The weights of the terms, which add up to 1, and the Lagrange multipliers of the constraints.
        residual: How far each row is from the first-order conditions, ``[rows]``, in the objective's unit. It is
            infinite where that was not measured.
    """

    x: Values
    outcome: Outcome
    multipliers: Outcome
    residual: Tensor

    @classmethod
    def of(cls, x: Values, outcome: Outcome, multipliers: Outcome | None = None) -> "Population":
        if multipliers is None:
            even = torch.full_like(outcome.terms, 1 / outcome.terms.shape[1])
            multipliers = Outcome(even, torch.zeros_like(outcome.constraints))
        return cls(x, outcome, multipliers, torch.full_like(outcome.terms[:, 0], torch.inf))

    def take(self, rows: Tensor | slice) -> "Population":
        return combined(lambda each: each[rows], self)

    def with_rows(self, rows: Tensor, others: "Population") -> "Population":
        """Return a copy that has the ``others`` in these rows."""
        return combined(lambda whole, part: whole.index_copy(0, rows, part), self, others)


def combined(function: Callable[..., Tensor], *populations: Population) -> Population:
    """Apply a function to each tensor of a population, or to the matching tensors of several."""
    x = {name: function(*(each.x[name] for each in populations)) for name in populations[0].x}
    outcome = Outcome(*map(function, *(each.outcome for each in populations)))
    multipliers = Outcome(*map(function, *(each.multipliers for each in populations)))
    return Population(x, outcome, multipliers, function(*(each.residual for each in populations)))


def chosen(mask: Tensor, first: Population, second: Population) -> Population:
    """Return the rows of ``first`` where the mask is true, and those of ``second`` elsewhere."""
    return combined(lambda a, b: where(mask, a, b), first, second)


class SearchState:
    """The state of a search on one chunk of instances.

    Attributes:
        scales: Those of each instance. Dividing by them makes all that follows independent of units.
        best: For each instance the best allowed candidate so far. A feasible one beats any other.
        spent: The evaluations of one instance so far.
        report: Called whenever the curve gets a point.
    """

    def __init__(self, problem: UserProblem, report: Callable[["SearchState"], None] = lambda search: None) -> None:
        self.problem = problem
        self.report = report
        self.spent = 0
        self.steps_taken = 0
        self.generator = torch.Generator().manual_seed(problem.seed)
        ones = problem.like.new_ones(problem.instances, 1 + problem.constraint_count, dtype=torch.float64)
        self.scales = Scales(ones[:, 0], ones[:, 1:])
        self.best: Population | None = None

    def of_instances(self, instances: Tensor) -> "SearchState":
        """Return a search on some of the instances, which goes on from here without touching this one."""
        assert self.best is not None
        part = SearchState(self.problem.take(instances))
        part.scales = self.scales.take(instances)
        part.best = self.best.take(instances)
        return part

    def take_back(self, part: "SearchState", instances: Tensor) -> None:
        """Take over the best candidates and the evaluations of a search `of_instances`."""
        assert self.best is not None and part.best is not None
        self.best = self.best.with_rows(instances, part.best)
        self.spent += part.spent

    def size(self, values: Tensor) -> int:
        """Return how many rows each instance has."""
        return len(values) // self.problem.instances

    def random(self, starts: int) -> Random:
        return Random(self.generator, starts, self.problem.instances, self.problem.like.device)

    def rows(self, places: Tensor, size: int) -> Tensor:
        """Turn places among each instance's ``size`` rows, ``[instances, n]`` or ``[n]``, into row numbers."""
        firsts = size * torch.arange(self.problem.instances, device=self.problem.like.device)
        return (firsts[:, None] + places.to(firsts.device)).flatten()

    def copies(self, found: Population, count: int) -> Population:
        """Return each row ``count`` times in succession."""
        return combined(lambda each: each.repeat_interleave(count, 0), found)

    def scales_for(self, values: Tensor) -> Scales:
        return Scales(*(each.repeat_interleave(self.size(values), 0) for each in self.scales))

    def allowed(self, x: Values) -> Values:
        """Return the nearest allowed values, in the problem's precision."""
        kinds = self.problem.kinds
        rounded = in_precision(x, self.problem.like)
        return {name: kinds[name].project(each) if name in kinds else each for name, each in rounded.items()}

    def draw(self, starts: int) -> Values:
        """Return random values of the free variables, the same for every instance."""
        random = Random(self.generator, starts, 1, self.problem.like.device)
        x = self.allowed({name: kind.draw(random) for name, kind in self.problem.kinds.items()})
        return take_rows(x, self.rows(torch.arange(starts), 0))

    def evaluate(self, x: Values, batches: Batches) -> Outcome:
        outcome = self.problem.evaluate(x, batches)
        self.spent += self.size(outcome.terms) * batches.number
        return outcome

    def measure(self, x: Values, multipliers: Outcome | None = None) -> Population:
        """Evaluate allowed values on the fading that ranks them, and remember the best."""
        x = self.problem.settled(x)
        found = Population.of(x, self.evaluate(x, self.problem.ranking), multipliers)
        self.remember(found)
        return found

    def begin(self, starts: Values) -> Population:
        """Measure the starts and the scales."""
        found = Population.of(starts, self.evaluate(starts, self.problem.ranking))
        seen = found.outcome.constraints.unflatten(0, (self.problem.instances, -1))
        levels = self.problem.like.new_tensor(LEVELS)
        for follower in self.problem.followers:
            name = follower.names.level
            found, tried = self._at_best_of(found, name, found.x[name] + levels)
            seen = tried.constraints.unflatten(0, (self.problem.instances, -1))
        for name, kind in self.problem.kinds.items():
            if isinstance(kind, Level):
                found, _ = self._at_best_of(found, name, found.x[name].view(-1, 1) * levels.exp())
        if self.problem.inequality_count:
            seen = seen[..., : self.problem.inequality_count]
            worst = seen.nan_to_num(0.0, 0.0, 0.0).amax(1).maximum(0.1 * typical(seen, 1.0))
            self.problem = replace(self.problem, worst=worst)
            constraints = logarithmic(found.outcome.constraints, worst[self.problem.owners(starts)])
            found = found._replace(outcome=Outcome(found.outcome.terms, constraints))
        # There are no scales yet, and a ranking by the constraints would depend on their units.
        self.rescale(found, by=Outcome(found.outcome.terms, found.multipliers.constraints))
        self.remember(found)
        self.report(self)
        return found

    def _at_best_of(self, starts: Population, name: str, values: Tensor) -> tuple[Population, Outcome]:
        """Give a level the best of its ``values`` ``[rows, len(LEVELS)]``. Also return all that they gave.

        Steps would take several rounds to come down from a generous limit. Of the values with the least violation,
        the one with the best objective wins. Each constraint's largest violation is its unit here.
        """
        x = self.copies(starts, len(LEVELS)).x
        x = x | self.allowed({name: values.view(x[name].shape)})
        tried = Population.of(x, self.evaluate(x, self.problem.ranking))
        violations = tried.outcome.constraints.clamp_min(0).unflatten(0, (-1, len(LEVELS)))
        excess = (violations / violations.amax(1, keepdim=True)).nansum(2).flatten()
        return first_ranked(tried, excess, tried.outcome.value, len(LEVELS)), tried.outcome

    def joined(self, *populations: Population) -> Population:
        """Return each instance's candidates of all."""

        def side_by_side(*parts: Tensor) -> Tensor:
            return torch.cat([each.unflatten(0, (self.problem.instances, -1)) for each in parts], 1).flatten(0, 1)

        return combined(side_by_side, *populations)

    def raised_multipliers(self, found: Population) -> Outcome:
        """Return multipliers that are higher where a constraint is violated, for a search that takes no steps."""
        rise = (found.outcome.constraints > 0) * RAISE * self.scales_for(found.residual).exchange
        return Outcome(found.multipliers.terms, found.multipliers.constraints + rise)

    def remember(self, found: Population) -> None:
        """Let each instance's best candidate replace ``best`` if it is better."""
        best = self._best_of(found)
        self.best = best if self.best is None else self._best_of(self.joined(self.best, best))

    def _best_of(self, found: Population) -> Population:
        scales = self.scales_for(found.residual)
        excess = (found.outcome.constraints.clamp_min(0) / scales.constraints).sum(1)
        return first_ranked(found, excess, found.outcome.value, self.size(excess))

    def score(self, outcome: Outcome, multipliers: Outcome) -> Tensor:
        """Return the objective less a penalty on violations. A row that failed has −∞."""
        scales = self.scales_for(outcome.terms)
        violations = outcome.constraints.clamp_min(0)
        steps = violations / scales.constraints
        penalty = scales.value * (PENALTY * steps + steps.square()).sum(1)
        penalty = penalty + 2 * (multipliers.constraints * violations).sum(1)
        return (outcome.value - penalty).nan_to_num(-torch.inf, neginf=-torch.inf)

    def leaders(self, found: Population, places: Tensor, by: Outcome | None = None) -> Population:
        """Return for each instance the candidates with these places in its ranking. The best has the place 0."""
        scores = self.score(by or found.outcome, found.multipliers).view(self.problem.instances, -1)
        order = scores.argsort(dim=1, descending=True, stable=True)
        sound = scores.isfinite().sum(1, keepdim=True).clamp_min(1)  # Those that failed give way to copies of others.
        return found.take(self.rows(order.gather(1, places.to(scores.device) % sound), scores.shape[1]))

    def rescale(self, found: Population, by: Outcome | None = None) -> None:
        """Measure the scales near the best candidates, by random steps from each.

        Constraints are measured with a short step, because one that levels off, as an SINR does at 0, would otherwise
        seem cheap to give up. The objective is flat at its optimum, and needs a long step. But a following precoder
        may keep the constraints through a long step, at a soaring power. Beside one, the objective takes a short step.
        """
        base = self.leaders(found, torch.arange(PROBES) // (PROBES // PROBED), by)
        lengths = self.random(PROBES).for_each(torch.tensor([1.0, SHORT] * (PROBES // 2), dtype=torch.float64))
        probed = self.evaluate(self._stepped(base.x, lengths), self.problem.ranking)
        before = torch.column_stack([base.outcome.value, base.outcome.constraints])
        after = torch.column_stack([probed.value, probed.constraints])
        slopes = ((after - before) / lengths[:, None]).view(self.problem.instances, PROBES // 2, 2, -1)
        sizes = typical(before.view(self.problem.instances, PROBES, -1), 1.0)
        long = typical(slopes[:, :, 0], sizes)
        short = typical(slopes[:, :, 1], long)
        long = torch.where(long < NO_ROOM * short, short, long)
        short = short.clamp(long * SHORT, long / SHORT)
        holds_constraints = self.problem.followers and self.problem.constraint_count
        self.scales = Scales(short[:, 0] if holds_constraints else long[:, 0], short[:, 1:])

    def _stepped(self, x: Values, lengths: Tensor) -> Values:
        """Return each row after a random step of its length.

        A long step goes towards another allowed value. A random one could leave the set, and be projected back.
        """
        random = self.random(PROBES)
        draws = self.draw(PROBES)
        stepped = dict(x)
        for name, kind in self.problem.kinds.items():
            now = x[name]
            way = where(lengths == 1, (draws[name] - now) / kind.step(now), random.normal_like(now))
            way = way.reshape(len(now), -1)
            way = way * lengths[:, None] * (real_pairs(way).square().flatten(1).mean(1, keepdim=True) + 1e-30).rsqrt()
            stepped[name] = kind.project_simply(now + kind.step(now) * way.view(now.shape)).to(now.dtype)
        return stepped


def first_ranked(found: Population, excess: Tensor, value: Tensor, size: int) -> Population:
    """Return the best of each ``size`` rows in succession: the least excess wins, and then the highest value."""
    if size == 1:
        return found
    failed = value.isnan() | excess.isnan()
    excess = excess.masked_fill(failed, torch.inf).view(-1, size)
    value = value.masked_fill(failed, -torch.inf).view(-1, size)
    places = torch.where(excess == excess.amin(1, keepdim=True), value, -torch.inf).argmax(1)
    return found.take(size * torch.arange(len(places), device=places.device) + places)


def typical(values: Tensor, otherwise: Tensor | float) -> Tensor:
    """Return the median size along axis 1 of the values that are finite and not 0, or ``otherwise`` if none is."""
    sizes = torch.where((values != 0) & values.isfinite(), values.abs(), torch.nan)
    middle = sizes.sort(1).values.gather(1, sizes.isfinite().sum(1, keepdim=True) // 2)[:, 0]  # NaN is sorted last.
    return torch.where(middle.isnan(), otherwise, middle)
