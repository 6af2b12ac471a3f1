"""Everything that decides a comparison's numbers, checked together."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import torch

from torch6dma.channel import Radio
from torch6dma.channel.fading import MAX_SEED
from torch6dma.errors import InputError, check_count, expect, naming, plain
from torch6dma.hardware.origin import Source
from torch6dma.scenarios import Scenario
from torch6dma.scenarios.given import as_scenario
from torch6dma.scenarios.presets import scenario_from
from torch6dma.schemes import SCHEMES, Scheme, Tracking
from torch6dma.schemes.registry import DEFAULT_SCHEMES
from torch6dma.settings import (
    Auto,
    Record,
    Setting,
    Settings,
    Unset,
    all_settings,
    assign,
    merged,
    nest,
    part,
    restore,
    setting,
    values_of,
)
from torch6dma.settings.needs import EACH_DROP, SEARCH
from torch6dma.solver import Objective, Solver
from torch6dma.solver.objective import as_objective
from torch6dma.solver.settings import as_solver
from torch6dma.solver.shared_pose import check_shareable
from torch6dma.sounding import Sounding
from torch6dma.system import System
from torch6dma.system.evaluation import EVALUATION_SAMPLES
from torch6dma.system.overrides import own_parts
from torch6dma.system.subclasses import check_copyable
from torch6dma.system.system_record import Subclasses, as_recorded, part_from, system_from, with_classes

from .before_scouts import migrated
from .sounded import check_soundable

RING_DROPS = 200
DTYPES = {"complex64": torch.float32, "complex128": torch.float64}
CURVES = (SEARCH, EACH_DROP)


@dataclass(frozen=True)
class Comparison(Settings):
    """The arguments of `compare`.

    Attributes:
        scenario: A `Ring`, a site, or a `StatisticalCSI`.
        system: The hardware and the receiver; by default the scenario's, which on a ring or a site are the paper's.
        solver: A `Solver`, or the name of a preset.
        objective: The sum rate by default.
        radio: The link budget; by default the scenario's, or the one that the CSI was built with. So is ``seed``.
        tracking: For the schemes that follow walking users.
        sounding: With ``poses``, schemes design from an estimate of the statistics, and are scored on the truth.
    """

    scenario: Scenario
    system: System = part(System)
    solver: Solver = field(default_factory=Solver)
    objective: Objective = field(default_factory=Objective)
    _: KW_ONLY
    radio: Radio = part(Radio)
    tracking: Tracking = field(default_factory=Tracking)
    sounding: Sounding = field(default_factory=Sounding)
    drops: int | None = setting(None, f"How many drops; null is {RING_DROPS} on a ring, and all of a site's", 1, 1e9)
    seed: int = setting(Unset(0), "With each drop's number it fixes the drop and its fading", 0, MAX_SEED)
    schemes: Sequence[str | Scheme] | str = setting(list(DEFAULT_SCHEMES), "What is compared", choices=SCHEMES)
    shared_pose: bool = setting(False, "Fit one pose for all drops", key="pose.shared")
    held_out: float = setting(
        0.5, "The share of drops that it is not fitted to", 0.01, 0.99, key="pose.held_out", needs="pose.shared"
    )
    policy: str | torch.nn.Module | None = setting(None, "A policy file; null is the shipped one", key="policy.weights")
    warm_start: bool = setting(False, "Start the solver from the policy's pose", key="policy.warm_start", needs=SEARCH)
    samples: int = setting(EVALUATION_SAMPLES, "Fading samples behind each rate", 1, 1e9, key="evaluation.samples")
    curve_points: int = setting(
        25, "Points on each convergence curve; 0 is none", 0, 1e9, key="evaluation.curve_points", needs=CURVES
    )
    curve_samples: int = setting(
        64,
        "Samples behind each point",
        1,
        1e9,
        key="evaluation.curve_samples",
        needs=(*CURVES, "evaluation.curve_points"),
    )
    device: str = setting("auto", "auto, cpu, cuda or cuda:N; auto takes a GPU if there is one")
    dtype: str = setting("complex64", "The precision of channels", choices=DTYPES)
    memory_gb: float | None = setting(
        None, "Working memory; null is 1 on a CPU, and 70% of what is free on a GPU", 1e-4
    )
    chunk_drops: int | None = setting(None, "The most drops at once; null is 100 on a CPU and 1000 on a GPU", 1)
    instantaneous_samples: int | None = setting(
        None,
        "Samples a drop that the scheme instantaneous designs for; null is 16, or more in a small network",
        1,
        1e9,
        key="evaluation.instantaneous_samples",
    )
    if TYPE_CHECKING:
        _given_solver: Solver = field(init=False)

    def __post_init__(self) -> None:
        assign(self, **self._plain_arguments())
        super().__post_init__()
        check_copyable(self.system)
        scenario = self.scenario
        system = replace(self.system, receiver=self.system.receiver.for_aps(scenario.aps.labels))
        system = system.at(scenario.source([], self.radio, self.seed))
        assign(
            self,
            system=system,
            drops=self._drops_to_run(),
            schemes=self._listed_schemes(),
            _given_solver=self.solver,
            solver=self.solver.under(system.robust),
        )
        if isinstance(self.policy, str):
            assign(self, policy=os.fspath(Path(self.policy).expanduser().absolute()))
        self._check_together()

    def _drops_to_run(self) -> int:
        if self.recorded is None:
            return self.drops or RING_DROPS
        return min(self.drops or self.recorded, self.recorded)

    def _check_together(self) -> None:
        """Refuse settings that are each in order, but not with each other."""
        scenario = self.scenario
        system = self.system
        check_count("evaluation.instantaneous_samples", self.instantaneous_samples or 1, 1, self.samples)
        self.objective.check(len(scenario.users))
        trial_group = {"params": [torch.zeros(1)], "lr": 0.1, "bounds": None}  # It shows a wrong solver.options.
        self.solver.build([trial_group], 1, self.solver.uses_surrogates(self.objective))
        scenario.check_panel(system.panel)
        if self.sounding.poses:
            check_soundable(system, self.tracking.speed_mps is not None)
        if self.shared_pose:
            self._check_shared_pose()
        for scheme in self.listed:
            with naming(scheme.name):
                if scheme.check is not None:
                    scheme.check(scenario, self.system, self.solver, self.objective)
        if any(scheme.uses("tracking") for scheme in self.listed):
            self.tracking.check(self.system, recorded=scenario.drops is not None)

    def _plain_arguments(self) -> dict[str, Any]:
        """Return the arguments that have several forms in one of them, and with the scenario's defaults."""
        given: Any = self
        scenario = as_scenario(self.scenario)
        expect("radio", self.radio, Radio)
        found = {
            "scenario": scenario,
            "solver": as_solver(self.solver),
            "objective": as_objective(self.objective),
            "system": self.system or System.of(scenario),
            "radio": scenario.radio_for(self.radio),
            "seed": scenario.defaults.get("seed", 0) if isinstance(self.seed, Unset) else self.seed,
        }
        if isinstance(given.device, torch.device):
            found["device"] = str(self.device)
        if isinstance(given.dtype, torch.dtype):
            found["dtype"] = str(given.dtype.to_complex()).removeprefix("torch.")
        return found

    def _listed_schemes(self) -> list[Scheme]:
        given = [self.schemes] if isinstance(self.schemes, str) else self.schemes
        if not given:
            raise InputError("schemes is empty, expected a list such as [fpa,6dma].")
        found: dict[str, Scheme] = {}
        for scheme in (SCHEMES[entry] if isinstance(entry, str) else entry for entry in given):
            if found.setdefault(scheme.name, scheme) != scheme or SCHEMES.get(scheme.name, scheme) != scheme:
                raise InputError(f"Another scheme is named {scheme.name}. Give yours a name of its own.")
        return list(found.values())

    def _check_shared_pose(self) -> None:
        check_shareable(self.system, self.solver, self.objective)
        if self.warm_start:
            raise InputError("pose.shared does not support policy.warm_start: the policy designs for one drop.")
        if self.count < 2:
            raise InputError("pose.shared needs at least 2 drops: some to fit the pose to, and some to report on.")
        per_drop = ", ".join(scheme.name for scheme in self.listed if not scheme.shareable)
        assign(self, schemes=[scheme for scheme in self.listed if scheme.shareable])
        if not self.schemes:
            raise InputError(f"pose.shared does not support {per_drop}. Use schemes=[fpa,6dma].")
        if per_drop:
            warnings.warn(f"Leaving out {per_drop}, which has no shared pose.", stacklevel=2)

    @property
    def listed(self) -> list[Scheme]:
        """The schemes, as objects."""
        return [scheme for scheme in self.schemes if isinstance(scheme, Scheme)]

    @property
    def own_parts(self) -> dict[str, Any]:
        """The objects of a user's own classes in the system and the objective, by section."""
        return own_parts(self.system, self.objective)

    @property
    def given_solver(self) -> Solver:
        """The solver as it was passed. ``solver`` has the steps that it takes under the system's uncertainty."""
        return self._given_solver

    @property
    def uncertain(self) -> bool:
        """Whether any design is made under an uncertainty."""
        return bool(self.system.robust) or any(scheme.uses("solver.robust_iterations") for scheme in self.listed)

    @property
    def count(self) -> int:
        """The number of drops."""
        return self.drops or 0

    @property
    def recorded(self) -> int | None:
        """The number of drops that the scenario has, or None if it draws any number."""
        return None if self.scenario.drops is None else len(self.scenario.drops)

    @property
    def fitted_drops(self) -> int:
        """The leading drops that a shared pose is fitted to. Summaries cover the rest."""
        if not self.shared_pose:
            return 0
        return self.count - min(self.count - 1, max(1, round(self.held_out * self.count)))

    def source(self) -> Source:
        """Return the labels of the drops, with all the settings."""
        return replace(self.scenario.source(range(self.count), self.radio, self.seed), settings=self.settings())

    def settings(self) -> Record:
        """Return the settings under the names of the command's overrides."""
        source = self.scenario.source([], self.radio, self.seed)
        of_system = values_of(self.system)
        others = {key: value for key, value in values_of(self).items() if key not in of_system}
        if isinstance(steps := self.solver.iterations, Auto):  # It stays open if the schemes' steps differ.
            others["solver.iterations"] = "auto" if self.uncertain else int(steps)
        others = with_classes(nest({**others, "schemes": [s.name for s in self.listed]}), own_parts(self.objective))
        return merged({"scenario": source.settings["scenario"]}, self.system.settings(source), others)

    def ignored(self, scheme: Scheme) -> set[str]:
        """Return `Scheme.ignores`, but for the array's settings if a user's subclass or a sounding reads them."""
        keys = scheme.ignores(self.system, self.warm_start)
        own = self.own_parts
        sounded = self.sounding.poses and not scheme.oracle  # Its poses fill the bounds.
        return {key for key in keys if not ((own or sounded) and key.startswith("array."))}

    @classmethod
    def declared(cls) -> list[Setting]:
        """Return the declarations of those settings, but for the scenario's and the receiver's."""
        return [*as_recorded(all_settings(cls)), *all_settings(Subclasses)]

    @classmethod
    def from_settings(cls, record: Mapping[str, Any], scenario: Scenario | None = None) -> Self:
        """Build a comparison from such settings, and import the classes that they name."""
        record = migrated(plain(record))
        scenario = scenario or scenario_from(record)
        system = system_from(System, record, scenario.aps.labels, True)
        objective = part_from(Objective, record, True)
        return restore(cls, record, scenario=scenario, system=system, objective=objective)
