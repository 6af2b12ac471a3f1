"""Trial poses, which scouts and the searches without gradients score at every AP at once.

A packed pose is ``[..., APs, antennas + 1, 3]``, with the orientation last.
"""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torch6dma.channel import Stream
from torch6dma.hardware import Design
from torch6dma.receivers.local import own_moments

from .objective import Objective
from .problem import Problem


def packed(positions: Tensor, orientations: Tensor) -> Tensor:
    return torch.cat([positions, orientations[..., None, :]], -2).detach()


def with_pose(design: Design, pose: Tensor) -> Design:
    return replace(design, positions=pose[..., :-1, :].contiguous(), orientations=pose[..., -1, :].contiguous())


def with_ap(network: Tensor, pose: Tensor, ap: int) -> Tensor:
    """Return ``network``, ``[drops, APs, ...]``, with one AP's entry taken from ``pose``."""
    return torch.cat([network[:, :ap], pose[:, ap : ap + 1], network[:, ap + 1 :]], 1)


@torch.no_grad()
def local_sinr(problem: Problem, design: Design, stream: Stream, samples: int, first: int = 0) -> Tensor:
    """Return each AP's part of each user's SINR under local MMSE, ``[drops, APs, users]``. Those parts nearly add.

    The mean covers the system's uncertainty too.
    """
    prepared = problem.prepared.checked()
    fading = problem.fading(stream, samples, first, paired=True)
    taken = torch.stack([own_moments(moved(design), part) for moved, part in prepared.draws(fading)]).mean(0)
    return taken / (1 - taken) * (1 if prepared.serving is None else prepared.serving.mask)


def sinr_scores(problem: Problem, sinr: Tensor, designs: Iterable[Design]) -> Tensor:
    """Rank candidates by the objective, ``[candidates, drops]``, from SINRs ``[candidates, drops, users]``.

    Only a user's own objective looks at ``designs``, which has one for each candidate.
    """
    rates = (1 + sinr).log2() * (problem.system.pilots.prelog if problem.system.pilots.count else 1)
    if type(problem.objective) is Objective:
        return problem.objective.score(rates, problem.reachable, problem.csi.slots)
    return torch.stack([problem.rank(each, design) for each, design in zip(rates, designs, strict=True)])
