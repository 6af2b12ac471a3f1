"""Sionna RT paths to a site. This module does not import Sionna."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torch6dma.errors import InputError, check_choice

from .site import Site
from .traced import TracedDrop, traced_site


def from_sionna(
    paths: Any,
    boresight_azimuth_deg: ArrayLike,
    downtilt_deg: ArrayLike = 0.0,
    *,
    aps_are: str,
    ap_labels: Sequence[str] | None = None,
    user_labels: Sequence[str] | None = None,
) -> Site:
    """Convert ``sionna.rt.Paths`` traced between single isotropic antennas.

    Args:
        paths: One ``Paths``, or an iterable with one for each drop.
        boresight_azimuth_deg, downtilt_deg: The mounts: one number, or one for each AP.
        aps_are: ``"receivers"`` or ``"transmitters"``. A transmitting AP's departure angles are our arrival angles.
        ap_labels, user_labels: In the order in which the devices were added to the scene.
    """
    check_choice("aps_are", aps_are, ("receivers", "transmitters"))
    traces = paths if isinstance(paths, Iterable) else [paths]
    drops = [_drop(trace, aps_are == "transmitters") for trace in traces]
    return traced_site(drops, boresight_azimuth_deg, downtilt_deg, ap_labels, user_labels)


def _drop(paths: Any, aps_transmit: bool) -> TracedDrop:
    for array in (paths.tx_array, paths.rx_array):
        if array.num_ant != 1 or not _is_isotropic(array):
            raise InputError(
                "Trace with one isotropic antenna at both ends, PlanarArray(num_rows=1, num_cols=1, pattern='iso', "
                "polarization='V'). torch6dma applies the array and its pattern itself."
            )
    sources, targets = (np.array(points, dtype=float).reshape(3, -1).T for points in (paths.sources, paths.targets))

    def links(values: Any) -> np.ndarray:
        """Return [APs, users, paths]. Sionna's axes are receivers, transmitters and paths, with or without antennas."""
        count = values.shape[-1]
        shaped = np.array(values if count else [], dtype=float).reshape(len(targets), len(sources), count)
        return shaped.swapaxes(0, 1) if aps_transmit else shaped

    real, imag = map(links, paths.a)
    with np.errstate(divide="ignore"):
        gain_db = 10 * np.log10((real**2 + imag**2) * links(paths.valid))
    azimuth, zenith = (paths.phi_t, paths.theta_t) if aps_transmit else (paths.phi_r, paths.theta_r)
    aps, users = (sources, targets) if aps_transmit else (targets, sources)
    return TracedDrop(np.degrees(links(azimuth)), np.degrees(links(zenith)), gain_db, aps, users)


def _is_isotropic(array: Any) -> bool:
    """Probe the pattern in a few directions. Its own points lend us the tracer's number type."""
    number = type(array.normalized_positions.x)
    field = array.antenna_pattern.patterns[0](number([0.4, 1.5, 2.2]), number([0.0, 2.0, -1.0]))
    gain = sum(np.array(part.real) ** 2 + np.array(part.imag) ** 2 for part in field)
    return bool(np.allclose(gain, 1, atol=1e-3))
