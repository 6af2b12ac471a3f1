"""Sentences that both a warning and a report use."""

from collections.abc import Sequence

import numpy as np

APS_NAMED = 12


def home_note(kept_home: Sequence[Sequence[bool]], aps: Sequence[str]) -> str:
    """Say which APs stay at home for want of evidence. ``kept_home`` is ``[drops, APs]``."""
    home = np.array(kept_home)
    names = [label for label, kept in zip(aps, home.sum(0), strict=True) if kept]
    listed = ", ".join(names[:APS_NAMED]) + (", …" if len(names) > APS_NAMED else "")
    drops = f" in {home.any(1).sum()} of {len(home)} drops" if len(home) > 1 else ""
    verb = "stays" if len(names) == 1 else "stay"
    return f"{listed} {verb} at home{drops}, because the sounding shows no sure gain from a move"
