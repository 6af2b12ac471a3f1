"""A variable of a user's own model."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch6dma.errors import InputError, check_number, naming
from torch6dma.numerics.arrays import as_tensor, like_precision, sent

from .design_file import EXTRA


@dataclass(frozen=True)
class Variable:
    """Something that the solver chooses beside the pose. A design holds its value in ``extra``.

    Attributes:
        start: Its first value, with the drop as its first axis. It may be complex if it has no bounds.
        lower, upper: Numbers, or tensors that broadcast to it. None is no bound.
        step: The step size. The default solver moves it by about this much in an early step.
    """

    start: Tensor
    lower: float | Tensor | None = None
    upper: float | Tensor | None = None
    step: float = 0.1

    @property
    def bounds(self) -> tuple[Any, Any] | None:
        return None if self.lower is None and self.upper is None else (self.lower, self.upper)

    def clip(self, value: Tensor) -> Tensor:
        return value if self.bounds is None else value.clamp(*self.bounds)

    def checked(self, like: Tensor) -> "Variable":
        """Return it on the device and in the precision of ``like``, ``[drops, ...]``, or refuse it."""
        start = as_tensor("start", self.start).detach()
        if start.shape[:1] != like.shape[:1] or not (start.is_floating_point() or start.is_complex()):
            raise InputError(f"start is {start.dtype} {list(start.shape)}, expected floating point [{len(like)}, …].")
        start = like_precision(start, like)
        result = replace(self, start=start, step=check_number("step", self.step, 0))
        if self.bounds is not None:
            if start.is_complex():
                raise InputError("a complex variable cannot have bounds. Use its amplitude and its phase.")
            lower = _bound("lower", self.lower, -math.inf, start)
            upper = _bound("upper", self.upper, math.inf, start)
            result = replace(result, lower=lower, upper=upper)
        if not start.is_meta and not (start.isfinite() & (result.clip(start) == start)).all():
            raise InputError("start must be finite, and lie from lower to upper.")
        if result.bounds is not None and not start.is_meta and (lower > upper).any():
            raise InputError("lower lies above upper.")
        return result


def _bound(name: str, value: Any, missing: float, start: Tensor) -> Tensor:
    bound = value.detach().to(start) if isinstance(value, Tensor) else sent(missing if value is None else value, start)
    try:
        return torch.broadcast_to(bound, start.shape)
    except RuntimeError:
        raise InputError(f"{name} has shape {list(bound.shape)}, which does not fit {list(start.shape)}.") from None


def own_variables(owner: Any, csi: Any, panel: Any) -> dict[str, Variable]:
    """Return the checked ``variables`` of a channel, a system or an objective, under their names in `Design.named`."""
    if not callable(owner.variables):  # It is a user's value that only shares the hook's name.
        return {}
    place = f"{type(owner).__name__}.variables"
    declared = owner.variables(csi, panel)
    if not isinstance(declared, Mapping):
        raise InputError(f"{place} returned a {type(declared).__name__}, expected a dictionary of Variables.")
    found = {}
    for name, variable in declared.items():
        with naming(f"{place}, {name!r}"):
            if not (isinstance(name, str) and name.isidentifier() and name.isascii() and name[0] != "_"):
                raise InputError("a name is stored in files. Start with a letter, and use letters, digits and _.")
            if not isinstance(variable, Variable):
                raise InputError(f"it is a {type(variable).__name__}, expected a torch6dma.Variable.")
            found[EXTRA + name] = variable.checked(csi.power)
    return found


def declared_variables(owners: Iterable[Any], csi: Any, panel: Any) -> dict[str, Variable]:
    """Return the `own_variables` of several parts of a model. No two may use one name."""
    found: dict[str, Variable] = {}
    for owner in owners:
        own = own_variables(owner, csi, panel)
        if twice := sorted(own.keys() & found.keys()):
            raise InputError(f"{type(owner).__name__} declares {twice[0]}, as another part does. Declare it in one.")
        found |= own
    return found
