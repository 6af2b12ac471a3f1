"""From the channel that a user gives a `Precoder` to its `Follower`, with the checks of that function."""

import inspect
from dataclasses import replace

import torch
from torch import Tensor

from torch6dma.errors import InputError

from .following import Follower
from .forms import Scaled
from .powers import Precoder
from .problem import Function, UserProblem, Values, copies
from .trials import TrialCall, check_independence, trial_of


@torch.no_grad()
def with_followers(problem: UserProblem, starts: Values, picks: list[int]) -> UserProblem:
    """Put the variables of a `Follower` in the place of each free precoder that has a channel."""
    following = {name: kind for name, kind in problem.kinds.items() if isinstance(kind, Precoder) and kind.followed}
    kinds = {name: kind for name, kind in problem.kinds.items() if name not in following}
    continuous = [name for name in problem.continuous if name not in following]
    followers = []
    antenna_limits = {}
    for index, (name, kind) in enumerate(following.items()):
        if kind.limits_each_antenna:  # The follower keeps to the sum of those limits, and constraints keep each.
            antenna_limits[name] = _powers_of(problem, name, kind)
            kind = kind.with_power(kind.shape[0] * kind.power, per_antenna=False)
        follower = _follower(problem, name, kind, starts, picks, unseen=list(following)[index:])
        followers.append(follower)
        kinds |= follower.kinds()
        continuous += list(follower.kinds())
    return replace(problem, kinds=kinds, continuous=continuous, followers=followers, antenna_limits=antenna_limits)


def _powers_of(problem: UserProblem, name: str, kind: Precoder) -> Tensor:
    """Return a precoder's limit for each instance."""
    form = problem.forms.get(name)
    if isinstance(form, Scaled):
        return form.factors.square()
    return problem.like.new_full((problem.instances,), kind.power, dtype=torch.float64)


def _follower(
    problem: UserProblem, name: str, kind: Precoder, starts: Values, picks: list[int], unseen: list[str]
) -> Follower:
    """Check the channel of a precoder, which cannot depend on the ``unseen`` variables."""
    assert kind.followed is not None
    function = _without_fading(problem, kind.followed.channel)
    place = f"The channel of the precoder {name!r}"
    antennas = kind.shape[0]

    def channel(trial: TrialCall) -> Tensor:
        x = {key: each for key, each in problem.completed(*trial).items() if key not in unseen}
        try:
            found = function(copies(x), problem.data_of(trial.owners))
        except KeyError as error:
            if error.args[0] in unseen:
                raise InputError(
                    f"{place} uses x[{error.args[0]!r}], but must come from the other variables."
                ) from None
            raise
        rows = len(trial.owners)
        if not isinstance(found, Tensor) or found.ndim != 3 or (len(found), found.shape[2]) != (rows, antennas):
            shape = list(found.shape) if isinstance(found, Tensor) else f"a {type(found).__name__}"
            raise InputError(f"{place} returned {shape} for {rows} rows, expected [{rows}, users, {antennas}].")
        return found

    first = channel(trial_of(problem, starts, picks))
    users = first.shape[1]
    noise = kind.followed.noise.flatten()
    if len(noise) not in (1, users):
        raise InputError(f"{place} has {users} users, but its noise has {len(noise)} numbers.")
    if not first.isfinite().flatten(1).all(1).any():
        raise InputError(f"{place} is NaN or infinite at each random start.")
    check_independence(problem, starts, picks, lambda trial: {place: channel(trial).abs().flatten(1)})
    amplitudes = (kind.power / noise[:, None]).sqrt().to(problem.like.device)
    return Follower(name, kind, function, amplitudes, users)


def _without_fading(problem: UserProblem, channel: Function) -> Function:
    """Return a function of ``x`` and ``data``. One that also needs ``fading`` gets zeros, for the mean channel."""
    try:
        inspect.signature(channel).bind("x", "data")
        return channel
    except ValueError:  # It has no signature.
        return channel
    except TypeError:
        if not problem.samples:
            raise InputError("A precoder's channel must be a function of (x, data).") from None

    def mean_channel(x: Values, data: Values) -> Tensor:
        rows = len(next(each for name, each in (x | data).items() if name not in problem.shared))
        dtype = problem.like.dtype.to_complex()
        found = channel(x, data, lambda *shape: problem.like.new_zeros(rows, 1, *shape, dtype=dtype))
        return found[:, 0] if isinstance(found, Tensor) and found.ndim == 4 else found

    return mean_channel
