"""A user's functions and data, called on any number of rows within a memory budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch6dma.errors import InputError

from .chance import RANKING, STEPS, Batches, Fading, FadingSource
from .kinds import VariableKind

RANKING_SAMPLES, SCAN_SAMPLES = 64, 16
Values = dict[str, Tensor]
"""Tensors by name, such as ``x`` and ``data``. Rows hold the first instance's candidates, then the second's."""
SHARPNESS = 1e3
ONE_BATCH = Batches(STEPS)
Function = Callable[..., Tensor]
"""An objective, constraints, or the ``fading`` that they are given."""
Weigh = Callable[[Tensor, Tensor, slice], tuple[Tensor, Tensor]]


class Outcome(NamedTuple):
    """The objective ``[rows]`` and the constraints ``[rows, C]`` in double precision. A row that failed holds NaN."""

    value: Tensor
    constraints: Tensor

    def take(self, rows: Tensor) -> "Outcome":
        return Outcome(self.value[rows], self.constraints[rows])


@dataclass(frozen=True)
class Problem:
    """``kinds`` are the free variables, of which the ``continuous`` ones take steps. ``fixed`` holds the others.

    ``like`` has the device and the precision. One call gets at most ``most_rows``, and ``constraint_count`` is C. With
    ``worst``, ``[instances, C]``, outcomes hold the `logarithmic` constraints.
    """

    objective: Function
    constraints: Function | None
    kinds: Mapping[str, VariableKind]
    continuous: list[str]
    fixed: Values
    data: Values
    instances: int
    samples: int | None
    seed: int
    like: Tensor
    most_rows: int = 64
    constraint_count: int = 0
    worst: Tensor | None = None

    def take(self, instances: range) -> Self:
        fixed, data = (
            {name: each[instances.start : instances.stop] for name, each in part.items()}
            for part in (self.fixed, self.data)
        )
        return replace(self, fixed=fixed, data=data, instances=len(instances))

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

    def call(self, x: Values, owners: Tensor, batches: Batches = ONE_BATCH) -> tuple[Tensor, Tensor]:
        """Return the user's objective and constraints for rows of these instances, as means over the batches."""
        repeated = owners
        if batches.number > 1:
            x = {name: each.repeat_interleave(batches.number, 0) for name, each in x.items()}
            repeated = owners.repeat_interleave(batches.number)
        x, rows = {**x, **{name: each[repeated] for name, each in self.fixed.items()}}, len(repeated)
        data = {name: each[repeated] for name, each in self.data.items()}

        def result(function: Function, name: str, axes: int) -> Tensor:
            fading = [] if self._fading is None else [Fading(self._fading, batches, owners)]
            found = _checked(name, function(dict(x), dict(data), *fading), rows, axes)
            return found if batches.number == 1 else found.unflatten(0, (-1, batches.number)).mean(1)

        value = result(self.objective, "The objective", 1)
        if self.constraints is None:
            return value, value.new_zeros(len(value), 0)
        return value, result(self.constraints, "constraints", 2)

    def evaluate(self, x: Values, batches: Batches) -> Outcome:
        """Return the outcome of each row. If all variables are fixed, ``x`` is empty and each instance is a row."""
        with torch.no_grad():
            return self.with_gradient(x, batches, (), None)[0]

    def with_gradient(
        self, x: Values, batches: Batches, names: Sequence[str], weigh: Weigh | None
    ) -> tuple[Outcome, Values]:
        """Also return the gradients in these variables of a weighted sum of the objective and the constraints.

        ``weigh`` gets the objective, the constraints and the slice of their rows, and returns their weights.
        """
        rows = len(next(iter(x.values()))) if x else self.instances
        owners = torch.arange(rows, device=self.like.device) // (rows // self.instances)

        def part(span: slice) -> list[Tensor]:
            inputs = {name: each[span].detach().requires_grad_(name in names) for name, each in x.items()}
            try:
                outputs = self._mean(inputs, owners[span], batches)
                if self.worst is not None:
                    outputs = outputs[0], logarithmic(outputs[1], self.worst[owners[span]])
                found = [each.detach().double() for each in outputs]
                return found + (
                    _gradients(outputs, weigh(found[0], found[1], span), [inputs[name] for name in names])
                    if weigh
                    else []
                )
            except torch.linalg.LinAlgError:  # One singular matrix stops a whole batch, so the row is looked for.
                if span.stop - span.start > 1:
                    middle = (span.start + span.stop) // 2
                    return _joined([part(slice(span.start, middle)), part(slice(middle, span.stop))])
                failed = self.like.new_full((1, 1 + self.constraint_count), torch.nan, dtype=torch.float64)
                return [failed[:, 0], failed[:, 1:], *(torch.zeros_like(inputs[name]) for name in names)]

        size = max(1, self.most_rows // batches.number)
        value, constraints, *grads = _joined([part(slice(at, min(at + size, rows))) for at in range(0, rows, size)])
        sound = value.isfinite() & (constraints < torch.inf).all(1)
        return Outcome(torch.where(sound, value, torch.nan), constraints), dict(zip(names, grads, strict=True))

    def _mean(self, x: Values, owners: Tensor, batches: Batches) -> tuple[Tensor, ...]:
        """`call`, in several calls if the batches of one row are too many for one."""
        if batches.number <= self.most_rows:
            return self.call(x, owners, batches)
        half = batches.number // 2
        first = self._mean(x, owners, batches._replace(number=half))
        second = self._mean(x, owners, Batches(batches.stream, batches.first + half, batches.number - half))
        return tuple(b + (a - b) * (half / batches.number) for a, b in zip(first, second, strict=True))


def logarithmic(constraints: Tensor, worst: Tensor) -> Tensor:
    """Return about −ln(1 − c / worst), which has the sign of c, no unit, and a finite value at and beyond ``worst``.

    Many constraints level off, as target − SINR does when the SINR falls to 0. A penalty on them would let the search
    give up one user for the others. If ``worst`` is the largest value that c takes, this is ln(target / SINR), and
    does not level off. For any other constraint it changes little.
    """
    room = (1 - constraints.double() / worst).clamp(-1e30, 1e30)
    return torch.asinh(room.new_full((), SHARPNESS)) - torch.asinh(SHARPNESS * room)


def _checked(name: str, result: object, rows: int, axes: int) -> Tensor:
    if isinstance(result, Tensor) and result.is_floating_point() and result.ndim == axes and len(result) == rows:
        return result
    found = f"{result.dtype} {list(result.shape)}" if isinstance(result, Tensor) else f"a {type(result).__name__}"
    expected = f"one real number a row, [{rows}]" if axes == 1 else f"real numbers [{rows}, C]. For one, add [:, None]"
    raise InputError(f"{name} returned {found} for {rows} rows, expected {expected}.")


def _gradients(outputs: Sequence[Tensor], weights: Sequence[Tensor], inputs: list[Tensor]) -> list[Tensor]:
    used = [
        (output, weight.to(output.dtype))
        for output, weight in zip(outputs, weights, strict=True)
        if output.requires_grad
    ]
    outputs, weights = zip(*used, strict=True)
    return list(torch.autograd.grad(outputs, inputs, weights, materialize_grads=True))


def _joined(parts: list[list[Tensor]]) -> list[Tensor]:
    return parts[0] if len(parts) == 1 else [torch.cat(each) for each in zip(*parts, strict=True)]
