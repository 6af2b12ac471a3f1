"""Each AP finds a good start for itself, among many poses.

Under local MMSE a user's SINRs nearly add over the APs, so one pass of fading scores a pose for every AP, and each AP
keeps its own best. Half of the poses are drawn anywhere, and the other half point near the best of those. One in twelve
then takes a few steps of the solver, the best quarter of those twice as many, and so on. This uses the system's channel
and the objective, with the local receiver's uplink in place of any other.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.hardware import Design, Variable
from torch6dma.receivers import LSFD
from torch6dma.receivers.local import unit_columns

from .problem import Problem
from .search import Search
from .settings import Solver
from .starts import scattered_poses
from .trial_poses import local_sinr, packed, sinr_scores, with_ap, with_pose

BATCH_ENTRIES = 2**18  # On a CPU, candidates share a batch while their responses have at most this many entries.
LEADERS = 16  # One pose in this many leads others.
NEAR = 0.4  # Their angles differ from the leader's by up to this share of their limits.
RHO = 0.5  # A few steps have no time for a long average, or for a decay.
SWEEPS = 2  # through the APs, each of which answers the others' choices
Report = Callable[[int, Callable[[], Design]], None]


@dataclass(frozen=True, kw_only=True)
class _PoseProblem(Problem):
    """Powers and extra variables stay as they are in ``start``: they need not belong to one AP."""

    start: Design

    def home(self) -> Design:
        return self.start

    @property
    def variables(self) -> dict[str, Variable]:
        return {}


def scout(problem: Problem, solver: Solver, start: Design, report: Report = lambda *_: None) -> Design:
    """Return ``start``, without weights, with the best pose that each AP finds. Its own pose is among those tried.

    For each candidate, ``report`` gets the samples spent up to it, and a function that returns the best pose up to it.
    """
    (count, _, samples), *rounds = solver.scouting_rounds()
    scouts = _Scouts(problem, solver, start)
    first_step = solver.iterations  # The main search takes the fading of the earlier steps.
    spent = 0

    def report_each(poses: Tensor, sinr: Tensor, count: int, samples_each: int) -> int:
        for done in range(1, count + 1):
            end = len(poses) - count + done
            report(spent + done * samples_each, partial(scouts.best_design, poses[:end], sinr[:end]))
        return spent + count * samples_each

    poses, sinr = scouts.screen(count, samples)
    spent = report_each(poses, sinr, count, samples)
    for index, (count, steps, samples) in enumerate(rounds):
        poses, sinr = scouts.best(poses, sinr, count)
        poses = scouts.climb(poses, sinr, steps, first_step)
        if index + 1 == len(rounds):  # Steps may have led away from a start that was already good.
            poses = torch.cat([_pose(start)[None], poses])
        sinr = scouts.sinr(poses, samples)
        first_step = first_step + steps
        scouts.drawn += samples
        spent = report_each(poses, sinr, count, steps * solver.samples + samples)
    return scouts.best_design(poses, sinr)


def _pose(design: Design) -> Tensor:
    return packed(design.positions, design.orientations)


class _Scouts:
    """Poses are ``[candidates, drops, APs, antennas + 1, 3]`` with the orientation last.

    ``sinr`` is each AP's part of each user's SINR, ``[candidates, drops, APs, users]``.
    """

    def __init__(self, problem: Problem, solver: Solver, start: Design) -> None:
        system = replace(problem.system, receiver=LSFD(), link="uplink")
        move = problem.move and solver.position_step > 0
        turn = problem.turn and solver.orientation_step > 0
        self.problem = _PoseProblem(problem.csi, system, problem.objective, problem.seed, move, turn, start=start)
        options = {name: value for name, value in solver.options.items() if name != "curvature"}
        self.solver = replace(solver, constraints="multipliers", options=options, rho=RHO, cosine=False)
        self.start = replace(start, weights=None, origin=None)
        self.drawn = 0
        self.repeated = cache(self._repeated)

    def _repeated(self, times: int) -> Problem:
        csi = self.problem.csi
        return self.problem if times == 1 else replace(self.problem, csi=csi[[*range(len(csi))] * times], repeats=times)

    def design(self, poses: Tensor) -> Design:
        """Return candidates as one design, in which the drops repeat."""
        rest = self.start.map(lambda values: values.repeat(len(poses), *[1] * (values.ndim - 1)))
        return with_pose(rest, poses.flatten(0, 1))

    def best_design(self, poses: Tensor, sinr: Tensor) -> Design:
        return self.design(self.best(poses, sinr, 1)[0])

    def _in_batches(self, work: Callable[..., Tensor], samples: int, *values: Tensor) -> Tensor:
        """Share a pass among candidates, as far as memory allows. A user's subclass may hold data for each drop."""
        problem = self.problem
        entries = self.problem.csi.power.numel() * self.problem.system.panel.antennas
        alone = problem.own_model or problem.system.channel.fading == "traced" or problem.csi.overflow is not None
        room = problem.system.max_samples // samples
        if problem.device.type == "cpu":
            room = min(room, BATCH_ENTRIES // entries)
        size = 1 if alone else max(1, room)
        batches = zip(*(each.split(size) for each in values), strict=True)
        found = [work(self.repeated(len(batch[0])), *batch) for batch in batches]
        return torch.cat(found).unflatten(0, values[0].shape[:2])

    @torch.no_grad()
    def sinr(self, poses: Tensor, samples: int) -> Tensor:
        """Score candidates. They all meet the same fading and the same draws of the uncertainty."""

        def score(problem: Problem, poses: Tensor) -> Tensor:
            return local_sinr(problem, self.design(poses), Stream.FIT, samples, self.drawn)

        return self._in_batches(score, self.problem.prepared.samples_a_draw(samples), poses)

    def screen(self, count: int, samples: int) -> tuple[Tensor, Tensor]:
        """Return ``count`` scored candidates. The antennas' positions are drawn afresh for each."""
        drawn = torch.cat([_pose(self.start)[None], packed(*scattered_poses(self.problem, self.start, count - 1))])
        half = math.ceil(count / 2) if self.problem.turn else count
        sinr = self.sinr(drawn[:half], samples)
        if half < count:
            leaders, _ = self.best(drawn[:half], sinr, math.ceil(count / LEADERS))
            drawn[half:] = self._pointed_near(leaders, drawn[half:])
            sinr = torch.cat([sinr, self.sinr(drawn[half:], samples)])
        self.drawn += samples
        return drawn, sinr

    def _pointed_near(self, leaders: Tensor, poses: Tensor) -> Tensor:
        """Keep these random poses' positions, and shrink their orientations to offsets from the leaders' in turn."""
        aims = leaders[..., -1, :].repeat(LEADERS, 1, 1, 1)[: len(poses)]
        orientations = (aims + NEAR * poses[..., -1, :]).clamp(*self.problem.orientation_bounds)
        return packed(*self.problem.system.panel.clip(poses[..., :-1, :], orientations))

    def climb(self, poses: Tensor, sinr: Tensor, steps: int, first_step: int) -> Tensor:
        """Take solver steps from each candidate."""

        def search(problem: Problem, poses: Tensor, sinr: Tensor) -> Tensor:
            weights = unit_columns((1 + sinr.flatten(0, 1)[:, :, None]).to(poses.dtype.to_complex()))  # c ∝ 1 / (1 − v)
            run = Search(problem, self.solver, replace(self.design(poses), weights=weights), steps, first_step)
            for _ in range(steps):
                run.step()
            return _pose(run.design())

        return self._in_batches(search, self.solver.samples, poses, sinr)

    @torch.no_grad()
    def best(self, poses: Tensor, sinr: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return each AP's ``count`` best candidates, best first, given the other APs' best."""
        aps = sinr.shape[2]
        network = sinr.mean(0)  # each AP's part under its choice so far, which is at first an average one
        chosen = poses[0].clone()
        orders = {}
        for _, ap in itertools.product(range(min(SWEEPS, aps)), range(aps)):
            totals = network.sum(1) - network[:, ap] + sinr[:, :, ap]
            designs = (with_pose(self.start, with_ap(chosen, pose, ap)) for pose in poses)
            scores = sinr_scores(self.problem, totals, designs).nan_to_num(-torch.inf, -torch.inf)
            order = scores.argsort(dim=0, descending=True, stable=True)[:count]
            orders[ap] = order
            network[:, ap] = sinr[:, :, ap].take_along_dim(order[:1, :, None], 0)[0]
            chosen[:, ap] = poses[:, :, ap].take_along_dim(order[:1, :, None, None], 0)[0]
        order = torch.stack(list(orders.values()), -1)
        return poses.take_along_dim(order[..., None, None], 0), sinr.take_along_dim(order[..., None], 0)
