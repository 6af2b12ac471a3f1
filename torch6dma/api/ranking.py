"""Which APs are worth motorising."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from torch6dma.channel import Radio, StatisticalCSI
from torch6dma.comparison.statistics import estimate
from torch6dma.errors import InputError
from torch6dma.files import PathLike
from torch6dma.presentation.charts import save_chart
from torch6dma.presentation.console import table_text
from torch6dma.presentation.style import Figure, paper_style
from torch6dma.report import charts, tables
from torch6dma.report.page import table_html
from torch6dma.scenarios import Scenario
from torch6dma.scenarios.given import as_scenario
from torch6dma.solver import Objective, Solver
from torch6dma.system import System

from .comparing import compare


@dataclass(frozen=True, repr=False, eq=False)
class Ranking:
    """The APs that have motors, best first. Gains are ``[APs, drops]`` in bit/s/Hz, over a network without motors.

    Attributes:
        aps: Their labels.
        alone: The gain when only this AP moves.
        together: The gain when it and all before it move.
    """

    aps: tuple[str, ...]
    alone: np.ndarray
    together: np.ndarray

    def _rows(self) -> tables.Rows:
        rows = [
            [str(rank), ap, *(tables.with_interval(estimate(gain), "+") for gain in gains)]
            for rank, (ap, *gains) in enumerate(zip(self.aps, self.alone, self.together, strict=True), 1)
        ]
        return ["Rank", "AP", "Gain alone\n(bit/s/Hz, 95%)", "With all above it\n(bit/s/Hz, 95%)"], rows

    def __repr__(self) -> str:
        return table_text(*self._rows())

    def _repr_html_(self) -> str:
        return table_html(*self._rows())

    def figure(self) -> Figure:
        """Return the gain against the number of APs that move."""
        with paper_style("".join(self.aps)):
            figure = charts.motorised(self.aps, self.together).figure
            figure.draw_without_rendering()
        return figure

    def save(self, stem: PathLike) -> None:
        """Write that figure to ``stem`` with the endings .png, .pdf and .csv."""
        with paper_style("".join(self.aps)):
            save_chart(charts.motorised(self.aps, self.together), Path(stem).expanduser())


def rank_aps(
    scenario: Scenario | StatisticalCSI,
    system: System | None = None,
    solver: Solver | str = "adaptive",
    objective: Objective | str | None = None,
    **settings: Any,
) -> Ranking:
    """Rank the APs by the sum rate that motors add at each alone, and then motorise them in that order.

    That takes two runs of ``6dma`` for each AP. The network without motors has solver-tuned weights too. APs that are
    already ``fixed`` stay so.

    Args:
        scenario, system, solver, objective: As for `compare`.
        settings: Its other arguments, but for ``schemes``.

    Returns:
        A `Ranking`, which prints as a table.

    Examples:
        >>> sorted(torch6dma.rank_aps(torch6dma.Ring("dense", 2, 2), solver="paper", drops=1).aps)
        ['AP1', 'AP2']
    """
    if "schemes" in settings:
        raise InputError("schemes is not an argument of rank_aps, which runs 6dma.")
    site = as_scenario(scenario)
    whole = (system or System.of(site)).at(site.source([], Radio(), 0))
    labels = site.aps.labels
    able = [ap for ap, own in zip(labels, whole.panel.of_each(len(labels)), strict=True) if own.moves or own.turns]
    if not able:
        raise InputError("No AP can move or turn, so there is nothing to rank.")

    def rates(moving: list[str]) -> np.ndarray:
        held = {ap: {**whole.panel.per_ap.get(ap, {}), "fixed": True} for ap in labels if ap not in moving}
        mixed = replace(whole, panel=replace(whole.panel, per_ap={**whole.panel.per_ap, **held}))
        with warnings.catch_warnings():
            if len(moving) < len(able):  # The run in which all move says what has no effect.
                warnings.filterwarnings("ignore", ".* has no effect")
            results = compare(site, mixed, solver, objective, **{"curve_points": 0, **settings}, schemes=["6dma"])
        return results["6dma"].sum_rate[results.record["fitted_drops"] :]

    none = rates([])
    everyone = rates(able)
    alone = {ap: rates([ap]) - none for ap in able}
    order = sorted(able, key=lambda ap: -alone[ap].mean())
    between = [rates(order[:count]) - none for count in range(2, len(order))]
    together = [alone[order[0]], *between, everyone - none][-len(order) :]
    return Ranking(tuple(order), np.array([alone[ap] for ap in order]), np.array(together))
