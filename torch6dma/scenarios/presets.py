"""The scenarios that the command offers by name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch6dma.errors import InputError, check_choice
from torch6dma.hardware import Panel
from torch6dma.settings import OWN, Settings, lookup, restore

from .base import Scenario
from .book import Book
from .ring import Ring
from .sites.load import SiteFiles, etoile
from .testbed import TestbedFile


@dataclass(frozen=True)
class NoSettings(Settings):
    pass


class ScenarioPreset(NamedTuple):
    help: str
    settings: type[Settings]
    build: Callable[..., Scenario] = lambda scenario: scenario
    reads_panel: bool = False  # whether ``build`` takes the panel and the working memory too


SCENARIOS = {
    "uniform": ScenarioPreset("The paper's ring of APs, with users spread over its disc", Ring),
    "dense": ScenarioPreset("The same ring, with users in three hotspots", Ring),
    "site": ScenarioPreset("Your own tables", SiteFiles, SiteFiles.load),
    "etoile": ScenarioPreset("The bundled ray-traced site around the Arc de Triomphe", NoSettings, lambda _: etoile()),
    "book": ScenarioPreset(
        "The cell-free book's 100 APs and 40 users, with its array, powers, pilots and clusters", Book
    ),
    "testbed": ScenarioPreset(
        "Paths that are estimated from your own measurements", TestbedFile, TestbedFile.load, True
    ),
}


def scenario_from(record: Mapping[str, Any]) -> Scenario:
    """Build the scenario that a record's ``scenario`` settings describe."""
    name = lookup(record, "scenario.name")
    if str(name).startswith(OWN):
        raise InputError(f"The scenario was {name}, made in Python. Save its tables, and name them with scenario=site.")
    check_choice("scenario.name", name, SCENARIOS)
    preset = SCENARIOS[name]
    if preset.reads_panel:
        return preset.build(restore(preset.settings, record), restore(Panel, record), record.get("memory_gb"))
    return preset.build(restore(preset.settings, record))
