"""How the searches without gradients tell poses apart. A trial holds one pose for every AP."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.numerics.arrays import where
from torch6dma.solver.problem import Problem
from torch6dma.solver.search_plan import has_weights
from torch6dma.solver.trial_poses import local_sinr, sinr_scores, with_ap, with_pose


class Trial(NamedTuple):
    """Packed poses ``[drops, APs, antennas + 1, 3]``, and what was measured of each AP's, ``[drops, APs, ...]``."""

    pose: Tensor
    merit: Tensor


class Trials(ABC):
    """``count`` trials, which all meet the same ``samples`` of fading. ``best`` holds each AP's best so far."""

    best: Trial

    def __init__(self, problem: Problem, count: int, samples: int) -> None:
        self.problem = problem
        self.count = count
        self.samples = samples
        self.home = problem.home()

    @abstractmethod
    def offer(self, pose: Tensor) -> Trial:
        """Measure each AP's pose beside the other APs' best, and let it replace that AP's best if it is better."""

    @abstractmethod
    def better(self, mine: Trial, theirs: Trial) -> Tensor:
        """Mark the APs ``[drops, APs]`` where ``mine`` beats ``theirs``."""

    def kept(self, new: Trial, old: Trial) -> Trial:
        wins = self.better(new, old)
        return Trial(where(wins, new.pose, old.pose), where(wins, new.merit, old.merit))


class LocalTrials(Trials):
    """One pass of fading ranks a pose for every AP, because the SINRs of local MMSE add over the APs.

    An AP's merit is its part of each user's SINR. The start costs one pass too.
    """

    def __init__(self, problem: Problem, count: int, samples: int, start: Tensor) -> None:
        super().__init__(problem, count, samples)
        self.best = self._measured(start)

    def _measured(self, pose: Tensor) -> Trial:
        return Trial(pose, local_sinr(self.problem, with_pose(self.home, pose), Stream.TRAINING, self.samples))

    def offer(self, pose: Tensor) -> Trial:
        trial = self._measured(pose)
        self.best = self.kept(trial, self.best)
        return trial

    def better(self, mine: Trial, theirs: Trial) -> Tensor:
        return (self._scores(mine) > self._scores(theirs)).T

    @torch.no_grad()
    def _scores(self, trial: Trial) -> Tensor:
        """Return the objective ``[APs, drops]`` when each AP alone takes its pose in this trial."""
        totals = self.best.merit.sum(1, keepdim=True) - self.best.merit + trial.merit
        designs = (with_pose(self.home, with_ap(self.best.pose, trial.pose, ap)) for ap in range(totals.shape[1]))
        return sinr_scores(self.problem, totals.transpose(0, 1), designs)


class NetworkTrials(Trials):
    """The system's own rates rank the poses, so a trial takes one pass of fading for each AP.

    An AP's merit is what its pose has added to the objective. Each drop begins from the better of two starts, and
    ``other`` is the worse.
    """

    def __init__(self, problem: Problem, count: int, samples: int, first: Tensor, second: Tensor) -> None:
        super().__init__(problem, count, samples)
        scores = self._score(first), self._score(second)
        wins = scores[1] > scores[0]
        self.score = torch.maximum(*scores)
        self.other = where(wins, first, second)
        self.best = Trial(where(wins, second, first), self.score.new_zeros(first.shape[:2]))

    @torch.no_grad()
    def _score(self, pose: Tensor) -> Tensor:
        problem = self.problem
        prepared = self.problem.prepared.checked()
        design = with_pose(self.home, pose)
        fading = problem.fading(Stream.TRAINING, self.samples, paired=True)
        if has_weights(problem.system):
            design = replace(design, weights=problem.system.receiver.fit(prepared(design), fading))
        return problem.rank(prepared.rates(design, fading), design).nan_to_num(-1e300, -1e300)

    def offer(self, pose: Tensor) -> Trial:
        (network, merit) = self.best
        found = self.best.merit.clone()
        for ap in range(pose.shape[1]):
            score = self._score(changed := with_ap(network, pose, ap))
            found[:, ap] += score - self.score
            network = where(score > self.score, changed, network)
            self.score = score.maximum(self.score)
        self.best = Trial(network, merit.maximum(found))
        return Trial(pose, found)

    def better(self, mine: Trial, theirs: Trial) -> Tensor:
        return mine.merit > theirs.merit
