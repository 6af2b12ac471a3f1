"""How one scheme's chunk is computed: design, end the design, and score it on the true channel."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.backends import SET_UP
from torch6dma.backends.coverage import redefines
from torch6dma.channel import StatisticalCSI
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.schemes import SCHEMES, Scheme, SchemeInput
from torch6dma.solver.budget import Budget
from torch6dma.solver.ending import Pose, Record, ended
from torch6dma.solver.journal import journal
from torch6dma.solver.problem import Problem
from torch6dma.solver.search_space import pose_is_free
from torch6dma.solver.served import EachDrop
from torch6dma.solver.shared_pose import shared_for_a_scheme
from torch6dma.solver.sounding_check import warn_if_unchecked
from torch6dma.solver.watching import Watcher
from torch6dma.system import System
from torch6dma.system.evaluation import evaluate_checked
from torch6dma.version import code_name

from .chunk import Chunk, RateArrays
from .chunk_store import KeptDesigns
from .curve import Curve
from .promised_rates import plausible_changes
from .statistics import REFERENCE
from .workload import Workload

SHARED_BATCH_DROPS = 32
OF_A_REFERENCE = ("home_rates", "sampling_variance", "samples")  # the fields of a `Chunk` that it may give


class ChunkComputation:
    """One scheme on some drops.

    Attributes:
        system: The scheme's.
        truth, known: The drops that it is scored on, and what it knows of them.
        kept: Its designs that serve several chunks.
    """

    def __init__(
        self, workload: Workload, scheme: Scheme, system: System, drops: range, kept: KeptDesigns, watcher: Watcher
    ) -> None:
        self.workload = workload
        self.comparison = workload.comparison
        self.scheme = scheme
        self.system = system
        self.drops = drops
        self.kept = kept
        self.truth = workload.csi(drops)
        self.known = self._known(self.truth)
        self.began = SET_UP.working_time(workload.device)
        self.curve = Curve(self.comparison, self.known, self.truth, self._start_rates, watcher)
        self.final_scores: RateArrays | None = None

    def chunk(self) -> Chunk:
        inputs = self._inputs()
        with journal() as searches:
            design, further = self._designed(inputs)
            design_seconds = self._seconds()
            record = self._ended(inputs, design)
            if self.scheme.reference is None:
                further = self._promised(inputs.problem, record.design)
            scores = self._scored_once(record.design)
            unrounded = None if record.unrounded is None else self._scores(record.unrounded, self.truth).rates
        known_fpa = self._known_fpa() if self.scheme.oracle else None
        seconds = self._seconds()

        problem = inputs.problem if self.known is self.truth else replace(inputs.problem, csi=self.truth)
        serving = problem.prepared.serving
        device = self.workload.device
        if self.scheme.fixed and not self.scheme.solves(self.system):
            self.workload.last_start.keep(self.drops, self.system, record.design, scores.aimed_at)
        return Chunk(
            scores=scores,
            design=record.design.arrays(),
            curve=self.curve.finished(record.design, scores.aimed_at.sum(-1)),
            known_fpa=known_fpa,
            reachable=problem.reachable.cpu().numpy(),
            value=_value(problem, scores.aimed_at, record.design),
            serves=None if serving is None else serving.mask.cpu().numpy(),
            seconds=np.array([seconds]),
            design_seconds=np.array([design_seconds]),
            code=np.array([code_name()]),
            device=np.array([torch.cuda.get_device_name(device) if device.type == "cuda" else "cpu"]),
            searches=np.array([json.dumps(searches)]),
            unrounded_rates=unrounded,
            **_of_the_ending(record, len(self.drops)),
            **further,
        )

    def _seconds(self) -> float:
        """Return the time so far, without that of compiling and of measuring the curve."""
        return SET_UP.working_time(self.workload.device) - self.began - self.curve.seconds

    def _known(self, csi: StatisticalCSI) -> StatisticalCSI:
        return csi if self.scheme.oracle else self.workload.known(csi)

    def _known_drops(self, drops: range | list[int]) -> StatisticalCSI:
        return self._known(self.workload.csi(drops))

    def _inputs(self) -> SchemeInput:
        comparison = self.comparison
        system = replace(self.system, panel=self.system.panel.continuous())
        return SchemeInput(
            self.known,
            system,
            comparison.solver,
            comparison.objective,
            seed=comparison.seed,
            policy=self.workload.policy_pose,
            warm_start=comparison.warm_start,
            shared_pose=partial(self._shared_pose, system) if comparison.shared_pose else None,
            observer=self.curve,
            tracking=comparison.tracking,
            drops=self._known_drops,
            recorded=comparison.recorded,
            weighed=self.workload.policy_weights,
            kept=self.kept,
            samples=comparison.samples,
            reference_samples=comparison.instantaneous_samples,
            memory_gb=self.workload.memory_gb,
            numbers=self.drops,
            budget=Budget.of(comparison.system, comparison.solver).samples,
            ends_later=True,
        )

    def _designed(self, inputs: SchemeInput) -> tuple[Design, dict[str, Any]]:
        """Return the design, and further fields of the chunk.

        A reference brings its own scores and has no design, so fixed antennas stand for it in pictures.
        """
        if self.scheme.reference is None:
            design = inputs.problem.completed(self.scheme.design(inputs))
            self._check_finite(design.named().values())
            return design, {}
        arrays = {name: each.cpu().numpy() for name, each in self.scheme.reference(inputs).items()}
        self.final_scores = RateArrays.of(arrays)
        return inputs.problem.home(), {name: arrays.get(name) for name in OF_A_REFERENCE}

    def _shared_pose(self, continuous: System) -> Design:
        comparison = self.comparison
        kept = KeptDesigns(self.kept.store)  # The policy takes no part in this pose.
        if (pose := kept.get("pose")) is None:
            # Each drop rounds the pose to the nearest steps. Constraints may need others, so it is then rounded here.
            system = self.system if redefines(comparison.objective, "constraints") else continuous
            pose = shared_for_a_scheme(
                _Batches(self.workload, self._known_drops),
                system,
                comparison.solver,
                comparison.objective,
                move=self.scheme.move,
                turn=self.scheme.turn,
                seed=comparison.seed,
                tune=self.scheme.tuned,
                watcher=self.curve.watcher,
            )
            kept["pose"] = pose
        return replace(pose, origin=None)

    def _ended(self, inputs: SchemeInput, design: Design) -> Record:
        """End a design as `optimize` would, but judge it by the table's rates on the true channel."""
        scheme = self.scheme
        tuned = scheme.tuned if scheme.solves(self.system) else ()
        problem = replace(inputs.problem, system=self.system, tune=tuned)
        if scheme.searches and scheme.pose is None:
            problem = replace(problem, move=scheme.move, turn=scheme.turn)
        if scheme.uses("tracking"):
            warn_if_unchecked(inputs.csi, scheme.name)

        def judge(known: Problem, final: Design) -> tuple[Problem, Tensor]:
            rates = torch.from_numpy(self._scored_once(final).aimed_at)
            return replace(known, csi=self.truth), rates.to(known.device)

        unimproved = self.curve.unimproved if scheme.reference is None else None
        return ended(EachDrop(problem, inputs.solver), design, self._pose(), unimproved, judge)

    def _pose(self) -> Pose:
        """Say what the ending may do to the pose. One that several drops share has had an ending of its own."""
        scheme = self.scheme
        can_choose = scheme.panel is not None or pose_is_free(self.system.panel, move=True, turn=True)
        if scheme.fixed or scheme.reference is not None or not can_choose:
            return "held"
        if scheme.one_pose or scheme.uses("tracking") or self.comparison.shared_pose:
            return "tied"
        return "free"

    def _promised(self, problem: Problem, design: Design) -> dict[str, Any]:
        """Return the fields of a chunk whose design came from an estimate of the paths."""
        found: dict[str, Any] = {"plausible_changes": plausible_changes(replace(problem, system=self.system), design)}
        if self.known is not self.truth:
            found["promised_rates"] = self._scores(design, self.known).rates
            found["held_out_fit"] = _as_array(self.known.known.held_out_fit)
        return found

    def _evaluated(self, design: Design, csi: StatisticalCSI, system: System) -> RateArrays:
        return RateArrays.of(
            evaluate_checked(csi, design, system, self.comparison.seed, self.comparison.samples).arrays()
        )

    def _scores(self, design: Design, csi: StatisticalCSI) -> RateArrays:
        scores = self._evaluated(design, csi, self.system)
        self._check_finite([torch.from_numpy(scores.rates)])
        return scores

    def _scored_once(self, final: Design) -> RateArrays:
        """Under constraints the ending asks for the final design's scores, which the chunk then takes over."""
        if self.final_scores is None:
            self.final_scores = self._scores(final, self.truth)
        return self.final_scores

    def _check_finite(self, tensors: Iterable[Tensor]) -> None:
        if not all(each.isfinite().all() for each in tensors):
            raise InputError(
                f"The rates of {self.scheme.name} are not finite: the solver diverged. Lower its step settings."
            )

    def _known_fpa(self) -> RateArrays:
        """Return the rates of ``fpa`` from the true statistics, which an oracle's gain is measured over."""
        comparison = self.comparison
        system = self.workload.system
        inputs = SchemeInput(
            self.truth,
            system,
            comparison.solver,
            comparison.objective,
            seed=comparison.seed,
            policy=self.workload.policy_pose,
            ends_later=True,
        )
        with journal():  # With power control the solver runs, but not for this scheme's design.
            design = SCHEMES[REFERENCE].design(inputs)
        return self._evaluated(design, self.truth, system)

    def _start_rates(self, start: Design) -> np.ndarray:
        """Return the table's sum rates for a search's start. That is mostly the design of ``fpa``."""
        held = self.workload.last_start
        if (rates := held.rates_of(self.drops, self.system, start)) is None:
            rates = self._evaluated(start, self.truth, self.system).aimed_at
            held.keep(self.drops, self.system, start, rates)
        return rates.sum(-1)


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
def _value(problem: Problem, rates: np.ndarray, design: Design) -> np.ndarray | None:
    """Return the objective of each drop, or None if it is a plain utility of the rates."""
    if not (problem.own_value or problem.objective.kind == "max_min"):
        return None
    value = problem.value(torch.from_numpy(rates).to(problem.device), design)
    if not value.isfinite().all():
        raise InputError(f"{problem.value_name} is NaN or infinite for a design. A user without a path has rate 0.")
    return value.double().cpu().numpy()


def _as_array(tensor: Tensor | None) -> np.ndarray | None:
    return None if tensor is None else tensor.cpu().numpy()


def _of_the_ending(record: Record, drops: int) -> dict[str, Any]:
    """Return the fields of a chunk that come from the record of its ending."""
    return {
        "kept_home": _as_array(record.kept_home),
        "constraints": None if record.constraints is None else _as_array(record.constraints.double()),
        "shortfalls": _as_array(record.shortfalls),
        "unimproved": np.zeros(drops, dtype=bool) if record.unimproved is None else _as_array(record.unimproved),
        "sounded_poses": None if record.sounded_poses is None else np.array([record.sounded_poses]),
    }
