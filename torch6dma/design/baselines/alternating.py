"""Alternating optimisation: the solver's own steps, on the positions and on the orientations in turn."""

from dataclasses import replace

from torch6dma.design.design import Design
from torch6dma.design.problem import Problem
from torch6dma.design.scheme import Brief
from torch6dma.design.search import Search
from torch6dma.design.solve import safeguarded

ROUNDS = 3


def alternate(brief: Brief) -> Design:
    """Return the pose with its weights, which take steps in both blocks."""
    csi, system, solver = brief.csi, brief.system, brief.solver
    design = start = system.fit(csi, system.home(csi), brief.seed)
    problem, blocks = Problem(csi, system, brief.objective, brief.seed), 2 * ROUNDS
    ends = [solver.total_steps * block // blocks for block in range(blocks + 1)]
    for block in range(blocks):
        turn = system.panel.turns and (block % 2 == 0 or not system.panel.moves)
        steps = ends[block + 1] - ends[block]
        search = Search(replace(problem, move=not turn, turn=turn), solver, design, steps, ends[block])
        for _ in range(steps):
            search.step()
        design = search.design().map(lambda values: values.detach())
    return safeguarded(problem, solver, start, design)
