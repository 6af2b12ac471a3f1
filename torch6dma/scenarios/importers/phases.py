"""How tracers state a path's phase. Ours leaves out the delay's own, so a line of sight has 0 or 180°."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .sight import as_long_as_the_distance

FITS_DEG = 10.0
FEWEST = 3


class Convention(NamedTuple):
    sign: int
    holds_delay: bool

    def own_phase(self, phase_deg: np.ndarray, delay_ns: np.ndarray, carrier_ghz: float) -> np.ndarray:
        """Return the phase without the delay's. The delay must be the tracer's own, to all its digits."""
        return (self.sign * phase_deg + 360 * (self.holds_delay * delay_ns * carrier_ghz % 1) + 180) % 360 - 180


WITHOUT_DELAY = Convention(1, False)
WITH_DELAY = Convention(1, True)
AS_A_LAG = Convention(-1, True)


def shown_by_sight(columns: Mapping[str, np.ndarray], metres: np.ndarray, carrier_ghz: float) -> Convention | None:
    """Return the one convention under which the lines of sight have no phase of their own, if there is one."""
    first_ns = np.where(columns["delay_ns"] > 0, columns["delay_ns"], np.inf).min(-1, keepdims=True, initial=np.inf)
    direct = as_long_as_the_distance(columns["delay_ns"], first_ns, metres[..., None])
    phase = columns["phase_deg"][direct]
    delay = columns["delay_ns"][direct]
    fitting = [
        each
        for each in (WITH_DELAY, AS_A_LAG, WITHOUT_DELAY)
        if len(phase) >= FEWEST and (abs((each.own_phase(phase, delay, carrier_ghz) + 90) % 180 - 90) < FITS_DEG).all()
    ]
    return fitting[0] if len(fitting) == 1 else None
