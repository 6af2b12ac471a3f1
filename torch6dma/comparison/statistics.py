"""What results hold: means over drops with 95% intervals."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from torch6dma.presentation.intervals import estimate

RESULTS_FORMAT = 1
REFERENCE = "fpa"  # the scheme that gains are measured over
PARTS = {"uncertain": "under the uncertainty", "uplink": "in the uplink", "downlink": "in the downlink"}


def gains(entry: Mapping[str, Any], fpa: Mapping[str, Any]) -> np.ndarray:
    """Return each drop's gain. A scheme that knows the true statistics brings the ``fpa`` that knows them too."""
    return np.subtract(entry["sum_rate"], entry.get("known_fpa_sum_rate", fpa["sum_rate"]))


def share_estimate(parts: np.ndarray, wholes: np.ndarray) -> dict[str, Any]:
    """Return the ratio of two means over the same drops in percent, with its first-order interval."""
    ratio = parts.mean() / wholes.mean()
    return estimate(100 * (ratio + (parts - ratio * wholes) / wholes.mean()))


def sampling_interval(mean: float, variances: np.ndarray, samples: int) -> dict[str, Any]:
    """Return the 95% interval that few fading samples leave a mean over these very drops, from each drop's variance."""
    half = float(special.stdtrit(len(variances) * (samples - 1), 0.975) * np.sqrt(variances.sum()) / len(variances))
    return {"mean": mean, "interval": [mean - half, mean + half] if samples > 1 else None, "samples": samples}


def cdf_band(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the empirical CDF at ``count`` sorted values, and its pointwise Clopper–Pearson 95% band."""
    rank = np.arange(1, count + 1)
    upper = np.append(special.betaincinv(rank[:-1] + 1, count - rank[:-1], 0.975), 1.0)
    return rank / count, special.betaincinv(rank, count - rank + 1, 0.025), upper
