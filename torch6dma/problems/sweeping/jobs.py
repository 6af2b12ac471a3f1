"""The points of a sweep as jobs, which run here or through an executor."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple, Protocol

from torch6dma.errors import naming

from .points import value_text

POLL_SECONDS = 0.05


class Executor(Protocol):
    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Any: ...


class Job(NamedTuple):
    """The method ``name`` at the value with the number ``point``."""

    name: str
    point: int
    method: Callable[..., Any]
    value: Any
    options: Mapping[str, Any]

    @property
    def place(self) -> str:
        return f"{self.name} at {value_text(self.value)}"


def run_job(job: Job) -> Any:
    with naming(job.place):
        return job.method(job.value, **job.options)


def finished_jobs(jobs: Sequence[Job], executor: Executor | None) -> Iterator[tuple[Job, Any]]:
    """Yield each job with its result, as it ends. If one fails in an executor, the others still end first."""
    if executor is None:
        for job in jobs:
            yield job, run_job(job)
        return
    waiting: dict[int, Any] = {}
    failures = []
    try:
        with getattr(executor, "batch", nullcontext)():  # submitit then makes one Slurm array of them.
            for index, job in enumerate(jobs):
                waiting[index] = executor.submit(run_job, job)
        while waiting:
            index = _first_to_end(waiting)
            try:
                outcome = waiting[index].result()
            except Exception as error:
                error.add_note(f"That was {jobs[index].place}.")
                failures.append(error)
                del waiting[index]
                continue
            del waiting[index]
            yield jobs[index], outcome
    finally:
        for future in waiting.values():
            with suppress(Exception):  # Not every executor can cancel, and the first error matters more.
                future.cancel()
    if failures:
        raise failures[0]


def _first_to_end(waiting: Mapping[int, Any]) -> int:
    """Wait for a job to end. One that cannot say whether it is done counts as such."""
    while True:
        for index, future in waiting.items():
            if not hasattr(future, "done") or future.done():
                return index
        time.sleep(POLL_SECONDS)
