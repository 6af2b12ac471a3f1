"""What both optimizers share: argument checks, schedules, boxes and portable state."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.optimizer import ParamsT

Bound = float | Tensor | None
Bounds = tuple[Bound, Bound]
Schedule = float | tuple[float, float] | Callable[[int], float]

SCHEDULES = ("rho", "gamma")


def schedule_value(group: dict[str, Any], name: str, step: int) -> float:
    """Evaluate a constant, a function of the step, or ``(a, p)`` meaning (a / (a + step)) ** p."""
    schedule = group[name]
    if name == "rho" and group.get("momentum") is not None:
        value = 1 - float(group["momentum"])
    elif callable(schedule):
        value = float(schedule(step))
    elif isinstance(schedule, Sequence):
        value = (schedule[0] / (schedule[0] + step)) ** schedule[1]
    else:
        value = schedule
    if not 0 < value <= 1:
        raise ValueError(f"{name} is {value} at step {step}, expected a value in (0, 1].")
    return value


def shrinkage(group: dict[str, Any]) -> float:
    """Return the share of x that the weight decay takes from the surrogate's best point."""
    return float(group["lr"]) * group.get("weight_decay", 0.0)


def real_pairs(tensor: Tensor) -> Tensor:
    """View a complex tensor as real pairs, so that every coordinate is one real number."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def working_dtype(param: Tensor) -> torch.dtype:
    """Return the real dtype of a parameter's state: its own, but at least float32."""
    return torch.promote_types(param.dtype.to_real(), torch.float32)


def box(group: dict[str, Any], param: Tensor) -> Bounds:
    """Return the group's bounds, tensors among them on the parameter's device and in its working dtype."""
    bounds = group["bounds"] or (None, None)
    lower, upper = (b.to(param.device, working_dtype(param)) if isinstance(b, Tensor) else b for b in bounds)
    return lower, upper


def exact(param: Tensor, state: dict[str, Any]) -> Tensor:
    """Return the real coordinates to update in place: the parameter's own or, in half precision, a float32 copy.

    The copy includes what rounding took from earlier steps. Pass it to `write_back` afterwards.
    """
    point = real_pairs(param)
    if point.dtype == working_dtype(param):
        return point
    return point.float() + state.setdefault("residual", torch.zeros_like(point, dtype=torch.float32))


def write_back(param: Tensor, state: dict[str, Any], value: Tensor, bounds: Bounds) -> None:
    point = real_pairs(param)
    if point.dtype != value.dtype:
        rounded = value.to(point.dtype)
        for bound, outside, inward in zip(bounds, (torch.lt, torch.gt), (math.inf, -math.inf), strict=True):
            if bound is not None:  # Rounding must not leave the box.
                nearer = rounded.nextafter(torch.full_like(rounded, inward))
                rounded = torch.where(outside(rounded.float(), bound), nearer, rounded)
        torch.sub(value, point.copy_(rounded), out=state["residual"])


def project_(tensor: Tensor, bounds: Bounds) -> None:
    if bounds[0] is not None:
        tensor.clamp_min_(bounds[0])
    if bounds[1] is not None:
        tensor.clamp_max_(bounds[1])


def require_finite(tensors: Sequence[Tensor], what: str) -> None:
    """Raise if any entry is NaN or infinite. Waits once for each device."""
    for device in {t.device for t in tensors if not t.is_meta}:
        here = [t for t in tensors if t.device == device]
        # A sum is the cheapest pass that any NaN or infinity survives. It may overflow, hence the second look.
        sums = [t.sum() if t.ndim else t for t in here]
        total = sum(map(Tensor.item, sums)) if device.type == "cpu" else torch.stack(sums).sum().item()
        if not math.isfinite(total) and not all(t.isfinite().all() for t in here):
            raise FloatingPointError(f"{what} is NaN or infinite. The step was not taken and no state has changed.")


class SurrogateOptimizer(Optimizer):
    """An optimizer whose groups hold the arguments that `CSSCA` and `ConstrainedCSSCA` have in common."""

    FORMAT = 1  # of the state that it saves

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        # torch.distributed.checkpoint loads only the keys that a live group has.
        defaults = {**defaults, "format": self.FORMAT}
        if (
            defaults["weight_decay"] == 0
        ):  # It also demands them all, and a checkpoint of an earlier release lacks this.
            del defaults["weight_decay"]
        super().__init__(params, defaults)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        add: Any = super().add_param_group
        if add.__func__ is Optimizer.add_param_group:  # Its wrapper imports the compiler, which takes as long as torch.
            add = partial(inspect.unwrap(add.__func__), self)
        add(param_group)
        try:
            _check_group(self.param_groups[-1])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        """Return tensors and plain values only. A schedule given as a function is left out, as in ``LambdaLR``."""
        with self.register_state_dict_post_hook(lambda _, state: self._saved(state), prepend=True):
            return super().state_dict()

    def _saved(self, state: dict[str, Any]) -> dict[str, Any]:
        for group in state["param_groups"]:
            group.update({name: None for name in SCHEDULES if callable(group[name])})
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state. The checks come after your pre-hooks, and before anything changes."""
        tensors: dict[Any, dict[str, Any]] = {}

        def before(_: Optimizer, state: dict[str, Any]) -> dict[str, Any]:
            groups = self._checked_groups(state["param_groups"])
            tensors.update(self._loaded(state["state"], groups))
            return {"state": {}, "param_groups": groups}  # torch would round the state to the parameters' dtype

        with (
            self.register_load_state_dict_pre_hook(before),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(tensors), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def _checked_groups(self, saved: list[dict[str, Any]]) -> list[dict[str, Any]]:
        if [len(group["params"]) for group in saved] != [len(group["params"]) for group in self.param_groups]:
            raise ValueError("The state has a different number of parameter groups, or of parameters in one.")
        defaults = {name: value for name, value in self.defaults.items() if name != "weight_decay"}
        groups = [{**defaults, "momentum": None, "format": None, **group} for group in saved]
        for group, current in zip(groups, self.param_groups, strict=True):
            if group["format"] not in range(1, self.FORMAT + 1):
                raise ValueError(
                    f"The state has format {group['format']}, and {type(self).__name__} reads {self.FORMAT}."
                )
            for name in SCHEDULES:
                if group[name] is None:
                    if not callable(current[name]):
                        raise ValueError(f"The state was saved with a function as {name}. Pass it to the constructor.")
                    group[name] = current[name]
            group.update(bounds=_checked_bounds(group["bounds"], current["params"]), format=self.FORMAT)
        return groups

    def _loaded(self, state: dict[Any, Any], groups: list[dict[str, Any]]) -> dict[Any, dict[str, Any]]:
        """Return copies of each parameter's saved entries, on its device and in its working dtype."""
        keys, params = ([p for group in each for p in group["params"]] for each in (groups, self.param_groups))
        return {
            param: {
                name: value.to(param.device, working_dtype(param), copy=True) if isinstance(value, Tensor) else value
                for name, value in state[key].items()
            }
            for key, param in zip(keys, params, strict=True)
            if state.get(key)
        }


def _check_group(group: dict[str, Any]) -> None:
    if not 0 <= group["lr"] < math.inf:
        raise ValueError(f"lr is {group['lr']}, expected a finite value of at least 0.")
    if not 0 <= group.get("weight_decay", 0.0) < math.inf:
        raise ValueError(f"weight_decay is {group['weight_decay']}, expected a finite value of at least 0.")
    if not 0 <= group["beta"] < 1:
        raise ValueError(f"beta is {group['beta']}, expected a value in [0, 1).")
    if not group["eps"] > 0:
        raise ValueError(f"eps is {group['eps']}, expected a positive value.")
    for name in SCHEDULES:
        schedule = group[name]
        if isinstance(schedule, Sequence):
            if len(schedule) != 2 or not (schedule[0] > 0 and schedule[1] >= 0):
                raise ValueError(f"{name} is {schedule}, expected (a, p) with a > 0 and p >= 0.")
            group[name] = (float(schedule[0]), float(schedule[1]))
        elif not callable(schedule):
            group[name] = float(schedule)
        schedule_value(group, name, 0)
    group["bounds"] = _checked_bounds(group["bounds"], group["params"])


def _checked_bounds(bounds: Any, params: list[Tensor]) -> Bounds | None:
    if bounds is None or not params:
        return None
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise ValueError(f"bounds is {bounds!r}, expected (lower, upper).")
    if any(p.is_complex() for p in params):
        raise ValueError(
            "Complex numbers have no order, so a complex parameter cannot have bounds. Put it in a group with "
            "bounds=None, or keep a real [..., 2] parameter and use torch.view_as_complex in the model."
        )
    lower, upper = (_checked_bound(b, params) for b in bounds)
    low = torch.as_tensor(-math.inf if lower is None else lower, dtype=torch.float64, device=params[0].device)
    high = torch.as_tensor(math.inf if upper is None else upper, dtype=torch.float64, device=params[0].device)
    if not low.is_meta and not ((low <= high) & (low < math.inf) & (high > -math.inf)).all():
        raise ValueError("bounds leave an empty box: some lower bound is above its upper bound, or is NaN.")
    return lower, upper


def _checked_bound(bound: Any, params: list[Tensor]) -> Bound:
    if bound is None:
        return None
    if isinstance(bound, int | float):
        return float(bound)
    tensor = bound.detach() if isinstance(bound, Tensor) else torch.as_tensor(bound, dtype=torch.float64)
    for param in params:
        sizes = zip(reversed(tensor.shape), reversed(param.shape), strict=False)
        if tensor.ndim > param.ndim or any(size not in (1, full) for size, full in sizes):
            raise ValueError(f"A bound of shape {list(tensor.shape)} does not fit a parameter of {list(param.shape)}.")
    same_dtype = all(p.dtype == params[0].dtype for p in params)
    return tensor.to(params[0].device, working_dtype(params[0]) if same_dtype else tensor.dtype, copy=True)
