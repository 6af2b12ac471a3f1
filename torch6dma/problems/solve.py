"""`maximize`, `minimize` and `maximize_min`, which differ only in how they read the objective."""

from collections.abc import Mapping
from typing import Any

import torch

from torch6dma.files import PathLike

from .chunks import METHODS, solve
from .effort import Effort
from .inputs import Request
from .kinds import VariableKind
from .problem import Function
from .reporting import Observer
from .solution import Solution

__all__ = ["METHODS", "maximize", "maximize_min", "minimize"]


def maximize(
    objective: Function,
    variables: Mapping[str, VariableKind],
    data: Mapping[str, Any] | None = None,
    *,
    constraints: Function | None = None,
    equalities: Function | None = None,
    samples: int | None = None,
    fixed: Mapping[str, Any] | None = None,
    method: str = "cssca",
    seed: int = 0,
    start: Mapping[str, Any] | None = None,
    effort: Effort | str = "default",
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.float32,
    memory_gb: float | None = None,
    progress: bool | None = None,
    observer: Observer | None = None,
    shared: Mapping[str, Any] | None = None,
    backend: str = "auto",
    store: PathLike | None = None,
) -> Solution:
    """Maximise an objective for each instance of a problem.

    The functions get *rows*: instances, repeated or left out as the search needs, each with one candidate for the
    variables. They must compute each row from that row alone. The search is local, from many starts.

    Args:
        objective: ``objective(x, data)`` returns ``[rows]``. Both are dictionaries of tensors ``[rows, ...]``.
        variables: Each variable's kind, by name.
        data: Arrays or tensors whose first axis is the instance. Without any, there is one instance.
        constraints: ``constraints(x, data)`` returns ``[rows, C]``. Each is to be at most 0, in any unit.
        equalities: ``equalities(x, data)`` returns ``[rows, E]``. Each is to be 0. It counts as met if it is off by
            less than it changes when the variables change by 1e-5 of their values.
        samples: If given, these functions take a third argument. ``fading(*shape)`` returns unit complex Gaussians
            ``[rows, samples, *shape]``, and each function returns its mean, or another statistic, over axis 1.
            Steps see this many samples. Comparisons and the reported value see more.
        fixed: Values for some variables, which then stay as they are: one value, or one for each instance.
        method: ``cssca``, or the baselines ``swarm``, ``alternating`` and ``random``, on as many evaluations.
        seed: It fixes the starts and the fading.
        start: Values for some variables, in the form of ``fixed``, which take the place of the first random start.
            Those of fixed variables are left out, so an earlier answer's ``x`` serves.
        effort: ``glance``, ``quick``, ``default``, ``thorough`` or an `Effort`. ``default`` chooses its plan from the
            sort of problem, and `Solution.effort` shows it.
        device: ``cpu``, ``cuda``, or ``auto`` for a GPU if one works. By default it is that of the data.
        dtype: The precision of the real numbers that the functions get. Complex ones match it.
        memory_gb: The working memory, beside the data. By default it is 1 on a CPU, and 70% of what is free on a GPU.
        progress: Whether to show progress. By default it appears after ten seconds.
        observer: ``observer(evaluations, values, instances)`` gets each point of `Solution.curve` as it is found, for
            the range of instances that is in work.
        shared: Arrays that all instances share. The functions find them in ``data``, on the search's device and in its
            precision, and without an axis for the rows.
        backend: What computes our formulas and the steps: ``fused`` (compiled for a CPU), ``torch`` or ``reference``.
            ``auto`` takes ``fused`` for a large job on a CPU, and otherwise ``torch``. Each rounds in its own way.
        store: A folder that keeps each finished chunk of instances, so that the same call goes on after a stop. A
            chunk is reused only for the same data, options, code and constants. Many problems may share the folder.

    Returns:
        A `Solution`. A warning names the instances that are not feasible or have not converged, with the remedy.

    Examples:
        >>> from torch6dma.problems import Antennas, maximize, steering
        >>> def power(x, data):  # of two paths that add at one antenna
        ...     return (steering(x["rx"], data["direction"])[:, 0] * data["gain"]).sum(-1).abs().square()
        >>> data = {"direction": [[[0.3], [-0.6]]], "gain": [[1.0, 2.0j]]}
        >>> maximize(power, {"rx": Antennas(1, size=2)}, data).value.round(decimals=3)
        tensor([9.], dtype=torch.float64)
    """
    request = Request(
        goal="maximize",
        objective=objective,
        variables=variables,
        data=data,
        constraints=constraints,
        equalities=equalities,
        samples=samples,
        fixed=fixed,
        method=method,
        seed=seed,
        start=start,
        effort=effort,
        device=device,
        dtype=dtype,
        memory_gb=memory_gb,
        progress=progress,
        observer=observer,
        shared=shared,
        backend=backend,
        store=store,
    )
    return solve(request)


def minimize(
    objective: Function, variables: Mapping[str, VariableKind], data: Mapping[str, Any] | None = None, **options: Any
) -> Solution:
    """Minimise an objective for each instance of a problem. The arguments are those of `maximize`.

    Returns:
        A `Solution`, whose ``value`` and ``curve`` are the objective itself.

    Examples:
        >>> from torch6dma.problems import Box, minimize
        >>> def squares(x, data):
        ...     return x["p"].square().sum(1)
        >>> def off_the_line(x, data):  # [rows, 1]
        ...     return x["p"].sum(1, keepdim=True) - 2
        >>> best = minimize(squares, {"p": Box(2, -5, 5)}, equalities=off_the_line)
        >>> best.x["p"].round(decimals=3), best.converged
        (tensor([[1., 1.]]), tensor([True]))
    """
    return solve(Request.of("minimize", objective, variables, data, options))


def maximize_min(
    objective: Function, variables: Mapping[str, VariableKind], data: Mapping[str, Any] | None = None, **options: Any
) -> Solution:
    """Maximise the least of several terms, such as the users' SINRs. The arguments are those of `maximize`.

    ``objective(x, data)`` returns all terms, ``[rows, terms]``, so the search sees each one's gradient. Their minimum
    has a kink at the optimum, where a search on it would stall.

    Returns:
        A `Solution`, whose ``value`` is the least term. With ``samples``, it is the least of the terms' means.

    Examples:
        >>> from torch6dma.problems import Box, maximize_min
        >>> def snrs(x, data):  # of two users who share one unit of power
        ...     return torch.stack([3 * x["share"], 1 - x["share"]], 1)
        >>> maximize_min(snrs, {"share": Box((), 0, 1)}).value.round(decimals=4)
        tensor([0.7500], dtype=torch.float64)
    """
    return solve(Request.of("maximize_min", objective, variables, data, options))
