"""`sweep`: it checks its arguments, runs the points, and keeps those that are finished."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torch6dma.errors import InputError, expect, naming, plain, warn_all
from torch6dma.files import PathLike, check_writable, write_csv
from torch6dma.numerics.arrays import as_real

from ..solution import Solution, instances_in
from .jobs import Executor, Job, finished_jobs
from .points import value_text
from .result import Sweep
from .tables import CSV_COLUMNS, csv_rows
from .trust import behind_fixed

Method = Callable[..., Solution | ArrayLike]
ENDINGS = ("csv", "tex", "png", "pdf")


def sweep(
    values: Sequence[Any],
    methods: Mapping[str, Method],
    label: str,
    measure: str = "Sum rate (bit/s/Hz)",
    *,
    reference: str | None = None,
    published: Mapping[str, Sequence[float]] | None = None,
    save: PathLike | None = None,
    executor: Executor | None = None,
    warm_start: bool = False,
    decibels: str | None = None,
    log_axes: str = "",
    feasible_only: bool = False,
    panels: Sequence[str] = ("means", "gains"),
) -> Sweep:
    """Run each method at each value, and compare them on the same instances.

    A warning says if a `Solution` is worse, in some instances, than one that holds more of its variables fixed. If the
    sweep is stopped or fails, the exception shows the finished points, and holds them in its attribute ``sweep``.

    Args:
        values: Those of the swept setting.
        methods: By the name that a legend shows. Each takes one value, and returns a `Solution` or one number for each
            instance. All must use the same instances, in the same order.
        label, measure: The texts of the two axes. These and the names may be `Math`.
        reference: The method that gains are measured over. By default it is the last, if there are several.
        published: Means from elsewhere at the same values, by name, with NaN for none. They are drawn as points, as
            they are, so give them in decibels if the sweep is.
        save: A stem for `Sweep.save`. Until the sweep ends, its finished points are in ``STEM.partial.csv``.
        executor: Any object whose ``submit(function, *arguments)`` returns a job with ``result()``, such as those of
            submitit, Dask and ``concurrent.futures``. Each method at each value is one job.
        warm_start: Whether every method is called as ``method(value, start=x)``, with the ``x`` of its own `Solution`
            at the value before. The start is None at the first value, and after plain numbers.
        decibels: ``"dB"`` for a ratio, or ``"dBm"`` for a power in watts. Each instance is converted before the mean.
        log_axes: ``"x"``, ``"y"`` or ``"xy"``.
        feasible_only: Whether the means at each value are over just the instances that are feasible for all methods.
        panels: Some of ``means``, ``gains`` and ``feasible``, which is the share of feasible instances. Without
            ``gains``, the table leaves them out too.
    """
    swept = _checked_values(values)
    _check_methods(methods, warm_start)
    reference = reference or (list(methods)[-1] if len(methods) > 1 else None)
    if reference is not None and (not isinstance(reference, str) or reference not in methods):
        raise InputError(f"reference is {reference!r}, expected the name of a method.")
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor is a {type(executor).__name__}, expected an object with a method submit.")
    found = Sweep(
        values=swept,
        results={name: np.full((len(swept), 0), np.nan) for name in methods},
        infeasible={name: [0] * len(swept) for name in methods},
        label=label,
        measure=measure,
        reference=reference,
        published=_checked_published(published or {}, methods, len(swept)),
        solutions={name: [None] * len(swept) for name in methods},
        decibels=decibels,
        log_axes=log_axes,
        feasible_only=feasible_only,
        panels=panels,
    )
    if save is not None:
        _check_stem(save)

    points = list(range(len(swept)))
    try:
        for together in [[point] for point in points] if warm_start else [points]:
            jobs = [_job(found, methods, name, point, warm_start) for point in together for name in methods]
            for job, outcome in finished_jobs(jobs, executor):
                found = _with_point(found, job, outcome)
                _keep(found, job.point, save)
        if save is not None:
            found.save(save)
            Path(f"{save}.partial.csv").expanduser().unlink(missing_ok=True)
    except BaseException as error:  # Ctrl-C too
        _attach(found, error, save)
        raise
    return found


def _checked_values(values: Sequence[Any]) -> list[Any]:
    if isinstance(values, str) or not hasattr(values, "__iter__") or not (swept := [plain(each) for each in values]):
        raise InputError("sweep needs a list of values, and a dictionary of methods.")
    return swept


def _check_methods(methods: Mapping[str, Method], warm_start: bool) -> None:
    expect("methods", methods, Mapping)
    if not methods:
        raise InputError("sweep needs a list of values, and a dictionary of methods.")
    for name, method in methods.items():
        if not callable(method):
            raise InputError(f"methods[{name!r}] is a {type(method).__name__}, expected a function of the value.")
        try:
            with suppress(ValueError):  # It has no signature.
                inspect.signature(method).bind("value", **({"start": None} if warm_start else {}))
        except TypeError as error:
            call = "method(value, start=x)" if warm_start else "method(value)"
            raise InputError(f"methods[{name!r}] cannot be called as {call}: {error}.") from None


def _checked_published(
    published: Mapping[str, Sequence[float]], methods: Mapping[str, Method], count: int
) -> dict[str, list[float]]:
    expect("published", published, Mapping)
    found = {}
    for name, given in published.items():
        numbers = plain(given)
        is_list = isinstance(numbers, Sequence) and len(numbers) == count
        if name in methods or not is_list or not all(isinstance(plain(each), int | float) for each in numbers):
            raise InputError(
                f"published[{name!r}] needs a name of its own, and a number for each of {count} values. "
                "Write math.nan where there is none."
            )
        found[name] = [float(each) for each in numbers]
    return found


def _check_stem(stem: PathLike) -> None:
    if not isinstance(stem, str | Path) and not hasattr(stem, "__fspath__"):
        raise InputError(f"save is {stem!r}, expected a path without an ending, such as 'figures/rate'.")
    if str(stem) in ("", ".") or str(stem).endswith(("/", "\\")):
        raise InputError(f"save is {str(stem)!r}, which names a folder. Add the files' name, without an ending.")
    for ending in ENDINGS:
        check_writable(f"{stem}.{ending}")


def _job(found: Sweep, methods: Mapping[str, Method], name: str, point: int, warm_start: bool) -> Job:
    options = {}
    if warm_start:
        before = found.solution(name, point - 1) if point else None
        options["start"] = None if before is None else before.x
    return Job(name, point, methods[name], found.values[point], options)


def _with_point(found: Sweep, job: Job, outcome: Solution | ArrayLike) -> Sweep:
    """Return the sweep with one more point."""
    solution = outcome if isinstance(outcome, Solution) else None
    with naming(job.place):
        row = as_real("The result", outcome if solution is None else solution.value).detach().cpu().numpy()
        if row.ndim != 1 or not len(row) or found.instances not in (0, len(row)):
            raise InputError(f"it gave {list(row.shape)} numbers, expected a finite one for each instance.")
        if not np.isfinite(row).all():
            raise InputError(f"it gave NaN or an infinite number for {instances_in(~np.isfinite(row))}.")
    blank = np.full((len(found.values), len(row)), np.nan)
    results = {name: (each if found.instances else blank).copy() for name, each in found.results.items()}
    results[job.name][job.point] = row
    infeasible = {name: list(each) for name, each in found.infeasible.items()}
    infeasible[job.name][job.point] = 0 if solution is None else int((~solution.feasible).sum())
    solutions = {name: list(each) for name, each in found.solutions.items()}
    solutions[job.name][job.point] = solution
    return replace(found, results=results, infeasible=infeasible, solutions=solutions)


def _keep(found: Sweep, point: int, save: PathLike | None) -> None:
    """Write the finished points. Once all methods have reached this one, check it."""
    if all(found.is_done(name, point) for name in found.results):
        solutions = {name: found.solution(name, point) for name in found.results}
        warn_all(behind_fixed(solutions, found.reference, value_text(found.values[point])))
        for name in found.results:
            found.shown(name, point)  # It refuses a result that has no decibels.
    if save is not None:
        with suppress(InputError):  # Another method may still make that instance not count.
            write_csv(f"{save}.partial.csv", CSV_COLUMNS, csv_rows(found))


def _attach(found: Sweep, error: BaseException, save: PathLike | None) -> None:
    if not found.instances:
        return
    error.sweep = found  # type: ignore[attr-defined]
    try:
        text = str(found)
    except InputError:  # The decibels were the cause.
        text = str(replace(found, decibels=None))
    file = "" if save is None else f", and {save}.partial.csv has their means"
    error.add_note(f"The finished points are in this exception's attribute sweep{file}:\n{text}")
