"""Alternating optimisation: all that ``6dma`` does, but with steps on the orientations and the positions in turn."""

import torch

from torch6dma.solver.search import Search

BLOCKS = 6


class AlternatingSearch(Search):
    """Weights, powers and extra variables take steps in every block."""

    kind = "alternating"

    def step(self) -> None:
        if not self.params.keys() >= {"positions", "orientations"}:
            super().step()
            return
        blocks_left = (self.steps - self.taken - 1) * BLOCKS // self.steps
        # The last block moves the antennas, so that the last step may still part those that are too close.
        held = self.params["positions" if blocks_left % 2 else "orientations"]
        before = held.detach().clone()
        super().step()
        with torch.no_grad():
            held.copy_(before)
