"""Which traced paths are lines of sight. Tracers' files do not say."""

from collections.abc import Iterator

import numpy as np

from torch6dma.channel.radio import SPEED_OF_LIGHT
from torch6dma.scenarios.sites.site import Site
from torch6dma.scenarios.sites.site_warnings import unit_vectors

# Such a path's delay over distance / c. It is 0.99931 where a tracer takes c as 3e8 m/s, and 1.00033 in air.
SHORTEST = 0.9992
LONGEST = 1.0005
AIMED_DEG = 1.0


def as_long_as_the_distance(delay_ns: np.ndarray, first_ns: np.ndarray, metres: np.ndarray) -> np.ndarray:
    """Mark the paths that arrive first in their link, at ``first_ns``, and no later than a straight one would."""
    length = delay_ns * SPEED_OF_LIGHT / 1e9
    return (delay_ns == first_ns) & (length >= SHORTEST * metres) & (length <= LONGEST * metres)


def sight_levels(site: Site) -> Iterator[str]:
    """A line of sight has the gain of free space, which shows a wrong power or frequency, or an antenna's gain."""
    paths = site.paths
    offsets = site.path_offsets_m()
    if paths.delay_ns is None or site.carrier_ghz is None:
        return
    link = np.unique(np.column_stack([paths.drop, paths.ap, paths.user]), axis=0, return_inverse=True)[1].ravel()
    first_ns = np.full(link.max() + 1, np.inf)
    np.fmin.at(first_ns, link, paths.delay_ns)
    metres = np.linalg.norm(offsets, axis=-1)
    arrivals = unit_vectors(paths.azimuth_deg, paths.zenith_deg)
    aimed = (arrivals * offsets).sum(-1) > metres * np.cos(np.radians(AIMED_DEG))
    if (direct := aimed & as_long_as_the_distance(paths.delay_ns, first_ns[link], metres)).any():
        free_db = -20 * np.log10(4 * np.pi * site.carrier_ghz * paths.delay_ns[direct])
        if abs(excess := np.median(paths.gain_db[direct] - free_db)) > 1:
            yield (
                f"the lines of sight are {excess:+.1f} dB from free space at {site.carrier_ghz:g} GHz. Check the "
                "trace's power and frequency, and that its antennas are isotropic."
            )
