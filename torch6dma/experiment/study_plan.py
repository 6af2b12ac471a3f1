"""A study's definition, expanded into points and into the distinct tasks behind them."""

import copy
import hashlib
import json
import re
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

from hydra import compose
from hydra.errors import HydraException
from omegaconf import OmegaConf
from yaml import YAMLError

from torch6dma.comparison.before_scouts import as_begun
from torch6dma.comparison.sounded import Estimates
from torch6dma.errors import InputError, check_choice
from torch6dma.files.table_file import TableFile
from torch6dma.report.charts import KNOWN, PLOTS
from torch6dma.schemes import SCHEMES
from torch6dma.system.system_record import TARGET, built

from .arguments import for_hydra, trimmed
from .configured import Config, Configured, override_key, prepare, typed_overrides
from .help import typed
from .own_classes import with_class_defaults

GROUPS = ("scenario", "solver", "receiver")
STUDY_KEYS = ("study", "study_file", "cluster")
FIGURES = ("layout", "convergence", "cdf")


@dataclass(frozen=True)
class StudySweep:
    """``values`` of one ``setting``.

    ``plot`` is ``rate`` or ``objective`` (against the value), ``fronthaul`` (against the load), ``cost`` (against
    samples and time), ``users`` (their CDF at each value) or ``kept`` (the share of the gain that a sounding keeps).
    """

    setting: str
    values: list[Any]
    label: str | None = None
    plot: str = "rate"

    def __post_init__(self) -> None:
        if not isinstance(self.values, list) or not self.values:
            raise InputError(f"The sweep of {self.setting} has values {self.values!r}, expected a list such as [1, 2].")
        if not isinstance(self.setting, str) or self.setting in ("schemes", "scenario", "solver", "overwrite"):
            raise InputError(
                f"{self.setting} cannot be swept. A study lists its scenarios and solvers beside its sweeps."
            )
        check_choice("A sweep's plot", self.plot, PLOTS)


@dataclass(frozen=True)
class Definition:
    """Every sweep runs in every scenario with every solver. ``figures`` are drawn at the unswept settings."""

    scenarios: list[str] = field(default_factory=lambda: ["uniform"])
    solvers: list[str] = field(default_factory=lambda: ["adaptive"])
    overrides: list[str] = field(default_factory=list)
    figures: list[str] = field(default_factory=list)
    sweeps: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("scenarios", "solvers", "overrides", "figures"):
            values = getattr(self, name)
            if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
                raise InputError(f"The study's {name} are {values!r}, expected a list of words.")
        for figure in self.figures:
            check_choice("A study's figure", figure, FIGURES)
        if not (isinstance(self.sweeps, dict) and self.scenarios and self.solvers and (self.figures or self.sweeps)):
            raise InputError("A study needs a scenario, a solver, and figures or named sweeps.")
        for name in self.sweeps:
            if not re.fullmatch(r"[\w-]+", str(name)) or name in FIGURES:
                raise InputError(
                    f"The sweep name {name!r} names files. Use letters, digits, _ and -, and no figure's name."
                )


@dataclass(frozen=True)
class StudyPlan:
    """``tasks`` maps an identifier to a scheme and a run. Each point lists the tasks of its series."""

    definition: Definition
    sweeps: dict[str, StudySweep]
    bases: dict[str, Configured]  # the unswept settings of each scenario
    solvers: dict[str, Config]
    points: list[dict[str, Any]]
    tasks: dict[str, tuple[str, Configured]]
    runs: list[Configured] = field(default_factory=list)  # of every point
    point_runs: list[Configured] = field(default_factory=list)  # one of those for each of ``points``


def read_definition(config: Config) -> Definition:
    values = config["study"]
    if (path := config["study_file"]) is not None:
        try:
            values = OmegaConf.to_container(OmegaConf.create(TableFile(str(path)).text()), resolve=True)
        except (YAMLError, AssertionError) as error:
            raise InputError(f"Cannot read the study file {path}: {' '.join(str(error).split())}") from None
    return built(Definition, "study", values)


@cache
def _compose(*overrides: str) -> Config:
    try:
        config: Any = OmegaConf.to_container(
            compose("run", [*map(for_hydra, overrides)]), resolve=True, enum_to_str=True
        )
    except HydraException as error:
        raise InputError(f"The study's point {' '.join(overrides)} is not valid: {trimmed(error)}") from None
    return with_class_defaults(config, [*map(override_key, overrides)])


def _point_config(overrides: list[str], sweep: StudySweep | None, value: Any) -> Config:
    if sweep is not None and (sweep.setting in GROUPS or sweep.setting.endswith(TARGET)):
        return _compose(*(o for o in overrides if override_key(o) != sweep.setting), f"{sweep.setting}={typed(value)}")
    config = copy.deepcopy(_compose(*overrides))
    if sweep is not None:
        *parents, leaf = sweep.setting.split(".")
        section: Any = config
        for parent in parents:
            section = section.get(parent) if isinstance(section, dict) else None
        if not isinstance(section, dict) or (leaf not in section and parents != ["solver", "options"]):
            raise InputError(f"{sweep.setting} is not a setting of a run with {' '.join(overrides[:2])}.")
        section[leaf] = value
    return config


def relevant_settings(name: str, run: Configured, placement: Config) -> Config:
    """Drop the settings that cannot affect a scheme, so that points which differ only in them share one task."""
    settings = run.fingerprint(placement)
    for key in ("schemes", *run.comparison.ignored(SCHEMES[name])):
        section, _, leaf = key.rpartition(".")
        (settings.get(section, {}) if section else settings).pop(leaf, None)
    return settings


def _identifier(name: str, run: Configured, placement: Config) -> str:
    # Reading whole numbers back as floats makes 30 and 30.0 one setting. The seed is kept exact beside them.
    settings = json.loads(json.dumps(relevant_settings(name, run, placement)), parse_int=float)
    text = json.dumps([settings, run.comparison.seed], sort_keys=True)
    return f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def _positive(value: Any) -> bool:
    return isinstance(value, int | float) and value > 0


def expand(definition: Definition, gpu_elsewhere: bool, placement: Config, began: Config | None = None) -> StudyPlan:
    """Check every point and return the plan. Typed overrides come after the study's own; see also `as_begun`."""
    given = [o for o in typed_overrides() if override_key(o).partition(".")[0] not in (*STUDY_KEYS, "overwrite")]
    overrides = [*definition.overrides, *given]
    chosen = {override_key(override): override.partition("=")[2] for override in overrides}
    scenarios = [chosen["scenario"]] if "scenario" in chosen else definition.scenarios
    solvers = [chosen["solver"]] if "solver" in chosen else definition.solvers
    overrides = [override for override in overrides if override_key(override) not in ("scenario", "solver")]
    sweeps = {
        str(name): built(StudySweep, f"sweep {name}", values) for name, values in definition.sweeps.items() if values
    }
    places: list[tuple[str | None, Any]] = [(None, None)] if definition.figures else []
    places += [(name, value) for name, sweep in sweeps.items() for value in sweep.values]

    plan = StudyPlan(definition, sweeps, {}, {}, [], {})
    estimates: Estimates = {}  # of soundings, which all points share
    for scenario in scenarios:
        for solver in solvers:
            config = _compose(f"scenario={scenario}", f"solver={solver}", *overrides)
            plan.bases[scenario] = prepare(as_begun(config, began or {}, chosen), gpu_elsewhere)
            plan.solvers[solver] = plan.bases[scenario].config["solver"]
        for name, value in places:
            series: dict[str, dict[str, Any]] = {}
            swept = name and sweeps[name].setting
            for solver in solvers:
                config = _point_config(
                    [f"scenario={scenario}", f"solver={solver}", *overrides], sweeps.get(name or ""), value
                )
                run = prepare(as_begun(config, began or {}, [*chosen, swept or ""]), gpu_elsewhere)
                run = replace(run, workload=replace(run.workload, estimates=estimates))
                plan.runs.append(run)
                for scheme in run.config["schemes"]:
                    identifier = _identifier(scheme, run, {k: v for k, v in placement.items() if k != swept})
                    plan.tasks.setdefault(identifier, (scheme, run))
                    used = solver if "solver" in relevant_settings(scheme, run, {}) and len(solvers) > 1 else None
                    series[f"{scheme}/{used}" if used else scheme] = {
                        "scheme": scheme,
                        "solver": used,
                        "task": identifier,
                    }
            if name and sweeps[name].plot == "kept" and not (series.keys() >= {"fpa", KNOWN} and _positive(value)):
                raise InputError(f"plot: kept needs the schemes fpa and {KNOWN}, one solver, and positive values.")
            plan.points.append({"scenario": scenario, "sweep": name, "value": value, "series": series})
            plan.point_runs.append(run)
    drawn = {each["task"] for point in plan.points if point["sweep"] is None for each in point["series"].values()}
    for key, (scheme, run) in plan.tasks.items():
        if key not in drawn:  # Only the unswept points show a convergence curve.
            workload = replace(run.workload, comparison=replace(run.comparison, curve_points=0))
            plan.tasks[key] = scheme, replace(run, workload=workload)
    return plan
