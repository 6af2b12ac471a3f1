"""The field's words for the keys that a user types. A key that is not listed stands for itself."""

from collections.abc import Iterable

SCHEMES = {
    "centralized_fpa": "Fixed antennas, centralized MMSE",
    "fpa": "Fixed antennas",
    "fpa_tuned": "Fixed antennas, tuned",
    "position": "Positions only",
    "orientation": "Orientations only",
    "6dma": "6DMA",
    "policy": "6DMA, learned policy",
    "pointing": "Pointing at the power",
    "one_off": "One design",
    "one_off_robust": "One robust design",
    "tracked": "Tracking",
    "tracked_policy": "Tracking, learned policy",
    "compact": "Fixed λ/2 array",
    "best_fixed": "Best fixed pose",
    "selection": "Antenna selection",
    "random": "Random search",
    "swarm": "Particle swarm",
    "alternating": "Alternating optimization",
    "instantaneous": "Instantaneous pose (reference)",
    "6dma_known": "6DMA, known statistics",
    "refitted_weights": "The design, weights refitted",
    "saved_weights": "The design, its own weights",
}
SOLVERS = {"adaptive": "adaptive CSSCA", "paper": "Algorithm 1", "thorough": "thorough CSSCA", "adam": "Adam"}
RECEIVERS = {
    "local": "local MMSE",
    "lsfd": "local MMSE with LSFD",
    "lp_mmse": "LP-MMSE",
    "mr": "maximum ratio",
    "serial": "serial Team MMSE",
    "centralized": "centralized MMSE",
    "p_mmse": "P-MMSE",
}


def series_name(key: str) -> str:
    """Name a scheme, or a scheme with its solver, as in ``6dma/paper``."""
    scheme, _, solver = key.partition("/")
    return SCHEMES.get(scheme, scheme) + (f", {SOLVERS.get(solver, solver)}" if solver else "")


def in_a_sentence(key: str) -> str:
    """Name a scheme in running text. A comma in its name would be taken for that of a list."""
    name, _, detail = series_name(key).partition(", ")
    name = name if key.partition("/")[0] not in SCHEMES else name[0].lower() + name[1:]
    return f"{name} ({detail})" if detail else name


def listed(words: Iterable[str]) -> str:
    """Return "a, b and c"."""
    *first, last = words
    return f"{', '.join(first)} and {last}" if first else last


def with_key(key: str) -> str:
    """The same, followed by what one types."""
    return key if (name := series_name(key)) == key else f"{name} [{key}]"


def value_name(value: object) -> str:
    """Name a sweep's value, which may be a receiver."""
    words = RECEIVERS.get(text := f"{value:g}" if isinstance(value, float) else str(value))
    return words[0].upper() + words[1:] if words else text


VARIABLES = {"weights": "the weights", "power_db": "the users' powers", "downlink_db": "the downlink's powers"}
