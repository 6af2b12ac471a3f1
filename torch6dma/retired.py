"""Members that released programs may call and that the package no longer uses, as thin forwards."""

from typing import Any

from torch6dma.backends import resolve


class RetiredEnsemble:
    @property
    def fused(self: Any) -> bool:
        return resolve(self.backend, self.device) == "fused"

    def kernel_samples(self: Any, fading: Any) -> Any:
        from torch6dma.kernels.fused import samples_of

        return samples_of(self, fading)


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
        from torch6dma.kernels.fused import has_kernel

        return ensemble.fused and has_kernel(self)
