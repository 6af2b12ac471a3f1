"""A finished design scored beside fixed antennas."""

from typing import Any

from torch6dma.channel import Radio
from torch6dma.comparison import Comparison, Errors
from torch6dma.comparison.scoring import Scoring
from torch6dma.comparison.workload import Workload
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.hardware.origin import Source
from torch6dma.presentation.console import table_text
from torch6dma.report import tables
from torch6dma.report.page import table_html
from torch6dma.scenarios import Scenario
from torch6dma.scenarios.presets import scenario_from
from torch6dma.settings import restore
from torch6dma.system import SavedDesign, System

from .results import SchemeResults


class Scores(dict[str, SchemeResults]):
    """The rates of ``fpa``, of the pose with ``refitted_weights`` and, where they apply, with ``saved_weights``."""

    def __init__(self, entries: dict[str, Any], source: Source) -> None:
        super().__init__({name: SchemeResults(name, entry) for name, entry in entries.items()})
        self.entries = entries
        self.source = source

    def __repr__(self) -> str:
        return table_text(*tables.scheme_table(self.entries))

    def _repr_html_(self) -> str:
        return table_html(*tables.scheme_table(self.entries))


def score(
    design: Design | SavedDesign,
    scenario: Scenario | None = None,
    system: System | None = None,
    *,
    errors: Errors | None = None,
    design_drop: str | int | None = None,
    **settings: Any,
) -> Scores:
    """Score a design beside fixed antennas, with APs, users and drops matched by label.

    Args:
        design: From a solver, a comparison or `load_design`.
        scenario, system: By default those that the design was made for.
        errors: None by default.
        design_drop: The label of one drop, whose pose is then used for every drop.
        settings: Fields of `Comparison`. ``radio``, ``seed`` and ``samples`` are by default the design's.

    Returns:
        `Scores`, which prints as a table and maps each row's key to its rates.

    Examples:
        >>> csi = torch6dma.Ring("dense", num_aps=3, num_users=2).csi(2)
        >>> design = torch6dma.optimize(csi, solver="paper")
        >>> list(torch6dma.score(design, errors=torch6dma.Errors(angle_deg=1)))
        ['fpa', 'refitted_weights', 'saved_weights']
    """
    design = design.design if isinstance(design, SavedDesign) else design
    if design.origin is None or design.origin.source is None:
        raise InputError("This design has no labels to match. Pass it to evaluate, with the CSI that it was made for.")
    if system is None and (system := design.system) is None:
        raise InputError(f"{design.origin.missing} Pass the System that it was made with.")
    made = design.origin.source.settings
    if scenario is None and "scenario" not in made:
        raise InputError("The design does not say which scenario it was made for. Pass one.")
    remembered = {"radio": restore(Radio, made), "seed": made.get("seed", 0)}
    if "evaluation" in made:
        remembered["samples"] = made["evaluation"]["samples"]
    comparison = Comparison(scenario or scenario_from(made), system, **{**remembered, **settings, "schemes": ["fpa"]})
    own_drops = "drops" not in settings and (scenario is None or scenario.drops is None)
    scoring = Scoring(design, Workload.of(comparison), errors or Errors(), design_drop, own_drops)
    return Scores(scoring.entries(), scoring.source)
