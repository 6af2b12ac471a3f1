"""Members that released programs may call and that the package no longer uses, as thin forwards."""

from importlib import import_module
from typing import Any

from torch6dma.backends import BACKENDS, resolve
from torch6dma.backends.coverage import RECEIVER_KERNELS
from torch6dma.moved import old_keywords


@old_keywords
def alternate(inputs: Any) -> Any:
    return import_module("torch6dma.schemes").SCHEMES["alternating"].design(inputs)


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
