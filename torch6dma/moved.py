"""The modules, names and keywords of earlier releases that have moved, and the import hook that keeps them working.

To move or rename something that a release offered, add a line to a table here. Nothing stays behind at the old place.
All paths are within the package.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from importlib.abc import Loader
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

PACKAGE = "torch6dma"

MODULES = {  # from the old path to today's
    "arrays": "numerics.arrays",
    "channel.threefry": "numerics.threefry",
    "coverage": "backends.coverage",
    "design.design": "hardware.design",
    "design.evaluate": "system.evaluation",
    "design.objective": "solver.objective",
    "design.panel": "hardware.panel",
    "design.problem": "solver.problem",
    "design.scheme": "schemes.scheme",
    "design.schemes": "schemes.registry",
    "design.search": "solver.search",
    "design.solve": "solver.optimization",
    "design.solver": "solver.settings",
    "design.storage": "system.saved_design",
    "design.system": "system.system",
    "design.tracking": "schemes.tracking",
    "geometry": "numerics.geometry",
    "hardware.grids": "numerics.grids",
    "hardware.spacing": "numerics.spacing",
    "needs": "settings.needs",
    "origin": "hardware.origin",
    "policy.stand_in": "policy.surrogate_rate",
    "problems.sweeps": "problems",
    "report.console": "presentation.console",
    "report.labels": "presentation.labels",
    "report.statistics": "comparison.statistics",
    "scenarios.site": "scenarios.sites.site",
}

NAMES = {  # For each module, from a name that it had to today's module and name. The package `design` is gone.
    "channel.fading": {"rotate": "numerics.randomness.rotate"},
    "comparison": {
        "Ranking": "api.Ranking",
        "Results": "api.Results",
        "SchemeResults": "api.SchemeResults",
        "compare": "api.compare",
        "load_results": "api.load_results",
        "rank_aps": "api.rank_aps",
        "score": "api.score",
    },
    "comparison.statistics": {"limits": "presentation.intervals.limits"},
    "design": {
        "Brief": "schemes.SchemeInput",
        "Design": "hardware.Design",
        "Evaluation": "system.Evaluation",
        "Near": "solver.Near",
        "Objective": "solver.Objective",
        "Panel": "hardware.Panel",
        "SavedDesign": "system.SavedDesign",
        "Scheme": "schemes.Scheme",
        "Solver": "solver.Solver",
        "System": "system.System",
        "Tracking": "schemes.Tracking",
        "evaluate": "system.evaluate",
        "load_design": "system.load_design",
        "optimize": "solver.optimize",
        "optimize_shared": "solver.optimize_shared",
        "point_at_power": "solver.point_at_power",
        "round_to_motors": "solver.round_to_motors",
        "with_motor_errors": "system.with_motor_errors",
    },
    "experiment.schema": {"CONF": "version.CONF"},
    "problems.kinds": {"Precoder": "problems.powers.Precoder"},
    "report.charts": {"WIDTH": "presentation.style.PAGE_WIDTH"},
    "report.documents": {
        "DPI": "presentation.charts.DPI",
        "as_png": "presentation.charts.as_png",
        "save_chart": "presentation.charts.save_chart",
        "study_points": "report.series.study_points",
    },
    "report.series": {"Chart": "presentation.charts.Chart"},
    "report.style": {
        "Figure": "presentation.style.Figure",
        "SIZES": "presentation.style.SIZES",
        "Size": "presentation.style.Size",
        "is_narrow": "presentation.style.is_narrow",
        "legend_below": "presentation.style.legend_below",
        "paper_style": "presentation.style.paper_style",
        "sheet": "presentation.style.sheet",
    },
    "schemes.baselines.alternating": {"alternate": "retired.alternate"},
    "solver.optimization": {"samples_used": "solver.budget.samples_used"},
    "solver.problem": {"Near": "solver.Near"},
}

KEYWORDS = {"brief": "inputs"}  # from an argument's old name to today's, in functions that have `old_keywords`

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def old_keywords(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Let a function take its arguments by their old names too."""

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Result:
        return function(*arguments, **{KEYWORDS.get(name, name): value for name, value in keywords.items()})

    return call


def _moved_name(path: str, name: str) -> Any:
    """Return what the module at this path once held under this name."""
    if name in NAMES[path]:
        home, _, new_name = NAMES[path][name].rpartition(".")
        return getattr(import_module(f"{PACKAGE}.{home}"), new_name)
    if f"{path}.{name}" in MODULES:
        return import_module(f"{PACKAGE}.{MODULES[f'{path}.{name}']}")
    raise AttributeError(f"module '{PACKAGE}.{path}' has no attribute {name!r}")


class _Alias(Loader):
    """Puts today's module in the place of an old one."""

    def __init__(self, path: str) -> None:
        self.path = path

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(f"{PACKAGE}.{MODULES[self.path]}")


class _OldPackage(Loader):
    """Makes a package that is gone from the names and the modules that it held."""

    def __init__(self, path: str) -> None:
        self.path = path

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__all__"] = list(NAMES[self.path])
        vars(module)["__getattr__"] = functools.partial(_moved_name, self.path)
        # An import of design.evaluate would otherwise put that module in the place of the function of the same name.
        for old, new in MODULES.items():
            if old.startswith(f"{self.path}."):
                sys.modules[f"{PACKAGE}.{old}"] = import_module(f"{PACKAGE}.{new}")


class _WithOldNames:
    """Loads a module as its own loader does, and lets it answer for the names that have left it."""

    def __init__(self, path: str, loader: Any) -> None:
        self.path = path
        self.loader = loader

    def exec_module(self, module: ModuleType) -> None:
        self.loader.exec_module(module)
        vars(module)["__getattr__"] = functools.partial(_moved_name, self.path)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.loader, name)


def spec_of(within: str, path: Sequence[str] | None) -> ModuleSpec | None:
    """Say how to import a path that is in the tables. For any other, return None, which leaves it to Python."""
    name = f"{PACKAGE}.{within}"
    if within in MODULES:
        return ModuleSpec(name, _Alias(within))
    if within not in NAMES:
        return None
    spec: Any = PathFinder.find_spec(name, path)
    if spec is None or spec.origin is None:  # An upgrade may leave an empty folder behind.
        return ModuleSpec(name, _OldPackage(within), is_package=True)
    spec.loader = _WithOldNames(within, spec.loader)
    return spec
