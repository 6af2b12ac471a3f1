"""What `maximize` returns."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.files import PathLike, read_arrays, write_arrays
from torch6dma.presentation.intervals import estimate, with_interval

FORMAT = 1
ARRAYS = ("value", "violation", "curve", "curve_evaluations")
NUMBERS = ("method", "evaluations", "seconds", "code")


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The best values that a search found. Each tensor but the last has the instance as its first axis.

    Attributes:
        x: Each variable, the fixed ones included.
        value: The objective. With ``samples`` it is a mean over fading that the search never saw.
        violation: The largest constraint if that is positive, and otherwise 0, in that constraint's unit.
        curve: The best objective so far ``[instances, points]``, or NaN while no candidate is feasible. With
            ``samples``, all points but the last are on the search's own few samples.
        curve_evaluations: The evaluations that were spent at each point.
        method: The one that searched.
        evaluations: The rows that the search gave the objective for one instance, with or without a gradient.
        seconds: The time of the whole call.
        code: The version of torch6dma, with the checksum of its source.
    """

    x: dict[str, Tensor]
    value: Tensor
    violation: Tensor
    curve: Tensor
    curve_evaluations: Tensor
    method: str
    evaluations: int
    seconds: float
    code: str

    def __repr__(self) -> str:
        count, missed = len(self.value), int((self.violation > 0).sum())
        mean = with_interval(estimate(self.value.cpu()), digits=".5g")
        lines = [
            f"Solution of {count} instance{'s' if count > 1 else ''}, by {self.method}",
            f"  value      {mean} (mean, with its 95% interval)" if count > 1 else f"  value      {mean}",
            f"  violation  up to {self.violation.max():.3g}, in {missed} of {count}" if missed else "  violation  none",
            "  x          " + ", ".join(f"{name} {list(each.shape)}" for name, each in self.x.items()),
            f"  work       {self.evaluations:,} evaluations an instance, {self.seconds:.1f} s in all",
        ]
        return "\n".join(lines)

    def save(self, path: PathLike) -> None:
        """Write a NumPy ``.npz`` file that needs no pickle. The variable ``tx`` is stored as ``x.tx``."""
        tensors = {name: getattr(self, name) for name in ARRAYS} | {f"x.{name}": each for name, each in self.x.items()}
        arrays = {name: each.cpu().numpy() for name, each in tensors.items()}
        write_arrays(path, FORMAT, arrays | {name: getattr(self, name) for name in NUMBERS})


def load_solution(path: PathLike) -> Solution:
    """Read a file of `Solution.save`, onto the CPU."""
    arrays = read_arrays(path, FORMAT, "solution")
    if missing := [name for name in (*ARRAYS, *NUMBERS) if name not in arrays]:
        raise InputError(f"{path} is not a solution of maximize: it has no {missing[0]}.")
    x = {name.removeprefix("x."): torch.from_numpy(each) for name, each in arrays.items() if name.startswith("x.")}
    fields: dict[str, Any] = {name: torch.from_numpy(arrays[name]) for name in ARRAYS}
    return Solution(x, **fields, **{name: arrays[name].item() for name in NUMBERS})
