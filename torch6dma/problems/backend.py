"""Which backend computes our formulas and the steps during a search."""

import torch

from torch6dma.backends import resolve, using
from torch6dma.errors import check_choice, warn_all

from .problem import ONE_BATCH, Outcome, UserProblem
from .trials import TrialCall

BACKENDS = ("auto", "fused", "torch", "reference")
# From either size on, a job is worth loading the compiled kernels, and compiling them once on a machine.
FUSED_FROM = 200_000  # evaluations in all. The README's example has 167,000, and the kernels do not speed it up.
FUSED_INSTANCES = 100
AGREEMENT = 0.02  # of each function's and each gradient's size. Ill-conditioned rows magnify rounding.


def backend_for(name: str, problem: UserProblem, evaluations: int) -> str:
    """Return the backend that a name means for a job of this many evaluations in all."""
    check_choice("backend", name, BACKENDS)
    if name != "auto":
        return resolve(name, problem.like.device)
    is_large = evaluations >= FUSED_FROM or problem.instances >= FUSED_INSTANCES
    return "fused" if problem.like.is_cpu and is_large else "torch"


def _unequal_weights(outcome: Outcome, _: slice) -> Outcome:
    """With equal weights the two halves of an equality would cancel, and leave only rounding to compare."""
    return Outcome(*(torch.ones_like(each).cumsum(1) for each in outcome))


def tried(backend: str, problem: UserProblem, trial: TrialCall, names: list[str]) -> str:
    """Return the backend if the user's functions give the same numbers and gradients on it, and otherwise reference."""
    if backend == "reference":
        return backend

    def numbers(name: str) -> list[torch.Tensor]:
        with using(name):
            outcome, grads = problem.with_gradient(
                trial.x, ONE_BATCH, names, _unequal_weights if names else None, trial.owners
            )
        return [each.nan_to_num(0.0, 0.0, 0.0) for each in (*outcome, *grads.values())]

    try:
        pairs = zip(numbers(backend), numbers("reference"), strict=True)
        if all((fast - plain).norm() <= AGREEMENT * plain.norm() for fast, plain in pairs):
            return backend
        reason = "give other numbers"
    except RuntimeError as error:  # They have just run on the formulas, so the backend is the cause.
        reason = f"fail ({str(error).splitlines()[0]})"
    warn_all([f"The functions {reason} with backend={backend}, so the slower plain formulas are used."])
    return "reference"
