"""The long-timescale variables, and what they were made for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torch6dma.files import PathLike
from torch6dma.hardware.origin import HasOrigin, Source
from torch6dma.numerics.arrays import as_tensor, drop_rows
from torch6dma.settings import Record, assign, merged

from .design_file import EXTRA, write_design


class MadeFor(Protocol):
    """What a design file needs of a `System`."""

    @property
    def receiver(self) -> Any: ...

    def settings(self, source: Source) -> Record: ...


@dataclass(frozen=True)
class Origin:
    """What a design was made for.

    Attributes:
        system: A `System`, or None if a file names a part that only its owner can build. ``missing`` says which.
        receiver: The name of the receiver that made the weights, if there are weights.
        source: The drops.
    """

    system: MadeFor | None
    receiver: str | None = None
    source: Source | None = None
    missing: str = ""


@dataclass(frozen=True)
class Design(HasOrigin):
    """The long-timescale variables of a batch of drops. ``design[0]`` is that of the first drop.

    Attributes:
        positions: t, ``[drops, APs, antennas, 3]``, in wavelengths in the panel's frame.
        orientations: r, ``[drops, APs, 3]``, in radians.
        weights: The receiver's; c, ``[drops, APs, users, users]``, for the local one.
        power_db: ``[drops, users]``, data power relative to full power. None is full power.
        downlink_db: ``[drops, APs or 1, users]``, the downlink's powers relative to the rule's. None is the rule.
        extra: The values of the `Variable`s of a user's own model, by name.
    """

    positions: Tensor
    orientations: Tensor
    weights: Tensor | None = None
    power_db: Tensor | None = None
    downlink_db: Tensor | None = None
    # Factories, because a default on the class would hide the slot.
    extra: Mapping[str, Tensor] = field(default_factory=dict, kw_only=True)
    origin: Origin | None = field(default_factory=lambda: None, kw_only=True, compare=False, repr=False)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not (value is None or isinstance(value, Tensor)):
                assign(self, **{name: as_tensor(name, value)})
        assign(self, extra={name: as_tensor(name, value) for name, value in self.extra.items()})

    @property
    def system(self) -> Any:
        """The system that it was made for, which `evaluate` uses by default. None for a design built by hand."""
        return self.origin.system if self.origin else None

    def named(self) -> dict[str, Tensor]:
        """Return every variable that it has. ``extra["gain"]`` is named ``extra.gain``."""
        found = {name: value for name, value in vars(self).items() if value is not None}
        return found | {EXTRA + name: value for name, value in self.extra.items()}

    def with_values(self, values: Mapping[str, Tensor]) -> "Design":
        """Return it with other values for some of the variables of `named`."""
        return replace(self, **_arguments({**self.named(), **values})) if values else self

    def with_powers_of(self, other: "Design") -> "Design":
        """Take from ``other`` the powers and the extra variables that this design lacks."""
        lacking = other.named().keys() - self.named().keys() - {"weights"}
        return self.with_values({name: value for name, value in other.named().items() if name in lacking})

    def map(self, function: Callable[..., Tensor], *others: "Design") -> "Design":
        """Apply a function to each variable, and to the same variable of the other designs.

        The result keeps the system. It forgets the drops' labels, since the function may reorder them.
        """
        named = [other.named() for other in others]
        values = {name: function(value, *(each[name] for each in named)) for name, value in self.named().items()}
        return Design(**_arguments(values), origin=self.origin and replace(self.origin, source=None))

    def __getitem__(self, rows: Any) -> "Design":
        """Return the drops that a number, a slice or a list picks."""
        picked = drop_rows(rows, len(self.positions))
        origin = self.origin
        origin = origin and replace(origin, source=origin.source and origin.source.take(picked))
        return replace(self.map(lambda values: values[picked]), origin=origin)

    def with_drops(self, rows: Tensor, other: "Design") -> "Design":
        """Return it with the drops of ``other`` in place of those that ``rows`` numbers."""
        return self.map(lambda ours, theirs: ours.index_copy(0, rows, theirs), other)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Design":
        """Move to a device, or to a real dtype and the complex one that goes with it."""
        real, pairs = (dtype.to_real(), dtype.to_complex()) if dtype else (None, None)
        moved = self.map(lambda value: value.to(device, pairs if value.is_complex() else real))
        return replace(moved, origin=self.origin)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the variables as NumPy arrays."""
        return {name: value.detach().cpu().resolve_conj().numpy() for name, value in self.named().items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, Any]) -> "Design":
        """Take the variables from a dictionary that may hold more."""
        return cls(**_arguments(arrays))

    def save(self, path: PathLike) -> None:
        """Write a design file with the system, the labels and the scenario, as far as the design knows them."""
        origin = self.origin or Origin(None)
        users = next(
            (values.shape[-1] for values in (self.weights, self.power_db, self.downlink_db) if values is not None), 0
        )
        source = origin.source or Source.numbered(*self.positions.shape[:2], users)  # type: ignore[call-arg]
        settings = merged(source.settings, origin.system.settings(source) if origin.system else {})
        receiver = origin.receiver or (origin.system.receiver.name if origin.system else "")
        write_design(path, self.arrays(), replace(source, settings=settings), receiver)


def joined(designs: list[Design]) -> Design:
    """Return the drops of several designs as one, which remembers nothing of them."""
    return replace(designs[0].map(lambda *values: torch.cat(values), *designs[1:]), origin=None)


def _arguments(named: Mapping[str, Any]) -> dict[str, Any]:
    extra = {name.removeprefix(EXTRA): value for name, value in named.items() if name.startswith(EXTRA)}
    return {**{name: named[name] for name in Design.__match_args__ if name in named}, "extra": extra}
