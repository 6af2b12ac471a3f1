"""Members that released programs may call and that the package no longer uses, as thin forwards."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from torch6dma.backends import BACKENDS, resolve
from torch6dma.backends.coverage import RECEIVER_KERNELS


def moved(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a package's ``__getattr__``, which finds names that have moved to a layer above it when they are used."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(homes[name]), name)

    return find


class RetiredEnsemble:
    @property
    def fused(self: Any) -> bool:
        return resolve(self.backend, self.device) == "fused"

    def kernel_samples(self: Any, fading: Any) -> Any:
        return import_module(str(BACKENDS["fused"].module)).samples_of(self, fading)


class RetiredReceiver:
    def __init_subclass__(cls, **options: Any) -> None:
        """``kernel_weights`` is the old name of ``matrices``. A subclass may redefine either."""
        super().__init_subclass__(**options)
        for defined, twin in (("matrices", "kernel_weights"), ("kernel_weights", "matrices")):
            if defined in vars(cls) and twin not in vars(cls):
                setattr(cls, twin, vars(cls)[defined])

    def kernel_weights(self, weights: Any) -> Any:
        return None

    def uses_kernel(self: Any, ensemble: Any) -> bool:
        return ensemble.fused and RECEIVER_KERNELS.covers(self, ensemble)
