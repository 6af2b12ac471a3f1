"""Where drops came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from torch6dma.errors import InputError


@dataclass(frozen=True)
class Source:
    """The labels of a batch of drops, and the ``scenario``, ``radio`` and ``seed`` settings that gave it.

    If the drops do not all have all ``users``, ``slots`` gives for each drop the user in each place, or −1 for none.
    ``panels`` holds the array settings that the site gives single APs.
    """

    aps: tuple[str, ...]
    users: tuple[str, ...]
    drops: tuple[str, ...]
    settings: Mapping[str, Any] = field(default_factory=dict)
    slots: tuple[tuple[int, ...], ...] | None = None
    panels: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    @classmethod
    def stored(
        cls, aps: Sequence[str], users: Sequence[Any], drops: Sequence[str], settings: Mapping[str, Any]
    ) -> Self:
        """Take labels as files hold them; see `user_axis`."""
        if all(isinstance(label, str) for label in users):
            return cls(tuple(aps), tuple(users), tuple(drops), settings)
        index = {label: i for i, label in enumerate(dict.fromkeys(label for row in users for label in row if label))}
        slots = tuple(tuple(index.get(label, -1) for label in row) for row in users)
        return cls(tuple(aps), tuple(index), tuple(drops), settings, slots)

    @classmethod
    def numbered(cls, drops: int, aps: int, users: int) -> Self:
        """Return the labels of drops that have none."""
        names = (tuple(f"{prefix}{i + 1}" for i in range(count)) for prefix, count in (("AP", aps), ("UE", users)))
        return cls(next(names), next(names), tuple(map(str, range(drops))))

    def take(self, rows: Sequence[int]) -> Self:
        slots = self.slots and tuple(self.slots[row] for row in rows)
        return replace(self, drops=tuple(self.drops[row] for row in rows), slots=slots)

    def resized(self, drops: int, aps: int, users: int) -> Self | None:
        """Return the labels that still fit arrays of this size. No scenario gives those, so the settings go."""
        if aps != len(self.aps):
            if self.panels:
                raise InputError(
                    f"The CSI has {aps} APs, and its site gives panels to some of {len(self.aps)}. Pass origin=None, "
                    "and give the panels in Panel(per_ap=…)."
                )
            return None
        if drops == len(self.drops) and users == len(self.users_of(0)):
            return replace(self, settings={})
        return replace(self.numbered(drops, aps, users), aps=self.aps, panels=self.panels)

    def users_of(self, row: int) -> tuple[str, ...]:
        """Return the label in each place of a drop, with "" for none."""
        return self.users if self.slots is None else tuple(self.users[u] if u >= 0 else "" for u in self.slots[row])

    @property
    def user_axis(self) -> tuple[Any, ...]:
        """One list of labels if each user keeps its place in all drops, and otherwise a list for each drop."""
        same = self.slots is None or all(
            len(row) == len(self.users) and all(user in (place, -1) for place, user in enumerate(row))
            for row in self.slots
        )
        return self.users if same else tuple(map(self.users_of, range(len(self.drops))))


class HasOrigin:
    """A frozen dataclass of tensors. What describes them is in slots, so that ``vars`` lists tensors alone."""

    __slots__ = ("detail", "extra", "origin", "survey")

    def __setstate__(self, state: Any) -> None:
        empty: dict[str, Any] = {"detail": None, "extra": {}, "origin": None, "survey": None}
        for values in (empty, *(state if isinstance(state, tuple) else [state])):
            for name, value in values.items():
                object.__setattr__(self, name, value)
