"""Sentences that both a warning and a report use."""

from collections.abc import Sequence

import numpy as np

APS_NAMED = 12
ADVISED_POSES = 16  # With fewer, benchmarks/flaws.py has met designs that lose to fixed antennas.


def home_note(kept_home: Sequence[Sequence[bool]], aps: Sequence[str]) -> str:
    """Say which APs stay at home for want of evidence. ``kept_home`` is ``[drops, APs]``."""
    home = np.array(kept_home)
    names = [label for label, kept in zip(aps, home.sum(0), strict=True) if kept]
    listed = ", ".join(names[:APS_NAMED]) + (", …" if len(names) > APS_NAMED else "")
    drops = f" in {home.any(1).sum()} of {len(home)} drops" if len(home) > 1 else ""
    verb = "stays" if len(names) == 1 else "stay"
    return f"{listed} {verb} at home{drops}, because the sounding shows no sure gain from a move"


def few_poses_note(poses: int | None) -> str | None:
    """Warn of a design from an estimate whose sounding had too few poses to show its own faults."""
    if poses is None or poses >= ADVISED_POSES:
        return None
    return (
        f"The sounding has only {poses} poses. A fault such as a stalled motor may then go unnoticed, and the design "
        f"may do worse than fixed antennas. Sound {ADVISED_POSES} or more."
    )
