"""Where drops came from."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self


@dataclass(frozen=True)
class Source:
    """The labels of a batch of drops, and the ``scenario``, ``radio`` and ``seed`` settings that gave it."""

    aps: tuple[str, ...]
    users: tuple[str, ...]
    drops: tuple[str, ...]
    settings: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def numbered(cls, drops: int, aps: int, users: int) -> Self:
        """Return the labels of drops that have none."""
        names = (tuple(f"{prefix}{i + 1}" for i in range(count)) for prefix, count in (("AP", aps), ("UE", users)))
        return cls(next(names), next(names), tuple(map(str, range(drops))))

    def take(self, rows: list[int]) -> Self:
        return replace(self, drops=tuple(self.drops[row] for row in rows))


class HasOrigin:
    """A frozen dataclass of tensors with an ``origin``, which is a slot so that ``vars`` lists the tensors alone."""

    __slots__ = ("origin",)

    def __setstate__(self, state: Any) -> None:
        for values in state if isinstance(state, tuple) else (state, {"origin": None}):
            for name, value in values.items():
                object.__setattr__(self, name, value)
