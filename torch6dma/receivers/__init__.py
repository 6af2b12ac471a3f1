"""Combiners and rates."""

from .base import Fronthaul, Receiver
from .centralized import Centralized, PartialCentralized, centralized_mmse
from .local import Local, local_mmse, local_moments, team_weights
from .lsfd import LSFD, PartialLocal
from .mr import MaximumRatio
from .rates import Terms, instantaneous_rates, sinr_terms, uatf_rates
from .serial import Serial

__all__ = [
    "LSFD",
    "Centralized",
    "Fronthaul",
    "Local",
    "MaximumRatio",
    "PartialCentralized",
    "PartialLocal",
    "Receiver",
    "Serial",
    "Terms",
    "centralized_mmse",
    "instantaneous_rates",
    "local_mmse",
    "local_moments",
    "sinr_terms",
    "team_weights",
    "uatf_rates",
]

# Every receiver that this package exports is offered by its name.
RECEIVERS: dict[str, type[Receiver]] = {
    kind.name: kind
    for kind in map(globals().get, __all__)
    if isinstance(kind, type) and issubclass(kind, Receiver) and kind is not Receiver
}
