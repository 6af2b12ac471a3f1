"""Sionna RT paths to a site. This module does not import Sionna."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torch6dma.errors import InputError, check_choice, warn_all
from torch6dma.scenarios.sites.site import Site

from .traced import Mounts, TracedDrop, traced_site

NOTICED_DB = 0.01  # of polarisation loss on a line of sight
REFUSED_DB = 0.5
UPRIGHT = (
    "Trace with orientation=(0, 0, 0) and without look_at, and give the mount here: torch6dma turns the panel itself."
)


def from_sionna(
    paths: Any,
    boresight_azimuth_deg: ArrayLike | str,
    downtilt_deg: ArrayLike = 0.0,
    *,
    aps_are: str,
    ap_labels: Sequence[str] | None = None,
    user_labels: Sequence[str] | None = None,
    ap_positions_m: ArrayLike | None = None,
    scene: Any = None,
) -> Site:
    """Convert ``sionna.rt.Paths`` traced between upright isotropic antennas.

    Users have the polarisation ``V``. APs have ``V``, or ``VH`` to keep each path's cross-polar part. ``H`` at
    both ends gives a site that is marked as horizontal.

    Args:
        paths: One ``Paths``, or an iterable with one for each drop.
        boresight_azimuth_deg, downtilt_deg: The mounts: one number, or one for each AP. The azimuth ``"users"`` turns
            each AP towards its users.
        aps_are: ``"receivers"`` or ``"transmitters"``. A transmitting AP's departure angles are our arrival angles.
        ap_labels, user_labels: In the order in which the devices were added to the scene.
        ap_positions_m: ``[APs, 3]``. Mounts and labels then belong to the APs at these positions, in this order.
        scene: The traced scene, to check that no device is tilted. Paths alone show that only on a line of sight.
    """
    check_choice("aps_are", aps_are, ("receivers", "transmitters"))
    drops = []
    carriers = set()
    slants = set()
    for trace in paths if isinstance(paths, Iterable) else [paths]:
        _check_upright(scene)
        frequency = getattr(trace, "_frequency", None)  # Sionna has no public name for it
        carriers.add(carrier := None if frequency is None else round(float(np.ravel(frequency)[0]) / 1e9, 5))
        drops.append(_drop(trace, aps_are == "transmitters", carrier))
        slants.add(90.0 * (_polarisations(trace.tx_array) == "H"))
    if len(slants) > 1:
        raise InputError("Some drops were traced with vertical polarisation, and some with horizontal.")
    if slant := max(slants, default=0.0):
        warn_all(
            ["The trace is between horizontally polarised antennas. An element like them is array.polarization=90."]
        )
    if len(carriers) > 1:
        raise InputError(f"The drops were traced at different frequencies: {sorted(carriers, key=str)} GHz.")
    mounts = Mounts(boresight_azimuth_deg, downtilt_deg, ap_labels, ap_positions_m)
    return traced_site(drops, mounts, user_labels, next(iter(carriers), None), slant)


def _drop(paths: Any, aps_transmit: bool, carrier_ghz: float | None) -> TracedDrop:
    ap_array, user_array = (paths.tx_array, paths.rx_array) if aps_transmit else (paths.rx_array, paths.tx_array)
    at_ap = _polarisations(ap_array)
    at_user = _polarisations(user_array)
    if (at_ap, at_user) not in (("V", "V"), ("VH", "V"), ("H", "H")):
        raise InputError(
            f"The APs have the polarisation {at_ap} and the users {at_user}, so the gains hold a polarisation loss. "
            "Trace with polarization='V' for the users, and 'V' or 'VH' for the APs."
        )
    sources, targets = (np.array(points, dtype=float).reshape(3, -1).T for points in (paths.sources, paths.targets))

    def links(values: Any) -> np.ndarray:
        """Return [AP antennas, APs, users, paths]. Sionna's axes are receivers, transmitters and paths."""
        if not (count := values.shape[-1]):
            shaped = np.zeros((len(targets), 1, len(sources), 1, 0))
        else:  # Without a synthetic array, and for coefficients, each device also has an antenna axis.
            shaped = np.array(values, dtype=float)
            shaped = shaped if shaped.ndim == 5 else shaped.reshape(len(targets), 1, len(sources), 1, count)
        return shaped[:, 0].transpose(2, 1, 0, 3) if aps_transmit else shaped[:, :, :, 0].swapaxes(0, 1)

    field = (links(paths.a[0]) + 1j * links(paths.a[1])) * links(paths.valid)[0]
    azimuth, zenith = (paths.phi_t, paths.theta_t) if aps_transmit else (paths.phi_r, paths.theta_r)
    columns = {"azimuth_deg": np.degrees(links(azimuth)[0]), "zenith_deg": np.degrees(links(zenith)[0])}
    with np.errstate(divide="ignore"):
        for prefix, part in zip(("", "cross_"), field, strict=False):
            columns.update(
                {f"{prefix}gain_db": 20 * np.log10(np.abs(part)), f"{prefix}phase_deg": np.angle(part, True)}
            )
    aps, users = (sources, targets) if aps_transmit else (targets, sources)
    if carrier_ghz and field.size:
        touched = np.array(paths.interactions).any(0) if paths.interactions.shape[0] else np.zeros(paths.valid.shape)
        direct = (links(paths.valid)[0] > 0) & (links(touched)[0] == 0)
        _check_line_of_sight(columns["gain_db"][direct], links(paths.tau)[0][direct], carrier_ghz)
    return TracedDrop({**columns, "delay_ns": 1e9 * links(paths.tau)[0]}, aps, users)


def _polarisations(array: Any) -> str:
    """Name an isotropic antenna's polarisations by probing it. Its own points lend us the tracer's number type."""
    number = type(array.normalized_positions.x)
    names = ""
    for pattern in array.antenna_pattern.patterns:
        field = pattern(number([0.4, 1.5, 2.2]), number([0.0, 2.0, -1.0]))
        vertical, horizontal = (np.array(part.real) ** 2 + np.array(part.imag) ** 2 for part in field)
        if array.array_size != 1 or not np.allclose(vertical + horizontal, 1, atol=1e-3):
            raise InputError(
                "Trace with one isotropic antenna at both ends, PlanarArray(num_rows=1, num_cols=1, pattern='iso', "
                "polarization='V'). torch6dma applies the array and its pattern itself."
            )
        if np.all(horizontal < 1e-4):
            names += "V"
        elif np.all(vertical < 1e-4):
            names += "H"
        else:
            names += "X"
    return "slanted" if "X" in names else names


def _check_upright(scene: Any) -> None:
    for name, device in {**scene.transmitters, **scene.receivers}.items() if scene is not None else ():
        _, pitch, roll = np.ravel(device.orientation)
        if np.cos(pitch) * np.cos(roll) < np.cos(np.radians(0.1)):
            raise InputError(f"The device {name!r} is tilted, which puts a polarisation loss in its gains. {UPRIGHT}")


def _check_line_of_sight(gain_db: np.ndarray, seconds: np.ndarray, carrier_ghz: float) -> None:
    """A path that touches nothing has the free-space gain, unless an antenna is tilted."""
    worst = (-20 * np.log10(4e9 * np.pi * carrier_ghz * seconds) - gain_db).max(initial=0)
    message = f"A line of sight is {worst:.2f} dB under free space, so a device is tilted. {UPRIGHT}"
    if worst > REFUSED_DB:
        raise InputError(message)
    if worst > NOTICED_DB:
        warnings.warn(message, stacklevel=3)
