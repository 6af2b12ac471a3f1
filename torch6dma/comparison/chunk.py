"""What one scheme came to on some drops, and its form in a file."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple, Self

import numpy as np

from torch6dma.hardware import Design
from torch6dma.hardware.design_file import EXTRA

from .chunk_store import Arrays
from .statistics import PARTS

KNOWN_FPA = "known_fpa_"  # before the names of a second set of scores


class RateArrays(NamedTuple):
    """An `Evaluation` as arrays ``[drops, users]``. ``parts`` holds those of the `PARTS` that it has."""

    rates: np.ndarray
    uatf_rates: np.ndarray
    parts: Arrays

    @classmethod
    def of(cls, arrays: Arrays, prefix: str = "") -> Self:
        parts = {part: arrays[key] for part in PARTS if (key := f"{prefix}{part}_rates") in arrays}
        return cls(arrays[f"{prefix}rates"], arrays[f"{prefix}uatf_rates"], parts)

    @classmethod
    def joined(cls, scores: Sequence[Self]) -> Self:
        return cls.of(_joined_arrays([each.arrays() for each in scores]))

    def arrays(self, prefix: str = "") -> Arrays:
        parts = {f"{prefix}{part}_rates": rates for part, rates in self.parts.items()}
        return {f"{prefix}rates": self.rates, f"{prefix}uatf_rates": self.uatf_rates, **parts}

    @property
    def aimed_at(self) -> np.ndarray:
        """The rates that the objective is about."""
        return self.parts.get("uncertain", self.rates)


class MeasuredCurve(NamedTuple):
    """Sum rates ``[drops, points]`` after so many steps. The main search begins at a step that may be unknown."""

    sum_rates: np.ndarray
    iterations: np.ndarray
    main_search: int | None

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        main_search = int(arrays["main_search"][0]) if "main_search" in arrays else None
        return cls(arrays["curve"], arrays["iterations"], main_search)

    @classmethod
    def joined(cls, curves: Sequence[Self]) -> Self | None:
        """Return None if they were measured at different steps."""
        if len({(*each.iterations, each.main_search) for each in curves}) > 1:
            return None
        return curves[0]._replace(sum_rates=np.concatenate([each.sum_rates for each in curves]))

    def arrays(self) -> Arrays:
        arrays = {"curve": self.sum_rates, "iterations": self.iterations}
        if self.main_search is not None:
            arrays["main_search"] = np.array([self.main_search])
        return arrays


@dataclass(frozen=True, kw_only=True)
class Chunk:
    """An array's first axis is the drop, unless its comment says otherwise. None means that it does not apply."""

    scores: RateArrays
    design: Arrays = field(default_factory=dict)  # It is empty if designs are not kept.
    curve: MeasuredCurve | None = None
    known_fpa: RateArrays | None = None  # what the gain of a scheme that knows the true statistics is measured over
    reachable: np.ndarray  # whether a user has a path
    value: np.ndarray | None = None  # the objective, where it does not follow from the rates' utility
    serves: np.ndarray | None = None  # which AP serves which user, in clusters

    # One entry for each chunk that was joined into this one:
    seconds: np.ndarray
    design_seconds: np.ndarray | None
    code: np.ndarray
    device: np.ndarray
    searches: np.ndarray  # the journal, as JSON
    sounded_poses: np.ndarray | None = None
    policy: np.ndarray | None = None  # the checksum of the shipped weights, if they took part
    both_cuts: np.ndarray | None = None  # It is there if a pattern was made from both cuts of an MSI file.

    # From the `Record` of the design's ending:
    unrounded_rates: np.ndarray | None = None
    kept_home: np.ndarray | None = None
    constraints: np.ndarray | None = None
    shortfalls: np.ndarray | None = None
    unimproved: np.ndarray

    # For a design from an estimate of the paths:
    promised_rates: np.ndarray | None = None  # the rates if the estimate were true
    plausible_changes: np.ndarray | None = None  # of the sum rate, on each plausible channel
    held_out_fit: np.ndarray | None = None

    # For a reference, as `Scheme.reference` returns them:
    home_rates: np.ndarray | None = None
    sampling_variance: np.ndarray | None = None
    samples: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.scores.rates)

    @classmethod
    def of(cls, arrays: Arrays) -> Self:
        """Read what `arrays` gave. An earlier version's must have been `upgraded`."""
        plain: dict[str, Any] = {name: arrays.get(name) for name in _plain_fields()}
        return cls(
            scores=RateArrays.of(arrays),
            design={name: each for name, each in arrays.items() if _is_of_the_design(name)},
            curve=MeasuredCurve.of(arrays) if "curve" in arrays else None,
            known_fpa=RateArrays.of(arrays, KNOWN_FPA) if f"{KNOWN_FPA}rates" in arrays else None,
            **plain,
        )

    def arrays(self) -> Arrays:
        arrays = {**self.scores.arrays(), **self.design}
        if self.curve is not None:
            arrays |= self.curve.arrays()
        if self.known_fpa is not None:
            arrays |= self.known_fpa.arrays(KNOWN_FPA)
        return arrays | {name: values for name in _plain_fields() if (values := getattr(self, name)) is not None}

    @classmethod
    def joined(cls, chunks: Sequence[Self]) -> Self:
        """Join chunks along the drops. What some of them lack is left out, since it would cover too few drops."""

        def in_all(name: str) -> list[Any]:
            values = [getattr(chunk, name) for chunk in chunks]
            return [] if any(each is None for each in values) else values

        plain: dict[str, Any] = {name: np.concatenate(found) for name in _plain_fields() if (found := in_all(name))}
        plain.setdefault("design_seconds", None)
        return cls(
            scores=RateArrays.joined(in_all("scores")),
            design=_joined_arrays(in_all("design")),
            curve=MeasuredCurve.joined(curves) if (curves := in_all("curve")) else None,
            known_fpa=RateArrays.joined(known) if (known := in_all("known_fpa")) else None,
            **plain,
        )


def _plain_fields() -> list[str]:
    """Name the fields that are one array each."""
    return [each.name for each in fields(Chunk) if each.name not in ("scores", "design", "curve", "known_fpa")]


def _is_of_the_design(name: str) -> bool:
    return name in Design.__match_args__ or name.startswith(EXTRA)


def _joined_arrays(parts: Sequence[Arrays]) -> Arrays:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
