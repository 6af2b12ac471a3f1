"""From statistical CSI and a pose to channel samples."""

from torch6dma.hardware.measured_pattern import MeasuredPattern
from torch6dma.hardware.patterns import Pattern, cosine, isotropic, tr38901
from torch6dma.numerics.geometry import direction, mount_matrix, rotation_matrix, to_frame

from .clusters import Clusters
from .csi import StatisticalCSI
from .ensemble import Ensemble
from .estimation import Pilots
from .fading import Fading, Stream
from .model import Channel
from .radio import Radio
from .response import array_response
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
