"""The warnings at the end of a search. Each says what is wrong with some answers, and what to do about it."""

import math

from torch import Tensor

from .answers import EVALUATION_SAMPLES, Answers
from .kinds import Level
from .nulls import Nulls
from .powers import Precoder
from .problem import UserProblem
from .solution import Solution, instances_in, listed

# From these depths of its nulls on, a plain precoder loses several per cent against one that follows the channel.
DEEP_BESIDE_PORTS = 5.0  # No steps lead from one port to the next, so the precoder cannot adapt on the way.
DEEP_FOR_POWERS = 15.0  # for an objective that is about proportional to the power, such as an SINR
PROPORTIONAL = 0.5  # the least elasticity of such an objective
DEEP_FOR_RATES = 400.0  # for the depth times the streams. A rate is a logarithm, and so loses less.
DEEP_FOR_FOLLOWERS = 15.0  # A following precoder that knows all its nulls has a depth under 1.
BIASED = 0.02  # the share by which a function may differ on a step's samples without a warning


def advice(problem: UserProblem, solution: Solution, found: Answers, no_newton: str | None) -> list[str]:
    """Return the warnings. ``no_newton`` is the reason for which the finish was not Newton's method, if any."""
    count = len(solution.value)
    messages = []
    if not solution.feasible.all():
        messages.append(_not_feasible(solution))
    failed = solution.value.isnan()
    if failed.any():
        messages.append(
            f"The objective of {int(failed.sum())} of {count} instances is NaN or infinite at the answer "
            f"({instances_in(failed)})."
        )
    stalled = found.stalled & solution.feasible & ~failed
    if stalled.any():
        messages.append(
            f"{int(stalled.sum())} of {count} instances have not converged ({instances_in(stalled)}): the search "
            f"ended at a kink, or far from a stationary point. {_remedies(solution, no_newton)}"
        )
    if problem.samples and problem.kinds and found.bias.max() > BIASED:
        messages.append(_biased(problem, found.bias))
    for name, nulls in found.nulls.items():
        messages += _of_nulls(problem, name, nulls)
    return messages


def _not_feasible(solution: Solution) -> str:
    missed = ~solution.feasible
    text = (
        f"{int(missed.sum())} of {len(missed)} instances are not feasible ({instances_in(missed)}). The largest "
        f"violation is {solution.violation.max():.3g}. Violated: {listed(solution.violated_names())}."
    )
    if set(solution.x) == set(solution.fixed or ()):
        return text
    return (
        f"{text} This means that the search found no feasible point, not that there is none. "
        "Try effort='thorough', or pass a feasible design as start."
    )


def _biased(problem: UserProblem, bias: Tensor) -> str:
    assert problem.samples is not None
    pooled = min(EVALUATION_SAMPLES, problem.most_batches * problem.samples)
    return (
        f"A function is not the mean of a sample's value. On the {problem.samples} samples of a step it is off by up "
        f"to {bias.max():.0%} ({instances_in(bias > BIASED)}). The reported numbers are from about {pooled} samples "
        "at once, but the steps were biased, so the answer may not be the best. Raise samples until this warning is "
        "gone. For the least of several means, maximize_min is unbiased at any count."
    )


def _remedies(solution: Solution, no_newton: str | None) -> str:
    kinks = "For the least of several terms, use maximize_min in place of amin. "
    if solution.goal == "maximize_min":
        kinks = ""
    text = (
        f"{kinks}Replace other kinks, such as those of abs, clamp and max, by constraints or a smooth formula. "
        "If there are none, try effort='thorough', and limits that lie nearer to the answer."
    )
    if no_newton is None:
        return text
    return f"{text} The finish was L-BFGS, which is weaker than Newton's method, because {no_newton}."


def _of_nulls(problem: UserProblem, name: str, nulls: Nulls) -> list[str]:
    """Warn of a precoder that holds other variables in place, in most instances."""
    held = _held_variables(problem)
    if not held:
        return []
    depth = nulls.depth.median().item()
    if name not in problem.kinds:
        if depth < DEEP_FOR_FOLLOWERS:
            return []
        return [
            f"The precoder {name!r} has nulls of about {10 * math.log10(depth):.0f} dB that its channel and noise do "
            f"not explain, so it does not follow {listed(held)}, and the answers may be poor. Check that the channel "
            "has a row h_k for every receiver, that each receives h_kᴴ·w with the conjugate, and that noise is in the "
            "unit of |h_kᴴ·w|²."
        ]
    kind = problem.kinds[name]
    assert isinstance(kind, Precoder)
    threshold = DEEP_FOR_RATES / kind.shape[1]
    if nulls.elasticity.median() > PROPORTIONAL:
        threshold = DEEP_FOR_POWERS
    if len(problem.continuous) < len(problem.kinds):
        threshold = DEEP_BESIDE_PORTS
    if depth < threshold:
        return []
    return [
        f"The precoder {name!r} has nulls of about {10 * math.log10(depth):.0f} dB, which hold {listed(held)} in "
        "place. So the answers may be poor local optima. Let it follow the channel, with "
        "Precoder(…, channel=, noise=)."
    ]


def _held_variables(problem: UserProblem) -> list[str]:
    """Name the free variables that may change the channel."""
    held = []
    for name, kind in problem.kinds.items():
        if not (isinstance(kind, Level | Precoder) or name in problem.hidden):
            held.append(repr(name))
    return held
