"""Switches in place of motors: each AP picks its antennas from a fixed grid with four times as many."""

from dataclasses import replace

import torch
from torch import Tensor

from torch6dma.channel.arrays import sent
from torch6dma.design.design import Design
from torch6dma.design.grids import even_grid
from torch6dma.design.panel import Panel
from torch6dma.design.scheme import Brief
from torch6dma.design.spacing import MIN_GAP_WAVELENGTHS

from .judge import Judge, where

SELECTION_SAMPLES = 32  # the fewest for a trial


def switched(panel: Panel) -> Panel:
    """Return a panel that holds the grid: twice the rows and columns, over the area that the antennas could roam."""
    width, height = (
        max(side, (2 * n - 1) * MIN_GAP_WAVELENGTHS)
        for side, n in zip(panel.sides, (panel.columns, panel.rows), strict=True)
    )
    return replace(
        panel.continuous(),
        region="shared",
        rotation_deg=0.0,
        fixed=False,
        width_wavelengths=width,
        height_wavelengths=height,
    )


def _grid(panel: Panel, places: int) -> Tensor:
    """Return the grid's points ``[places, 3]``, repeated to that length."""
    points = even_grid(2 * panel.rows, 2 * panel.columns, *panel.sides)
    return points[torch.arange(places) % len(points)]


def select(brief: Brief) -> Design:
    """Start from every other row and column, and keep each swap of one antenna that helps."""
    judge, panel, home = Judge(brief, SELECTION_SAMPLES), brief.system.panel, brief.system.home(brief.csi)
    (drops, aps, antennas, _), like = home.positions.shape, home.positions
    panels, places = panel.of_each(aps), 4 * antennas
    points = sent(torch.stack([_grid(each, places) for each in panels]), like)
    present = torch.ones(aps, antennas, dtype=torch.bool) if panel.present is None else panel.present
    present, numbers = present.to(like.device), torch.arange(antennas)
    starts = torch.stack([(numbers // each.columns * 2 * each.columns + numbers % each.columns) * 2 for each in panels])
    picks = torch.where(present, starts.to(like.device), -1).expand(drops, -1, -1)
    order = judge.uniform(aps, places).argsort(2) % (4 * present.sum(1, keepdim=True))

    def placed(picks: Tensor) -> Tensor:
        return points[None].take_along_dim(picks.clamp_min(0)[..., None], 2) * present[..., None]

    first, best = replace(home, positions=placed(picks)), judge.sinr(placed(picks), home.orientations)
    for trial in range(judge.trials - 1):
        # The next place of this AP's order that is free, for each antenna in turn.
        queue = order.roll(-(trial // antennas + trial % antennas * 4), 2)
        free = (queue[..., None] != picks[:, :, None]).all(3).int().argmax(2, keepdim=True)
        moved = torch.where(present & (numbers.to(like.device) == trial % antennas), queue.gather(2, free), picks)
        sinr = judge.sinr(placed(moved), home.orientations)
        wins = judge.better(sinr, best, best)
        picks, best = where(wins, moved, picks), where(wins, sinr, best)
    return judge.checked(replace(home, positions=placed(picks)), first)
