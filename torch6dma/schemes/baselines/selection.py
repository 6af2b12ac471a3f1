"""Switches in place of motors: each AP picks its antennas from a fixed grid with four times as many."""

from dataclasses import replace

import torch
from torch import Tensor

from torch6dma.hardware import Design, Panel
from torch6dma.moved import old_keywords
from torch6dma.numerics.arrays import sent
from torch6dma.numerics.grids import even_grid
from torch6dma.numerics.spacing import MIN_GAP_WAVELENGTHS
from torch6dma.schemes.scheme_input import SchemeInput
from torch6dma.solver.trial_poses import packed

from .trial_scheme import Chance, searched
from .trials import Trials

SAMPLES = 32  # the fewest for a trial


def switched(panel: Panel) -> Panel:
    """Return a panel that holds the grid: twice the rows and columns, over the area that the antennas could roam."""
    width, height = (
        max(side, (2 * n - 1) * max(MIN_GAP_WAVELENGTHS, panel.min_spacing_wavelengths))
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


@old_keywords
def select(inputs: SchemeInput) -> Design:
    """Start from every other row and column, and keep each swap of one antenna that helps."""
    panel = inputs.system.panel
    home = inputs.system.home(inputs.csi)
    (drops, aps, antennas, _) = home.positions.shape
    like = home.positions
    panels = panel.of_each(aps)
    numbers = torch.arange(antennas)
    grids = torch.stack([_grid(each, 4 * antennas) for each in panels])
    present = torch.ones(aps, antennas, dtype=torch.bool) if panel.present is None else panel.present
    picks = torch.stack([(numbers // each.columns * 2 * each.columns + numbers % each.columns) * 2 for each in panels])
    start = sent(grids.take_along_dim((picks * present)[..., None], 1) * present[..., None], like)
    points = sent(grids, like)[None]
    present = present.to(like.device)[..., None]

    def swap(trials: Trials, chance: Chance, known: list[Tensor]) -> None:
        order = points.take_along_dim(chance.uniform(aps, 4 * antennas).argsort(2)[..., None], 2)
        for pose in known[: trials.count]:
            trials.offer(pose)
        for trial in range(trials.count - len(known)):
            # The next point of this AP's order that is free, for each antenna in turn.
            antenna = trial % antennas
            pose = trials.best.pose.clone()
            queue = order.roll(-(trial // antennas + 4 * antenna), 2)
            taken = ((queue[:, :, :, None] == pose[:, :, None, :-1]).all(-1) & present.mT).any(-1)
            point = queue.take_along_dim(taken.int().argmin(2)[..., None, None], 2)[:, :, 0]
            pose[:, :, antenna] = point * present[:, antenna]
            trials.offer(pose)

    return searched(inputs, swap, [packed(start.expand(drops, -1, -1, -1), home.orientations)], SAMPLES)
