"""The arguments of `maximize`, checked, and as tensors on one device."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from torch6dma.errors import InputError, check_count, did_you_mean, expect, warn_all
from torch6dma.files import PathLike
from torch6dma.numerics.arrays import as_tensor, like_precision
from torch6dma.numerics.randomness import MAX_SEED

from .chance import Random
from .effort import Effort
from .forms import Scaled, Squared
from .kinds import VariableKind, as_searched
from .placing import device_and_precision, kind_on, working_bytes
from .problem import Function, UserProblem, Values, is_continuous
from .reporting import Observer

# A given value counts as outside its limits if the projection moves it by either of these shares:
OF_A_STEP = 0.02
OF_ITSELF = 2e-3  # enough for a unit vector that was typed with three digits


@dataclass(frozen=True)
class Request:
    """The arguments of `maximize` as they were given, and the ``goal``, which is the name of the function."""

    goal: str
    objective: Function
    variables: Mapping[str, VariableKind]
    data: Mapping[str, Any] | None = None
    constraints: Function | None = None
    equalities: Function | None = None
    samples: int | None = None
    fixed: Mapping[str, Any] | None = None
    method: str = "cssca"
    seed: int = 0
    start: Mapping[str, Any] | None = None
    effort: Effort | str = "default"
    device: torch.device | str | None = None
    dtype: torch.dtype = torch.float32
    memory_gb: float | None = None
    progress: bool | None = None
    observer: Observer | None = None
    shared: Mapping[str, Any] | None = None
    backend: str = "auto"
    store: PathLike | None = None

    @classmethod
    def of(
        cls,
        goal: str,
        objective: Function,
        variables: Mapping[str, VariableKind],
        data: Mapping[str, Any] | None,
        options: Mapping[str, Any],
    ) -> Self:
        known = [field.name for field in fields(cls) if field.name != "goal"]
        for name in options:
            if name not in known:
                raise TypeError(f"{goal}() has no argument {name!r}.{did_you_mean(name, known)}")
        return cls(goal, objective, variables, data, **options)


def problem_of(request: Request) -> UserProblem:
    """Return the problem as the arguments state it. Its functions have not been called yet."""
    if hasattr(request.data, "csi") or hasattr(request.data, "directions"):
        raise InputError(
            f"data is a {type(request.data).__name__}, expected a dictionary of arrays. "
            "torch6dma.as_instances(site, ap=0) returns one AP's paths as such."
        )
    for name in ("variables", "data", "fixed", "start", "shared"):
        expect(name, getattr(request, name), Mapping)
    data = {} if request.data is None else request.data
    fixed = request.fixed or {}
    shared = request.shared or {}
    if not request.variables or not all(isinstance(name, str) for name in (*request.variables, *data, *shared)):
        raise InputError("variables needs at least one entry, and the names of variables and data must be text.")
    optional = [function for function in (request.constraints, request.equalities) if function is not None]
    if not all(callable(function) for function in [request.objective, *optional]):
        raise InputError("objective, constraints and equalities must each be one function of (x, data).")
    if twice := [name for name in shared if name in data]:
        raise InputError(f"{twice[0]!r} is in both data and shared, which the functions get in one dictionary.")
    like = device_and_precision({**data, **shared}, request.device, request.dtype)
    variables = {name: _placed(name, kind, like) for name, kind in request.variables.items()}
    tensors, instances = checked_data(data, like)
    free = {name: kind for name, kind in variables.items() if name not in fixed}
    searched = {name: as_searched(kind) for name, kind in free.items()}
    kinds = {name: free[name] if each is None else kind_on(each.kind, like.device) for name, each in searched.items()}
    for name, kind in variables.items():
        _check_instances(name, kind, instances)
    return UserProblem(
        goal=request.goal,
        objective=request.objective,
        constraints=request.constraints,
        equalities=request.equalities,
        kinds=kinds,
        continuous=[name for name, kind in kinds.items() if is_continuous(one_start(kind, like))],
        forms={name: each.form for name, each in searched.items() if each is not None},
        fixed=given_values("fixed", fixed, variables, instances, like),
        data=tensors,
        shared={name: _converted(f"shared[{name!r}]", each, like) for name, each in shared.items()},
        instances=instances,
        samples=None if request.samples is None else check_count("samples", request.samples),
        seed=check_count("seed", request.seed, 0, MAX_SEED),
        like=like,
        memory_bytes=working_bytes(request.memory_gb, like.device) / 2,  # for the calls, and as much for candidates
    )


def _check_instances(name: str, kind: VariableKind, instances: int) -> None:
    form = getattr(as_searched(kind), "form", None)
    scaled = form.scaled if isinstance(form, Squared) else form
    if isinstance(scaled, Scaled) and len(scaled.factors) != instances:
        raise InputError(
            f"variables[{name!r}] has {len(scaled.factors)} limits, expected one number, or one for each of "
            f"{instances} instances."
        )


def starts_of(request: Request, problem: UserProblem) -> Values:
    """Return ``start`` as the search holds it, with a row for each instance."""
    kinds = {name: kind_on(kind, problem.like.device) for name, kind in request.variables.items()}
    start = {name: each for name, each in (request.start or {}).items() if name not in problem.fixed}
    given = given_values("start", start, kinds, problem.instances, problem.like)
    return {name: problem.forms[name].inward(each) if name in problem.forms else each for name, each in given.items()}


def _placed(name: str, kind: object, like: Tensor) -> VariableKind:
    if not isinstance(kind, VariableKind):
        raise InputError(f"variables[{name!r}] is a {type(kind).__name__}, expected a kind such as Antennas or Box.")
    return kind_on(kind, like.device)


def _converted(name: str, values: Any, like: Tensor) -> Tensor:
    given = as_tensor(name, values).detach().resolve_conj()
    if not is_continuous(given):
        return given.to(like.device, copy=True)
    tensor = like_precision(given, like).clone()
    largest = given[given.isfinite()].abs().max().item() if given.isfinite().any() else 0
    if largest and not torch.finfo(like.dtype).tiny < largest < torch.finfo(like.dtype).max:
        raise InputError(f"{name} goes up to {largest:.3g}, which {like.dtype} cannot hold. Pass dtype=torch.float64.")
    return tensor


def checked_data(data: Mapping[str, Any], like: Tensor) -> tuple[Values, int]:
    """Return the data and the number of instances. Without data there is one."""
    found = {name: _converted(f"data[{name!r}]", values, like) for name, values in data.items()}
    lengths = {tuple(each.shape[:1]) for each in found.values()} or {(1,)}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        shapes = ", ".join(f"{name} {list(each.shape)}" for name, each in found.items())
        raise InputError(
            f"The data have the shapes {shapes}. The first axis of each must be the instance. "
            "Pass what all instances share in shared=, and the functions find it in data, without that axis."
        )
    return found, lengths.pop()[0]


def one_start(kind: VariableKind, like: Tensor) -> Tensor:
    """Return a row of a variable, which shows its shape and its type."""
    if (searched := as_searched(kind)) is not None:
        first = torch.zeros(1, dtype=torch.long, device=like.device)
        return like_precision(searched.form.outward(one_start(searched.kind, like)[None], first), like)[0]
    drawn = kind.draw(Random(torch.Generator().manual_seed(0), 3, 1, like.device))
    if not isinstance(drawn, Tensor) or drawn.shape[:1] != (3,):
        raise InputError(f"{type(kind).__name__}.draw must return a row for each start, as random.uniform(…) does.")
    drawn = like_precision(drawn, like) if is_continuous(drawn) else drawn
    if not isinstance(start := kind.project(drawn), Tensor) or (start.shape, start.dtype) != (drawn.shape, drawn.dtype):
        raise InputError(f"{type(kind).__name__}.project must keep the shape and the dtype of its argument.")
    return start[0]


def given_values(
    argument: str, values: Mapping[str, Any], kinds: Mapping[str, VariableKind], instances: int, like: Tensor
) -> Values:
    """Return ``fixed`` or ``start`` with a row for each instance."""
    found = {}
    for name, value in values.items():
        place = f"{argument}[{name!r}]"
        if name not in kinds:
            raise InputError(f"{place} is not among the free variables {', '.join(kinds)}.")
        model = one_start(kinds[name], like)
        value = _converted(place, value, like)
        if value.shape not in (model.shape, (instances, *model.shape)):
            each = [instances, *model.shape]
            raise InputError(
                f"{place} has shape {list(value.shape)}, expected {each[1:]}, or {each} for each instance."
            )
        loses = (value.is_complex() and not model.is_complex()) or (not is_continuous(model) and (value % 1 != 0).any())
        if loses or not value.isfinite().all():
            raise InputError(f"{place} must hold finite numbers that fit the variable's {model.dtype}.")
        found[name] = value = value.to(model.dtype).expand(instances, *model.shape)
        if _is_outside(kinds[name], value):
            fate = "It is used as it is" if argument == "fixed" else "It is moved inside"
            warn_all([f"{place} lies outside the variable's limits. {fate}. Regions are centred on 0."])
    return found


def _is_outside(kind: VariableKind, value: Tensor) -> bool:
    inside = kind.project(value.clone())
    if not is_continuous(value):
        return bool((inside != value).any())
    step = kind.step(value)
    move = (inside - value).abs()
    return bool(((move > OF_A_STEP * step) | (move > OF_ITSELF * (value.abs() + OF_ITSELF * step))).any())
