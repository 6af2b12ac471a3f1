"""What a user's subclasses change in a system. It is decided once, and each route then follows these flags."""

from dataclasses import dataclass
from typing import Any, Self

from torch6dma.backends.coverage import base_of, is_ours, redefined
from torch6dma.settings import parts


def own_parts(*wholes: Any) -> dict[str, Any]:
    """Return by section the objects of a user's own classes, among these settings and their parts."""
    found = [each for whole in wholes for each in (whole, *(getattr(whole, name) for name in parts(base_of(whole))))]
    found = [getattr(part, "common", part) if is_ours(type(part)) else part for part in found]
    return {base_of(part).section or "system": part for part in found if not is_ours(type(part))}


@dataclass(frozen=True)
class Overrides:
    """Each flag says whether a user's class redefines that method.

    Attributes:
        parts: The `own_parts`. The receiver is not among them.
        receiver: Whether the receiver's class is a user's.
        variables: Of the channel or of the system.
    """

    parts: dict[str, Any]
    receiver: bool
    response: bool
    mix: bool
    rates: bool
    sample_rates: bool
    variables: bool
    clip: bool

    @classmethod
    def of(cls, whole: Any) -> Self:
        """Inspect a `System` and its parts."""
        system = redefined(whole)
        channel = redefined(whole.channel)
        return cls(
            own_parts(whole),
            receiver=not is_ours(type(whole.receiver)),
            response="response" in channel,
            mix="mix" in channel,
            rates="rates" in system,
            sample_rates="sample_rates" in system,
            variables="variables" in channel | system,
            clip=any("clip" in redefined(kind) for kind in whole.panel.kinds),
        )
