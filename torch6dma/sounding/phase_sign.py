"""Which sign the samples' phases have.

In this package's convention, +1, an antenna that moves towards a source gains phase: h ∝ exp(+j·2π·t·u). With the other
sign each path seems to come from its mirror image in the boresight. Only poses that turn the boresight tell them apart.
"""

from collections.abc import Iterable

from torch import Tensor

from torch6dma.errors import InputError

from .likelihood import covariance, whitened
from .pursuit import best_addition, no_paths
from .recording import Recording
from .scan import Scans

CHANCE_NATS = 10.0  # Noise alone seldom gives a link's best direction more.
CLEAR_RATIO = 1.5
CLEAR_NATS = 12.0
LEAST_TURN_RAD = 0.01


def sign_shown(panels: Iterable[tuple[Recording, Scans]]) -> int | None:
    """Return the sign under which one path a link explains clearly more, or None. Panels are read until it is clear."""
    nats = {1: 0.0, -1: 0.0}
    for recording, scans in panels:
        links = recording.links()
        for sign, signed in ((1, links), (-1, links._replace(covariance=links.covariance.conj().resolve_conj()))):
            white = whitened(signed, covariance(signed, no_paths(signed).trimmed()))
            nats[sign] += (best_addition(signed, scans, white)[2] - CHANCE_NATS).clamp_min(0).sum().item()
        for sign in nats:
            if nats[sign] > CLEAR_RATIO * nats[-sign] + CLEAR_NATS:
                return sign
    return None


def chosen_sign(stated: int | None, shown: int | None, orientations: Tensor) -> tuple[int, list[str]]:
    """Return the sign to use, and what the user should be told. ``orientations`` is ``[drops, poses, APs, 3]``."""
    if stated is not None:
        if shown == -stated:
            raise InputError(f"phase_sign is {stated}, and the samples clearly have the other sign. Set it to {shown}.")
        return stated, []
    if shown == -1:
        found = "The samples' phases have the opposite sign to this package's, so their conjugates are used."
        return -1, [f"{found} Set phase_sign to -1 to say so."]
    turns = (orientations - orientations[:, :1])[..., ::2].abs().max() > LEAST_TURN_RAD
    doubt = (
        "No pose turns, so the phases' sign cannot be checked. A wrong one mirrors every direction, and leaves the "
        "rates as they are. Set phase_sign to 1 if an antenna gains phase as it nears a source, and otherwise to -1."
    )
    return 1, [] if turns else [doubt]
