"""What `maximize`, `minimize` and `maximize_min` return."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.errors import InputError
from torch6dma.files import PathLike, read_arrays, write_arrays
from torch6dma.presentation.intervals import estimate, with_interval

from .drawing import Drawing
from .effort import Effort

FORMAT = 2
ARRAYS = ("value", "violation", "curve", "curve_evaluations")
NUMBERS = ("method", "evaluations", "seconds", "code")
# Format 2 added these. Each is stored unless it is None.
LATER_ARRAYS = ("converged", "violated", "multipliers", "equality_violated", "equality_multipliers", "term_multipliers")
LATER_NUMBERS = ("goal", "seed", "finish", "backend", "reused")
NAMED = 4  # instances or constraints that a message lists


@dataclass(frozen=True, repr=False, eq=False)
class Solution(Drawing):
    """The best values that a search found. Each tensor but ``curve_evaluations`` has the instance as its first axis.

    A solution from a file of format 1 holds None for all that the file did not record, from ``converged`` on.

    Attributes:
        x: Each variable, the fixed ones included.
        value: The objective, or its least term. With ``samples`` it is from fading that the search never saw.
        violation: 0 if all constraints are met, and otherwise the largest that is not, in its own unit. An equality
            counts by its size.
        curve: The best objective so far ``[instances, points]``, or NaN while no candidate is exactly feasible. With
            ``samples``, all points but the last are on the search's own few samples.
        curve_evaluations: The evaluations that were spent at each point.
        method: The one that searched.
        evaluations: The rows that the search gave the objective for one instance, with or without a gradient. Newton's
            method stops when it has converged, and this is the count of the instance that took most.
        seconds: The time of the whole call.
        code: The version of torch6dma, with the checksum of its source.
        converged: Whether the answer is feasible, and meets the first-order conditions of a local optimum in all its
            continuous variables. It says nothing of a global optimum, nor of whole numbers such as ports.
        violated: Which of the ``constraints`` are not met, ``[instances, C]``.
        multipliers: Their Lagrange multipliers, ``[instances, C]``: how much ``value`` improves for each unit by which
            a constraint is eased. They can be trusted where the answer has converged.
        equality_violated: Which of the ``equalities`` are not met, ``[instances, E]``.
        equality_multipliers: How much ``value`` improves for each unit by which an equality's right side rises from 0.
        term_multipliers: How much ``value`` improves for each unit that is added to a term of `maximize_min`,
            ``[instances, terms]``. They add up to 1. Any other objective is one term.
        goal: ``maximize``, ``minimize`` or ``maximize_min``.
        fixed: The names of the variables that were held.
        seed: That of the search.
        effort: Its size.
        finish: ``newton``, ``l-bfgs``, or ``none`` if no variable took gradient steps or the effort has no finish.
        backend: The one that searched. Pass it again to repeat a search exactly on fewer instances.
        reused: How many instances' answers came from the ``store``.
        regions: The sides of each variable that has a region, and ``trajectories`` names those that are a path.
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
    converged: Tensor | None = None
    violated: Tensor | None = None
    multipliers: Tensor | None = None
    equality_violated: Tensor | None = None
    equality_multipliers: Tensor | None = None
    term_multipliers: Tensor | None = None
    goal: str = "maximize"
    fixed: tuple[str, ...] | None = None
    seed: int | None = None
    effort: Effort | None = None
    finish: str | None = None
    backend: str | None = None
    reused: int = 0
    regions: Mapping[str, tuple[float, ...]] | None = None
    trajectories: tuple[str, ...] = ()

    @property
    def feasible(self) -> Tensor:
        """Whether each answer meets all constraints. If not, the search found no such point, though one may exist."""
        return self.violation <= 0

    def violated_names(self) -> list[str]:
        """Name each constraint that is not met in some instance, with the count of those instances."""
        names = []
        for function, violated in {"constraints": self.violated, "equalities": self.equality_violated}.items():
            counts = [] if violated is None else violated.sum(0).tolist()
            names += [f"{function}[:, {column}] in {count}" for column, count in enumerate(counts) if count]
        return names

    def median_multipliers(self) -> list[str]:
        """Return the median over the instances of each constraint's multiplier and then each equality's, as text."""
        known = [each.cpu().numpy() for each in (self.multipliers, self.equality_multipliers) if each is not None]
        return [f"{median:.3g}" for each in known if each.size for median in np.median(each, 0)]

    def __repr__(self) -> str:
        count = len(self.value)
        mean = with_interval(estimate(self.value.cpu()), digits=".5g")
        rows = {
            "value": f"{mean} (mean, with its 95% interval)" if count > 1 else mean,
            "feasible": _count(self.feasible),
        }
        if missed := int((~self.feasible).sum()):
            rows["violation"] = f"up to {self.violation.max():.3g}, in {missed} of {count}"
        if names := self.violated_names():
            rows["violated"] = listed(names)
        rows["converged"] = "not recorded" if self.converged is None else _count(self.converged)
        if multipliers := self.median_multipliers():
            rows["multipliers"] = listed(multipliers) + (" (medians)" if count > 1 else "")
        rows["x"] = ", ".join(f"{name} {list(each.shape)}" for name, each in self.x.items())
        rows["work"] = f"{self.evaluations:,} evaluations an instance, {self.seconds:.1f} s in all"
        if self.reused:
            rows["store"] = f"{self.reused} of {count} answers were found there"
        if self.seed is not None:
            rows["search"] = f"{self.goal}, seed {self.seed}, {self.effort}, finish {self.finish}"
        width = max(map(len, rows))
        heading = f"Solution of {count} instance{'s' if count > 1 else ''}, by {self.method}"
        return "\n".join([heading, *(f"  {name:{width}}  {text}" for name, text in rows.items())])

    def save(self, path: PathLike) -> None:
        """Write a NumPy ``.npz`` file that needs no pickle. The variable ``tx`` is stored as ``x.tx``."""
        entries = {name: getattr(self, name) for name in (*ARRAYS, *LATER_ARRAYS, *NUMBERS, *LATER_NUMBERS)}
        entries |= {f"x.{name}": each for name, each in self.x.items()}
        if self.fixed is not None:
            entries["fixed"] = np.array(self.fixed, dtype=str)
        entries |= {f"region.{name}": sides for name, sides in (self.regions or {}).items()}
        entries["trajectories"] = np.array(self.trajectories, dtype=str)
        if self.effort is not None:
            entries |= {f"effort.{name}": each for name, each in asdict(self.effort).items()}
        arrays = {name: each.cpu().numpy() if isinstance(each, Tensor) else each for name, each in entries.items()}
        write_arrays(path, FORMAT, {name: each for name, each in arrays.items() if each is not None})


def listed(texts: list[str]) -> str:
    """Join the first few texts, and say how many more there are."""
    if len(texts) <= NAMED + 1:
        return ", ".join(texts)
    return f"{', '.join(texts[:NAMED])} and {len(texts) - NAMED} more"


def instances_in(mask: Tensor | np.ndarray) -> str:
    """Return words such as "instances 0, 3" for those that a mask marks."""
    numbers = [str(each) for each in torch.as_tensor(mask).nonzero()[:, 0].tolist()]
    return f"instance{'s' if len(numbers) > 1 else ''} {listed(numbers)}"


def _count(mask: Tensor) -> str:
    text = f"{int(mask.sum())} of {len(mask)}"
    return text if mask.all() or not mask.any() else f"{text}, not {instances_in(~mask)}"


def load_solution(path: PathLike) -> Solution:
    """Read a file of `Solution.save`, onto the CPU."""
    arrays = read_arrays(path, FORMAT, "solution")
    if missing := [name for name in (*ARRAYS, *NUMBERS) if name not in arrays]:
        raise InputError(f"{path} is not a solution of maximize: it has no {missing[0]}.")

    def under(prefix: str) -> dict[str, np.ndarray]:
        return {name.removeprefix(prefix): each for name, each in arrays.items() if name.startswith(prefix)}

    fields: dict[str, Any] = {"x": {name: torch.from_numpy(each) for name, each in under("x.").items()}}
    fields |= {name: torch.from_numpy(arrays[name]) for name in (*ARRAYS, *LATER_ARRAYS) if name in arrays}
    fields |= {name: arrays[name].item() for name in (*NUMBERS, *LATER_NUMBERS) if name in arrays}
    if "fixed" in arrays:
        fields["fixed"] = tuple(arrays["fixed"].tolist())
    if regions := under("region."):
        fields["regions"] = {name: tuple(sides.tolist()) for name, sides in regions.items()}
    if "trajectories" in arrays:
        fields["trajectories"] = tuple(arrays["trajectories"].tolist())
    if effort := under("effort."):
        fields["effort"] = Effort(**{name: each.item() for name, each in effort.items()})
    return Solution(**fields)
