"""A user's functions and data, called on any number of rows within a memory budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.numerics.arrays import like_precision
from torch6dma.numerics.linalg import abs2

from .chance import RANKING, STEPS, Batches, FadingDraws, FadingSource, Random
from .following import Follower
from .forms import Form
from .kinds import Level, VariableKind

RANKING_SAMPLES = 64  # of fading, on which candidates are compared
SCAN_SAMPLES = 8  # of those, on which a scan compares its seats
SHARPNESS = 1e3  # `logarithmic` follows the logarithm until its argument falls to about 1 / SHARPNESS.
ONE_BATCH = Batches(STEPS)
Values = dict[str, Tensor]
"""Tensors by name, such as ``x`` and ``data``. Rows hold the first instance's candidates, then the second's."""
Function = Callable[..., Tensor]
"""An objective, constraints, or the ``fading`` that they are given."""


class Outcome(NamedTuple):
    """What the functions give for some rows, in double precision. A row that failed holds NaN.

    Every problem has one form inside the search: maximise the least of the ``terms`` ``[rows, T]``, while the
    ``constraints`` ``[rows, C]`` are at most 0. The same shape holds the weights of a sum of terms and constraints.
    """

    terms: Tensor
    constraints: Tensor

    @property
    def value(self) -> Tensor:
        return self.terms.amin(1)

    def take(self, rows: Tensor | slice) -> "Outcome":
        return Outcome(self.terms[rows], self.constraints[rows])


Weigh = Callable[[Outcome, slice], Outcome]
"""Gets the outcome of a slice of the rows, and returns the weight of each term and of each constraint."""


@dataclass(frozen=True)
class UserProblem:
    """The arguments of a search, in the one form of `Outcome`.

    Attributes:
        goal: ``maximize``, ``minimize`` or ``maximize_min``, which says how the objective gives the terms.
        kinds: The free variables. Those that stand for a following precoder take its place.
        continuous: The names of the free variables that take steps.
        like: An empty real tensor with the device and the precision.
        followers: The precoders that follow a channel.
        forms: For the variables that the search holds in another form, the way from that form to theirs.
        antenna_limits: For each following precoder whose antennas have limits, their power ``[instances]``. These
            limits are further inequalities, after the user's own.
        shared: The data that have no axis for the instances.
        most_rows: The rows of one call, each with one batch of fading.
        most_batches: The batches of fading that one row may have in one call.
        pools_samples: Whether the functions take several batches of fading as one longer axis of samples.
        memory_bytes: The working memory for a search's own tensors.
        term_count, inequality_count, equality_count: The widths of the functions' results.
        mirrored: The inequalities that the user wrote as the halves of an equality.
        worst: ``[instances, inequalities]``. If it is given, outcomes hold the `logarithmic` inequalities.
        differentiable: Whether every continuous variable gets a gradient. A baseline needs none in its places.
        double_fault: Why the functions cannot run in double precision, or None if they can.
    """

    goal: str
    objective: Function
    constraints: Function | None
    equalities: Function | None
    kinds: Mapping[str, VariableKind]
    continuous: list[str]
    fixed: Values
    data: Values
    instances: int
    samples: int | None
    seed: int
    like: Tensor
    shared: Values = field(default_factory=dict)
    forms: Mapping[str, Form] = field(default_factory=dict)
    antenna_limits: Values = field(default_factory=dict)
    followers: Sequence[Follower] = field(default_factory=list)
    most_rows: int = 64
    most_batches: int = 64
    pools_samples: bool = False
    memory_bytes: float = 1e8
    term_count: int = 1
    inequality_count: int = 0
    equality_count: int = 0
    mirrored: frozenset[int] = frozenset()
    worst: Tensor | None = None
    differentiable: bool = True
    double_fault: str | None = None

    @property
    def constraint_count(self) -> int:
        """C. The inequalities come first. An equality h = 0 counts twice: all h follow, and then all −h."""
        return self.inequality_count + 2 * self.equality_count

    @cached_property
    def is_equality(self) -> Tensor:
        """``[C]``: which constraints are a half of an equality."""
        halves = [column >= self.inequality_count or column in self.mirrored for column in range(self.constraint_count)]
        return torch.tensor(halves, dtype=torch.bool, device=self.like.device)

    def is_inside(self, constraints: Tensor) -> Tensor:
        """Say for each row whether all true inequalities are at most 0."""
        return ((constraints <= 0) | self.is_equality).all(1)

    @property
    def hidden(self) -> list[str]:
        """The names of what stands for the following precoders. The user's functions never see them."""
        return [name for follower in self.followers for name in follower.names]

    @property
    def places(self) -> list[str]:
        """The names of the user's free variables that can be re-seated: antennas, boresights, ports and boxes."""
        places = [name for name, kind in self.kinds.items() if kind.items and name not in self.hidden]
        return [name for name in places if not isinstance(self.kinds[name], Level)] or places

    @property
    def has_multipliers(self) -> bool:
        """Whether a search must weigh several functions against each other."""
        return self.term_count + self.constraint_count > 1

    def reported(self, value: Tensor) -> Tensor:
        """Return an `Outcome`'s value with the sign of the user's objective."""
        return -value if self.goal == "minimize" else value

    def coordinate_count(self, names: Sequence[str]) -> int:
        """Return how many real numbers one row of these free variables holds."""
        return sum(self._sizes[name] for name in names)

    @cached_property
    def _sizes(self) -> dict[str, int]:
        random = Random(torch.Generator().manual_seed(0), 1, 1, self.like.device)
        return {name: real_size(kind.draw(random)) for name, kind in self.kinds.items()}

    def take(self, instances: slice | Tensor) -> Self:
        """Return the problem of some instances."""
        return replace(
            self,
            fixed={name: each[instances] for name, each in self.fixed.items()},
            data={name: each[instances] for name, each in self.data.items()},
            forms={name: each.take(instances) for name, each in self.forms.items()},
            antenna_limits={name: each[instances] for name, each in self.antenna_limits.items()},
            worst=None if self.worst is None else self.worst[instances],
            instances=len(instances if isinstance(instances, Tensor) else range(self.instances)[instances]),
        )

    def in_double(self) -> Self:
        """Return the same problem, with all that its functions get in double precision."""
        if self.like.dtype == torch.float64:
            return self
        like = self.like.double()
        return replace(
            self,
            like=like,
            fixed=in_precision(self.fixed, like),
            data=in_precision(self.data, like),
            shared=in_precision(self.shared, like),
            most_rows=max(1, self.most_rows // 2),
        )

    def with_half_the_memory(self) -> Self:
        return replace(
            self,
            memory_bytes=self.memory_bytes / 2,
            most_rows=max(1, self.most_rows // 2),
            most_batches=max(1, self.most_batches // 2),
        )

    def of_completed(self) -> Self:
        """Return the problem for rows that are already `completed`."""
        return replace(self, followers=[], forms={})

    def batches(self, stream: int, samples: int) -> Batches:
        """Return enough batches for this many fading samples. Without fading, one call says all."""
        return Batches(stream, 0, -(-samples // self.samples) if self.samples else 1)

    @property
    def ranking(self) -> Batches:
        """The fading on which candidates are compared."""
        return self.batches(RANKING, RANKING_SAMPLES)

    @property
    def scanning(self) -> Batches:
        """The part of it on which a scan compares its seats."""
        return self.batches(RANKING, SCAN_SAMPLES)

    @cached_property
    def _fading(self) -> FadingSource | None:
        return FadingSource(self.samples, self.seed, self.data, self.instances, self.like) if self.samples else None

    def owners(self, x: Values) -> Tensor:
        """Return each row's instance, where all have as many rows. Without variables, each instance is one row."""
        rows = len(next(iter(x.values()))) if x else self.instances
        return torch.arange(rows, device=self.like.device) // (rows // self.instances)

    def data_of(self, owners: Tensor) -> Values:
        """Return the data of some rows. It is a copy, so a function that changes it in place does no harm."""
        return take_rows(self.data, owners) | copies(self.shared)

    def at_channel(self, follower: Follower, x: Values, change: Callable[..., Values], *more: Tensor) -> Values:
        """Return ``change(x, channel, *more)`` for the channel that a precoder follows, a few rows at a time."""
        earlier = self.followers[: self.followers.index(follower)]
        owners = self.owners(x)
        parts = []
        for span in slices(len(owners), self.most_rows):
            own = take_rows(x, span)
            with torch.no_grad():
                channel = self._channel(follower, self._completed(own, owners[span], earlier), owners[span])
            parts.append(change(own, channel, *(each[span] for each in more)))
        return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}

    def settled(self, x: Values) -> Values:
        """Return the rows with each following precoder `Follower.settled` at its present channel."""
        for follower in self.followers:
            x = self.at_channel(follower, x, follower.settled)
        return x

    def bare(self, x: Values) -> Values:
        """Return the rows with each following precoder `Follower.bare`, to judge a long move."""
        for follower in self.followers:
            x = follower.bare(x)
        return x

    def completed(self, x: Values, owners: Tensor) -> Values:
        """Return the variables as the user's functions see them: with the fixed ones and the following precoders."""
        return self._completed(x, owners, self.followers)

    def _completed(self, x: Values, owners: Tensor, followers: Sequence[Follower]) -> Values:
        hidden = self.hidden
        visible = {name: each[owners] for name, each in self.fixed.items()}
        visible |= {name: each for name, each in x.items() if name not in hidden}
        visible |= {name: self._outward(name, x[name], owners) for name in self.forms if name in x}
        for follower in followers:
            precoder = follower.precoder(x, self._channel(follower, visible, owners))
            visible[follower.name] = self._outward(follower.name, precoder, owners)
        return visible

    def _outward(self, name: str, searched: Tensor, owners: Tensor) -> Tensor:
        value = self.forms[name].outward(searched, owners) if name in self.forms else searched
        return like_precision(value, self.like)

    def _channel(self, follower: Follower, visible: Values, owners: Tensor) -> Tensor:
        """A precoder that the search holds at unit power sees a channel with its instance's amplitude."""
        channel = follower.channel(copies(visible), self.data_of(owners))
        return self.forms[follower.name].outward(channel, owners) if follower.name in self.forms else channel

    def call(self, x: Values, owners: Tensor, batches: Batches = ONE_BATCH) -> Outcome:
        """Call the user's functions on rows of these instances. The results are those of all the batches."""
        x = self.completed(x, owners)
        repeated = owners
        has_copies = batches.number > 1 and not self.pools_samples
        if has_copies:
            x = {name: each.repeat_interleave(batches.number, 0) for name, each in x.items()}
            repeated = owners.repeat_interleave(batches.number)

        def result(function: Function, name: str, columns: str | None) -> Tensor:
            fading = [] if self._fading is None else [FadingDraws(self._fading, batches, owners, self.pools_samples)]
            found = _checked(name, function(copies(x), self.data_of(repeated), *fading), len(repeated), columns)
            return found.unflatten(0, (-1, batches.number)).mean(1) if has_copies else found

        if self.goal == "maximize_min":
            terms = result(self.objective, "The objective", "terms")
        else:
            terms = result(self.objective, "The objective", None)[:, None]
        if self.goal == "minimize":
            terms = -terms
        constraints = []
        if self.constraints is not None:
            constraints.append(result(self.constraints, "constraints", "C"))
        for name, limits in self.antenna_limits.items():
            loads = abs2(x[name]).sum(2) / limits[repeated, None].to(terms.dtype)
            constraints.append(loads[:: batches.number if has_copies else 1] - 1)
        if self.equalities is not None:
            equalities = result(self.equalities, "equalities", "E")
            constraints += [equalities, -equalities]
        return Outcome(terms, torch.cat(constraints, 1) if constraints else terms.new_zeros(len(terms), 0))

    @torch.no_grad()
    def evaluate(self, x: Values, batches: Batches, owners: Tensor | None = None) -> Outcome:
        """Return the outcome of each row. Without ``owners``, every instance has as many rows."""
        return self.with_gradient(x, batches, (), None, owners)[0]

    def with_gradient(
        self, x: Values, batches: Batches, names: Sequence[str], weigh: Weigh | None, owners: Tensor | None = None
    ) -> tuple[Outcome, Values]:
        """Also return the gradients, in these variables, of a weighted sum of the terms and the constraints."""
        row_owners = self.owners(x) if owners is None else owners

        def part(span: slice, most_batches: int = self.most_batches) -> list[Tensor]:
            """Return the terms, the constraints and each gradient of some rows."""
            inputs = {name: each[span].detach().requires_grad_(name in names) for name, each in x.items()}
            try:
                tracked = self._outcome(inputs, row_owners[span], batches, most_batches)
                found = Outcome(tracked.terms.detach().double(), tracked.constraints.detach().double())
                if weigh is None:
                    return [*found]
                return [*found, *_gradients(tracked, weigh(found, span), [inputs[name] for name in names])]
            except torch.linalg.LinAlgError as error:
                # One singular matrix stops a whole batch, and a GPU's solver may refuse a batch that is too large.
                if span.stop - span.start > 1:
                    middle = (span.start + span.stop) // 2
                    return _joined([part(slice(span.start, middle)), part(slice(middle, span.stop))])
                at_once = min(most_batches, batches.number)
                if at_once > 1 and not blames_a_matrix(error):
                    return part(span, at_once // 2)
                return [*self._failure(), *(torch.zeros_like(inputs[name]) for name in names)]

        spans = slices(len(row_owners), self.most_rows // batches.number)
        terms, constraints, *gradients = _joined([part(span) for span in spans])
        sound = terms.amin(1).isfinite() & (constraints < torch.inf).all(1)
        outcome = Outcome(torch.where(sound[:, None], terms, torch.nan), constraints)
        return outcome, dict(zip(names, gradients, strict=True))

    def _failure(self) -> Outcome:
        terms = self.like.new_full((1, self.term_count), torch.nan, dtype=torch.float64)
        return Outcome(terms, terms.new_full((1, self.constraint_count), torch.nan))

    def _outcome(self, x: Values, owners: Tensor, batches: Batches, most_batches: int) -> Outcome:
        found = self._mean(x, owners, batches, most_batches)
        if self.worst is None:
            return found
        return Outcome(found.terms, logarithmic(found.constraints, self.worst[owners]))

    def _mean(self, x: Values, owners: Tensor, batches: Batches, most_batches: int) -> Outcome:
        """`call`, in several calls if the batches of one row are too many for one."""
        if batches.number <= most_batches:
            return self.call(x, owners, batches)
        half = batches.number // 2
        first = self._mean(x, owners, batches._replace(number=half), most_batches)
        second = self._mean(
            x, owners, Batches(batches.stream, batches.first + half, batches.number - half), most_batches
        )
        share = half / batches.number
        return Outcome(*(share * a + (1 - share) * b for a, b in zip(first, second, strict=True)))


def is_continuous(value: Tensor) -> bool:
    return value.is_floating_point() or value.is_complex()


def real_size(value: Tensor) -> int:
    """Return how many real numbers one row of a variable holds."""
    return value.shape[1:].numel() * (2 if value.is_complex() else 1)


def in_precision(values: Values, like: Tensor) -> Values:
    """Return real and complex values in the precision of ``like``. Whole numbers stay as they are."""
    return {name: like_precision(each, like) if is_continuous(each) else each for name, each in values.items()}


def blames_a_matrix(error: Exception) -> bool:
    """Tell PyTorch's errors about one matrix, such as a singular one, from those of a GPU's library about a call."""
    return "linalg." in str(error).partition(":")[0]


def copies(values: Values) -> Values:
    return {name: each.clone() for name, each in values.items()}


def take_rows(values: Values, rows: Tensor | slice) -> Values:
    if isinstance(rows, slice):
        return {name: each[rows] for name, each in values.items()}
    return {name: each.index_select(0, rows) for name, each in values.items()}  # which is faster than indexing


def slices(count: int, size: int) -> list[slice]:
    """Split ``count`` rows into slices of at most ``size`` rows, and at least one."""
    size = max(1, size)
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


def logarithmic(constraints: Tensor, worst: Tensor) -> Tensor:
    """Return about −ln(1 − c / worst), which has the sign of c, no unit, and a finite value at and beyond ``worst``.

    Many constraints level off, as target − SINR does when the SINR falls to 0. A penalty on them would let the search
    give up one user for the others. If ``worst`` is the largest value that c takes, this is ln(target / SINR), and
    does not level off. For any other constraint it changes little. Columns beyond those of ``worst`` stay as they are.
    """
    count = worst.shape[-1]
    room = (1 - constraints[..., :count].double() / worst).clamp(-1e30, 1e30)
    changed = torch.asinh(room.new_full((), SHARPNESS)) - torch.asinh(SHARPNESS * room)
    if count == constraints.shape[-1]:
        return changed
    return torch.cat([changed, constraints[..., count:].double()], -1)


def _checked(name: str, result: object, rows: int, columns: str | None) -> Tensor:
    """Require real numbers ``[rows]``, or ``[rows, columns]`` if the columns have a name."""
    axes = 1 if columns is None else 2
    if isinstance(result, Tensor) and result.is_floating_point() and result.ndim == axes and len(result) == rows:
        return result
    found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
    expected = f"real numbers [{rows}, {columns}]. For one, add [:, None]"
    if columns is None:
        expected = f"one real number a row, [{rows}]"
    raise InputError(f"{name} returned {found} for {rows} rows, expected {expected}.")


def _gradients(outputs: Outcome, weights: Outcome, inputs: list[Tensor]) -> list[Tensor]:
    used = [index for index, output in enumerate(outputs) if output.requires_grad]
    if not used:
        return [torch.zeros_like(each) for each in inputs]
    factors = [weights[index].to(outputs[index].dtype) for index in used]
    return list(torch.autograd.grad([outputs[index] for index in used], inputs, factors, materialize_grads=True))


def _joined(parts: list[list[Tensor]]) -> list[Tensor]:
    return parts[0] if len(parts) == 1 else [torch.cat(each) for each in zip(*parts, strict=True)]
