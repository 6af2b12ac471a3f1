"""Functions of the fading that are not the mean of a sample's value, such as an outage rate or a hardening bound.

The mean of such a function over small batches is not its true value. So wherever the search wants more samples than a
step has, it *pools* them into one longer axis. That suits any function that takes its statistic over the whole axis.
One that has the count of samples built in, as ``.sum(1) / 8`` does, gets batch after batch.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch6dma.errors import warn_all

from .chance import VALIDATION, Batches
from .problem import Function, Outcome, UserProblem, Values
from .trials import TrialCall

PADDING = 16  # times the samples, with which a probe fills the axis
PADDING_FACTOR = 2j  # on the first sample. It gives a padding that is none of the samples, and mostly stronger.
ROUNDING = 1e-4  # of a result's size
BIAS_SAMPLES = 512  # on which the bias of a step's batch is measured
Arrangement = Callable[[Tensor], Tensor]  # from fading [rows, samples, ...] to other fading of any length


def with_pooling(problem: UserProblem, trial: TrialCall) -> UserProblem:
    """Return the problem with pooled samples if its functions allow that. If not, warn of one that needs them."""
    if _takes_any_count(problem, trial):
        return replace(problem, pools_samples=True)
    if not _is_a_mean(problem, trial):
        warn_all(
            [
                f"A function is not the mean of a sample's value, and has the count of {problem.samples} samples built "
                "in. So its reported value is its average over such batches, which may be far from the true one. Take "
                "the count from the fading's shape, as mean(1) and quantile(q, dim=1) do."
            ]
        )
    return problem


def _results(problem: UserProblem, trial: TrialCall, arrange: Arrangement, calls_of: int) -> Tensor:
    """Return all functions of the trial's rows, with the fading rearranged. A call takes ``calls_of`` batches a row."""

    def rearranged(function: Function | None) -> Any:
        if function is None:
            return None
        return lambda x, data, fading: function(x, data, lambda *shape: arrange(fading(*shape)))

    probe = replace(
        problem,
        objective=rearranged(problem.objective),
        constraints=rearranged(problem.constraints),
        equalities=rearranged(problem.equalities),
        most_rows=max(1, problem.most_rows // calls_of),
    )
    return torch.cat(probe.evaluate(trial.x, Batches(VALIDATION), trial.owners), 1).nan_to_num(0.0, 0.0, 0.0)


def _takes_any_count(problem: UserProblem, trial: TrialCall) -> bool:
    """Probe the functions with one constant sample, alone and behind a batch of ordinary ones.

    A statistic of the samples' distribution does not depend on how often a constant sample is repeated. And if the
    ordinary ones change it at all, they change it less among more of the constant.
    """
    assert problem.samples is not None
    longer = PADDING * problem.samples

    def padding(drawn: Tensor, count: int) -> Tensor:
        return (PADDING_FACTOR * drawn[:, :1]).expand(-1, count, *drawn.shape[2:]).clone()

    def constant(count: int) -> Tensor:
        return _results(problem, trial, lambda drawn: padding(drawn, count), PADDING)

    def padded(count: int) -> Tensor:
        return _results(problem, trial, lambda drawn: torch.cat([drawn, padding(drawn, count)], 1), 2 * PADDING)

    try:
        short = constant(problem.samples)
        long = constant(longer)
        among_few = padded(longer)
        among_many = padded(2 * longer)
    except Exception:  # The functions have just run on their own count of samples, so the count is the cause.
        return False
    rounding = ROUNDING * torch.stack([short, among_few]).abs().amax((0, 1))
    effect = (among_few - long).abs()
    ignores_padding = (effect > 10 * rounding) & ((among_few - among_many).abs() < 10 * ROUNDING * effect)
    return not (((short - long).abs() > rounding) | ignores_padding).any()


def _is_a_mean(problem: UserProblem, trial: TrialCall) -> bool:
    """A mean is additive: two batches give the same sum after they have exchanged half of their samples."""
    assert problem.samples is not None
    half = problem.samples // 2

    def scaled(first: float, second: float) -> Tensor:
        return _results(problem, trial, lambda g: torch.cat([first * g[:, :half], second * g[:, half:]], 1), 1)

    strong = scaled(1, 1)
    weak = scaled(-0.5, -0.5)
    exchanged = scaled(1, -0.5) + scaled(-0.5, 1)
    return bool(((strong + weak - exchanged).abs() <= ROUNDING * (strong.abs() + weak.abs()).amax(0)).all())


def step_bias(problem: UserProblem, x: Values) -> Outcome:
    """Return by how much the functions' mean over the steps' batches exceeds their value on all those samples."""
    batches = problem.batches(VALIDATION, BIAS_SAMPLES)
    in_batches = replace(problem, pools_samples=False).evaluate(x, batches)
    pooled = problem.evaluate(x, batches)
    return Outcome(in_batches.terms - pooled.terms, in_batches.constraints - pooled.constraints)
