"""One scheme of a workload, computed and stored a chunk of drops at a time."""

import json
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.backends import SET_UP
from torch6dma.backends.coverage import redefines
from torch6dma.channel import StatisticalCSI
from torch6dma.errors import InputError, warn_all
from torch6dma.hardware import Design
from torch6dma.policy.weights import shipped_checksum
from torch6dma.schemes import SCHEMES, Scheme, SchemeInput
from torch6dma.solver.budget import Budget
from torch6dma.solver.ending import Pose, Record, ended
from torch6dma.solver.journal import journal
from torch6dma.solver.problem import Problem, pose_is_free
from torch6dma.solver.served import EachDrop
from torch6dma.solver.shared_pose import shared_for_a_scheme
from torch6dma.solver.sounding_check import warn_if_unchecked
from torch6dma.solver.watching import Watcher
from torch6dma.system import System
from torch6dma.system.evaluation import evaluate_checked
from torch6dma.version import code_name

from .chunk_store import Arrays, KeptDesigns, Store
from .curve import Curve
from .promised_rates import plausible_changes
from .statistics import REFERENCE
from .workload import Workload

SHARED_BATCH_DROPS = 32
CURVE = ("curve", "iterations", "main_search")
# Their chunks from version 0.1.0, which name no code, hold another method's rates or lack what they are compared with.
REVISED = ("alternating", "swarm", "random", "selection", "best_fixed", "6dma_known", "instantaneous")


class _Batches(Sequence[StatisticalCSI]):
    """The drops that a shared pose is fitted to, in near-equal batches that are built when asked for."""

    def __init__(self, workload: Workload, csi: Callable[[range], StatisticalCSI]) -> None:
        fitted = workload.comparison.fitted_drops
        count = -(-fitted // min(workload.chunk_drops, SHARED_BATCH_DROPS))
        self.spans = [range(first, fitted, count) for first in range(count)]
        self.csi: Callable[[range], StatisticalCSI] = lru_cache(None if workload.comparison.sounding.poses else 4)(csi)

    def __len__(self) -> int:
        return len(self.spans)

    def __getitem__(self, index: Any) -> Any:
        return self.csi(self.spans[index])


@torch.no_grad()
def _value(problem: Problem, rates: np.ndarray, design: Design) -> np.ndarray:
    if not (value := problem.value(torch.from_numpy(rates).to(problem.device), design)).isfinite().all():
        raise InputError(f"{problem.value_name} is NaN or infinite for a design. A user without a path has rate 0.")
    return value.double().cpu().numpy()


def _recorded(record: Record) -> Arrays:
    """Return what a chunk stores of a design's ending."""
    found = {
        "kept_home": record.kept_home,
        "constraints": None if record.constraints is None else record.constraints.double(),
        "shortfalls": record.shortfalls,
        "unimproved": record.unimproved,
        "sounded_poses": None if record.sounded_poses is None else torch.tensor([record.sounded_poses]),
    }
    return {name: each.cpu().numpy() for name, each in found.items() if each is not None}


def _aimed_at(arrays: Arrays) -> np.ndarray:
    """Return the rates that the objective is about."""
    return arrays.get("uncertain_rates", arrays["rates"])


@dataclass(frozen=True)
class SchemeTask:
    """``store`` holds the finished chunks. They include the designs if ``keep_designs``."""

    workload: Workload
    scheme: Scheme
    store: Store
    keep_designs: bool = True

    @cached_property
    def system(self) -> System:
        return self.scheme.system(self.workload.system)

    def _stored(self, drops: range) -> list[tuple[range, str]]:
        """Return intact chunks that meet these drops and not each other. An earlier plan may have cut them."""
        spans = (re.fullmatch(r"(\d+)-(\d+)", name) for name in self.store.names())
        found, reached = [], 0
        for start, stop in sorted((int(span[1]), int(span[2])) for span in spans if span):
            if (
                reached <= start < drops.stop
                and drops.start < stop <= self.workload.comparison.count
                and self._intact(f"{start}-{stop}")
            ):
                found.append((range(start, stop), f"{start}-{stop}"))
                reached = stop
        return found

    def _intact(self, name: str) -> bool:
        """A chunk is redone if it has other user places, shipped weights, reading of an MSI file or method."""
        if (chunk := self.store.get(name)) is None or (self._shipped and chunk.get("policy", [""])[0] != self._shipped):
            return False
        if self._from_cuts and "both_cuts" not in chunk:
            return False
        if self.scheme.name in REVISED and "code" not in chunk:
            warn_all([f"The chunks of {self.scheme.name} from version 0.1.0 are computed again; see CHANGELOG.md."])
            return False
        return chunk["rates"].shape[1] == self.workload.comparison.scenario.user_places

    @cached_property
    def _shipped(self) -> str | None:
        """The checksum of the shipped policy, if this scheme depends on it."""
        comparison = self.workload.comparison
        used = comparison.policy is None and "policy" not in self.scheme.ignores(self.system, comparison.warm_start)
        return shipped_checksum() if used else None

    @property
    def _from_cuts(self) -> bool:
        return any(getattr(kind.element, "from_cuts", False) for kind in self.system.panel.kinds)

    def missing(self, drops: range | None = None) -> list[range]:
        """Return the chunks that are still to be computed, of these drops or of all."""
        drops = drops or range(self.workload.comparison.count)
        edges = [drops.start, *(end for span, _ in self._stored(drops) for end in (span.start, span.stop)), drops.stop]
        return [chunk for gap in map(range, edges[::2], edges[1::2]) for chunk in self.workload.chunks(gap)]

    def is_done(self, drops: range) -> bool:
        return not self.missing(drops)

    def run(self, drops: range, watcher: Watcher | None = None) -> None:
        """Compute a chunk and store it. If the GPU runs out of memory, halve the drops, and then the samples."""
        try:
            self._compute(drops, watcher)
            return
        except torch.OutOfMemoryError:
            if len(drops) == 1 and self.workload.system.max_samples == 1:
                raise
        # Outside the handler, whose traceback would keep the failed attempt's tensors alive.
        torch.cuda.empty_cache()
        warnings.warn("The GPU ran out of memory, so chunks are halved. A lower memory_gb avoids that.", stacklevel=1)
        if len(drops) == 1:
            system = replace(self.workload.system, max_samples=self.workload.system.max_samples // 2)
            replace(self, workload=replace(self.workload, system=system)).run(drops, watcher)
            return
        for half in (drops[: len(drops) // 2], drops[len(drops) // 2 :]):
            if not self.is_done(half):
                self.run(half, watcher)

    def _known(self, csi: StatisticalCSI) -> StatisticalCSI:
        return csi if self.scheme.oracle else self.workload.known(csi)

    def _known_drops(self, drops: range | list[int]) -> StatisticalCSI:
        return self._known(self.workload.csi(drops))

    def _designed(
        self, inputs: SchemeInput, truth: StatisticalCSI, curve: Curve, clock: Callable[[], float]
    ) -> tuple[Design, dict[str, Any]]:
        """Return the design and its rates. A reference has no design, and fixed antennas stand for it in pictures."""
        if self.scheme.reference is not None:
            arrays = {name: each.cpu().numpy() for name, each in self.scheme.reference(inputs).items()}
            arrays["design_seconds"] = np.array([clock()])
            record = self._ended(inputs, truth, inputs.problem.home(), None, lambda _: arrays)
            return record.design, arrays | _recorded(record)

        design = inputs.problem.completed(self.scheme.design(inputs))
        arrays = {"design_seconds": np.array([clock()])}
        self._check_finite(design.named().values())
        scores: Arrays = {}

        def scored(final: Design) -> Arrays:
            """The ending needs the final design's scores only under constraints, and they are computed once."""
            scores.update(scores or self._scores(final, truth))
            return scores

        record = self._ended(inputs, truth, design, curve.unimproved, scored)
        if record.unrounded is not None:
            arrays["unrounded_rates"] = self._scores(record.unrounded, truth)["rates"]
        arrays |= plausible_changes(replace(inputs.problem, system=self.system), record.design)
        if inputs.csi is not truth:
            assert inputs.csi.known.held_out_fit is not None
            arrays["promised_rates"] = self._scores(record.design, inputs.csi)["rates"]
            arrays["held_out_fit"] = inputs.csi.known.held_out_fit.cpu().numpy()
        return record.design, arrays | _recorded(record) | scored(record.design)

    def _ended(
        self,
        inputs: SchemeInput,
        truth: StatisticalCSI,
        design: Design,
        unimproved: Tensor | None,
        scored: Callable[[Design], Arrays],
    ) -> Record:
        """End a design as `optimize` would, but judge it by the table's rates on the true channel."""
        scheme = self.scheme
        tuned = scheme.tuned if scheme.solves(self.system) else ()
        problem = replace(inputs.problem, system=self.system, tune=tuned)
        if scheme.searches and scheme.pose is None:
            problem = replace(problem, move=scheme.move, turn=scheme.turn)
        if scheme.uses("tracking"):
            warn_if_unchecked(inputs.csi, scheme.name)

        def judge(known: Problem, final: Design) -> tuple[Problem, Tensor]:
            return replace(known, csi=truth), torch.from_numpy(_aimed_at(scored(final))).to(known.device)

        return ended(EachDrop(problem, inputs.solver), design, self._pose, unimproved, judge)

    @property
    def _pose(self) -> Pose:
        """What the ending may do to this scheme's pose. One that several drops share has had an ending of its own."""
        scheme = self.scheme
        can_choose = scheme.panel is not None or pose_is_free(self.system.panel, move=True, turn=True)
        if scheme.fixed or scheme.reference is not None or not can_choose:
            return "held"
        if scheme.one_pose or scheme.uses("tracking") or self.workload.comparison.shared_pose:
            return "tied"
        return "free"

    def _scores(self, design: Design, csi: StatisticalCSI) -> Arrays:
        comparison = self.workload.comparison
        result = evaluate_checked(csi, design, self.system, comparison.seed, comparison.samples)
        self._check_finite([result.rates])
        return result.arrays()

    def _check_finite(self, tensors: Iterable[Tensor]) -> None:
        if not all(each.isfinite().all() for each in tensors):
            raise InputError(
                f"The rates of {self.scheme.name} are not finite: the solver diverged. Lower its step settings."
            )

    def _known_fpa(self, truth: StatisticalCSI) -> Arrays:
        """Return the rates of ``fpa`` from the true statistics, which an oracle's gain is measured over."""
        comparison, system = self.workload.comparison, self.workload.system
        with journal():  # With power control the solver runs, but not for this scheme's design.
            inputs = SchemeInput(
                truth, system, comparison.solver, comparison.objective, comparison.seed, self.workload.policy_pose
            )
            design = SCHEMES[REFERENCE].design(replace(inputs, ends_later=True))
        found = evaluate_checked(truth, design, system, comparison.seed, comparison.samples).arrays()
        return {f"known_fpa_{name}": rates for name, rates in found.items()}

    def _start_rates(self, drops: range, truth: StatisticalCSI, start: Design) -> np.ndarray:
        """Return the table's sum rates for a search's start. That is mostly the design of ``fpa``."""
        comparison, held = self.workload.comparison, self.workload.last_start
        if (rates := held.rates_of(drops, self.system, start)) is None:
            rates = _aimed_at(evaluate_checked(truth, start, self.system, comparison.seed, comparison.samples).arrays())
            held.keep(drops, self.system, start, rates)
        return rates.sum(-1)

    def _compute(self, drops: range, watcher: Watcher | None) -> None:
        workload = self.workload
        csi = workload.csi(drops)
        known, start = self._known(csi), SET_UP.working_time(workload.device)
        curve = Curve(workload.comparison, known, csi, partial(self._start_rates, drops, csi), watcher or Watcher())

        def clock() -> float:
            return SET_UP.working_time(workload.device) - start - curve.seconds

        inputs = self._input(drops, known, curve)
        with journal() as searches:
            design, arrays = self._designed(inputs, csi, curve, clock)
        if self.scheme.oracle:
            arrays |= self._known_fpa(csi)
        problem = inputs.problem if known is csi else replace(inputs.problem, csi=csi)
        arrays["seconds"] = [clock()]
        arrays["device"] = [torch.cuda.get_device_name(workload.device) if workload.device.type == "cuda" else "cpu"]
        arrays.update(code=[code_name()], searches=[json.dumps(searches)])
        arrays["reachable"] = problem.reachable.cpu().numpy()
        if problem.own_value or problem.objective.kind == "max_min":
            arrays["value"] = _value(problem, _aimed_at(arrays), design)
        if (serving := problem.prepared.serving) is not None:
            arrays["serves"] = serving.mask.cpu().numpy()
        if self._shipped:
            arrays["policy"] = [self._shipped]
        if self._from_cuts:
            arrays["both_cuts"] = [True]
        arrays |= curve.finished(design, _aimed_at(arrays).sum(-1))
        if self.scheme.fixed and not self.scheme.solves(self.system):
            workload.last_start.keep(drops, self.system, design, _aimed_at(arrays))
        self.store.put(f"{drops.start}-{drops.stop}", {**arrays, **(design.arrays() if self.keep_designs else {})})

    def _input(self, drops: range, csi: StatisticalCSI, curve: Curve) -> SchemeInput:
        comparison = self.workload.comparison
        system = replace(self.system, panel=self.system.panel.continuous())
        return SchemeInput(
            csi,
            system,
            comparison.solver,
            comparison.objective,
            seed=comparison.seed,
            policy=self.workload.policy_pose,
            warm_start=comparison.warm_start,
            shared_pose=partial(self._shared_pose, system, curve) if comparison.shared_pose else None,
            observer=curve,
            tracking=comparison.tracking,
            drops=self._known_drops,
            recorded=comparison.recorded,
            weighed=self.workload.policy_weights,
            kept=KeptDesigns(self.store, f"-{self._shipped}" if self._shipped else ""),
            samples=comparison.samples,
            reference_samples=comparison.instantaneous_samples,
            memory_gb=self.workload.memory_gb,
            numbers=drops,
            budget=Budget.of(comparison.system, comparison.solver).samples,
            ends_later=True,
        )

    def _shared_pose(self, continuous: System, curve: Curve) -> Design:
        comparison = self.workload.comparison
        kept = KeptDesigns(self.store)
        if (pose := kept.get("pose")) is None:
            # Each drop rounds the pose to the nearest steps. Constraints may need others, so it is then rounded here.
            system = self.system if redefines(comparison.objective, "constraints") else continuous
            batches = _Batches(self.workload, self._known_drops)
            kept["pose"] = pose = shared_for_a_scheme(
                batches,
                system,
                comparison.solver,
                comparison.objective,
                move=self.scheme.move,
                turn=self.scheme.turn,
                seed=comparison.seed,
                tune=self.scheme.tuned,
                watcher=curve.watcher,
            )
        return replace(pose, origin=None)

    def gather(self) -> Arrays:
        """Join the stored chunks along the drop axis."""
        stored = self._stored(range(self.workload.comparison.count))
        chunks = [chunk for _, name in stored if (chunk := self.store.get(name)) is not None]
        if sum(len(chunk["rates"]) for chunk in chunks) != self.workload.comparison.count:
            raise InputError(f"A chunk of {self.scheme.name} has gone missing. Repeat the command to compute it again.")
        axes = {(*chunk.get("iterations", ()), "main_search" in chunk) for chunk in chunks}
        if len(axes) > 1:
            warn_all([f"{self.scheme.name} has no curve, because an earlier version measured part of its drops."])
            chunks = [{name: each for name, each in chunk.items() if name not in CURVE} for chunk in chunks]
        chunks = [{"code": np.array(["0.1.0"]), **chunk} for chunk in chunks]
        return {
            name: first if name == "iterations" else np.concatenate([c[name] for c in chunks if name in c])
            for name, first in {**chunks[-1], **chunks[0]}.items()
        }
