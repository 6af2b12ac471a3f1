"""From statistical CSI and a pose to channel samples."""

from .clusters import Clusters
from .csi import StatisticalCSI
from .ensemble import Ensemble
from .estimation import Pilots
from .fading import Fading, Stream
from .geometry import direction, mount_matrix, rotation_matrix, to_frame
from .measured import MeasuredPattern
from .patterns import Pattern, cosine, isotropic, tr38901
from .radio import Radio
from .response import array_response
from .statistics import Channel
from .uncertainty import Uncertainty

__all__ = [
    "Channel",
    "Clusters",
    "Ensemble",
    "Fading",
    "MeasuredPattern",
    "Pattern",
    "Pilots",
    "Radio",
    "StatisticalCSI",
    "Stream",
    "Uncertainty",
    "array_response",
    "cosine",
    "direction",
    "isotropic",
    "mount_matrix",
    "rotation_matrix",
    "to_frame",
    "tr38901",
]
