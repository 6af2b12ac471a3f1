"""Signs that the angles and gains of paths are in other units than their names say."""

import math

import numpy as np

from torch6dma.errors import InputError

RADIAN_LIMIT = 2 * math.pi + 1e-3
PLACEHOLDERS = (-9999, -999, 999, 9999)
POSITIVE_GAIN = "Change the sign of a path loss, and subtract the transmit power from a received one."
MANY = 10  # a handful of paths near +x and the horizon is a plausible hand-made site; this many are not


def check_paths(azimuth_deg: np.ndarray, zenith_deg: np.ndarray, gain_db: np.ndarray) -> list[str]:
    """Refuse paths that cannot be right, and return a warning for each doubt. No path may be absent."""
    zero = gain_db == 0
    others = gain_db[gain_db != 0]
    if zero.any() and len(others) and (others.max() < -30 or ((azimuth_deg == 0) & (zenith_deg == 0))[zero].any()):
        raise InputError(
            f"{zero.sum()} of the gains are 0 dB, which is no loss at all. If zeros pad absent paths, put NaN there."
        )
    check_gains(gain_db)
    if gain_db.max() > 0:
        raise InputError(f"gain_db goes up to {gain_db.max():g}, expected at most 0. {POSITIVE_GAIN}")
    if not (np.isfinite(azimuth_deg) & np.isfinite(zenith_deg)).all():
        raise InputError("A path with a gain has an angle that is not a finite number.")
    if zenith_deg.min() < -1e-3 or zenith_deg.max() > 180 + 1e-3:
        raise InputError(
            f"zenith_deg spans {zenith_deg.min():g} to {zenith_deg.max():g}, expected 0 to 180. "
            "For angles above the horizon, take 90 minus them."
        )
    return check_angles(azimuth_deg, zenith_deg)


def check_gains(gain_db: np.ndarray) -> None:
    if not len(gain_db):
        raise InputError("no row has a finite gain_db, so the site has no paths.")
    if np.abs(gain_db).max() <= 1:
        raise InputError("every gain_db is within ±1, which looks linear. Write 10·log10 of the power gain.")
    if gain_db.min() >= 0:
        raise InputError("no gain_db is negative, which looks like path losses. Change their sign.")


def check_angles(azimuth: np.ndarray, vertical: np.ndarray, column: str = "zenith_deg") -> list[str]:
    """``vertical`` holds the ``zenith_deg`` or the ``elevation_deg`` that ``column`` names."""
    many = len(azimuth) >= MANY
    narrow = np.abs(azimuth).max() <= RADIAN_LIMIT
    if narrow and np.abs(vertical).max() <= RADIAN_LIMIT / 2:
        message = f"every azimuth_deg is within ±2π and every {column} within ±π, which looks like radians."
        if many or (column == "zenith_deg" and (vertical % 1).any()):
            raise InputError(f"{message} Multiply them by 180/π.")
        return [f"{message} They were read as degrees."]
    if column == "zenith_deg" and many and vertical.max() <= RADIAN_LIMIT / 2:
        raise InputError("every zenith_deg is under π, which looks like radians. Multiply by 180/π.")
    found = ["every azimuth_deg is within ±2π. Are they radians?"] if many and narrow and np.ptp(azimuth) > 1 else []
    if many and np.median(vertical if column == "zenith_deg" else 90 - vertical) < 45:
        other = "elevation_deg" if column == "zenith_deg" else "zenith_deg"
        found.append(f"by {column}, most paths come from high in the sky. Is it really {other}?")
    for placeholder in np.intersect1d(azimuth, PLACEHOLDERS)[:1]:
        found.append(f"azimuth_deg {placeholder:g} is read as an angle. If it marks no path, set gain_db to -inf.")
    return found
