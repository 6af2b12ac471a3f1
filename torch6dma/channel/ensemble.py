"""The distribution of the channel at one pose."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch6dma.errors import InputError
from torch6dma.numerics.linalg import invert_lower
from torch6dma.retired import RetiredEnsemble

from .clusters import Serving
from .fading import Fading

# Rounding H Hᴴ in float32 changes the noise level by about 1e-7·‖H‖². Past this ‖H‖² it needs float64.
SINGLE_PRECISION_LIMIT = 2e4
Draw = Fading | Tensor  # fading still to be drawn, or coefficients [drops, samples, APs, users, paths]


def sample_count(fading: Draw) -> int:
    return fading.samples if isinstance(fading, Fading) else fading.shape[1]


@dataclass(frozen=True)
class Ensemble(RetiredEnsemble):
    """The channel that the receivers know, scaled so that what they do not know is white noise of variance 1.

    Attributes:
        response: ``[drops, APs, users, antennas, paths]``, from `array_response`.
        backend: A name from `torch6dma.backends`, for everything that is computed from this ensemble.
        max_samples: The most samples held at once.
        streams: ``[drops, users]``. Users with the same number share their fading, as users of one pilot do.
        noise_factor: ``[drops, APs, antennas, antennas]``. The physical channel is this times the whitened one.
        prelog: The share of the coherence block that carries data.
        strong: Whether some E‖H_m‖² may pass `SINGLE_PRECISION_LIMIT`.
        steady: ``[drops, APs, users, paths]``. Drawn coefficients of these paths keep their phase and have size 1.
        serving: The clusters, unless every AP serves everyone.
        errors: Each user's whitened error covariance, ``[drops, APs, users, antennas, antennas]``, if it was asked for.
        mix: Makes the paths' fading from independent coefficients, if links do not fade apart.
    """

    response: Tensor
    backend: str = "auto"
    max_samples: int = 256
    streams: Tensor | None = None
    noise_factor: Tensor | None = None
    prelog: float = 1.0
    strong: bool = True
    steady: Tensor | None = None
    serving: Serving | None = None
    errors: Tensor | None = None
    mix: Callable[[Tensor], Tensor] | None = None

    @property
    def device(self) -> torch.device:
        return self.response.device

    def sample(self, fading: Draw, aps: slice = slice(None)) -> Tensor:
        """Return channels h = Σ_l response_l · ψ_l, the paper's equation (5).

        Args:
            fading: The samples to draw, or the coefficients ψ themselves, ``[drops, samples, APs, users, paths]``.
                Drawn ones are independent complex Gaussians of variance 1, but for ``streams``, ``steady`` and ``mix``.
            aps: The APs that are wanted.

        Returns:
            H, ``[drops, samples, APs, antennas, users]``, scaled to noise of variance 1.
        """
        coefficients = self.coefficients(fading, aps).to(self.response.dtype)
        return torch.einsum("dmknl,dsmkl->dsmnk", self.response[:, aps], coefficients)

    def coefficients(self, fading: Draw, aps: slice = slice(None)) -> Tensor:
        """Return each path's fading in those samples, ``[drops, samples, APs, users, paths]``."""
        self.check(fading)
        if self.mix is None:
            return self._independent(fading, aps)
        return self.mix(self._independent(fading, slice(None)).to(self.response.dtype))[:, :, aps]

    def _independent(self, fading: Draw, aps: slice) -> Tensor:
        if not isinstance(fading, Fading):
            return fading[:, :, aps]
        draw = partial(self._draw, aps)
        layout = (self.response.shape, aps.indices(self.response.shape[1]))
        drawn = fading.cache.get(fading, draw, layout, self.streams, self.max_samples) if fading.cache else draw(fading)
        return drawn if self.steady is None else torch.where(self.steady[:, None, aps], drawn.sgn(), drawn)

    def _draw(self, aps: slice, fading: Fading) -> Tensor:
        _, count, users, _, paths = self.response.shape
        ap, path = (torch.arange(size, device=self.response.device) for size in (count, paths))
        streams = self.user_streams()[: len(fading.keys), None, :, None]
        # The path index comes last, so that padding a link with empty paths changes no coefficient.
        return fading.draw((path * count + ap[aps, None, None]) * users + streams, self.backend)

    def mean(self, statistic: Callable[[Draw], Tensor], fading: Draw) -> Tensor:
        """Average a statistic, itself a mean over samples, across chunks of at most ``max_samples``."""
        total = sample_count(fading)
        if total <= self.max_samples:
            return statistic(fading)
        chunks = fading.split(self.max_samples) if isinstance(fading, Fading) else fading.split(self.max_samples, 1)
        # Recomputing each chunk in the backward pass keeps the memory of a gradient at one chunk's.
        recompute = torch.is_grad_enabled() and self.response.requires_grad
        mean = None
        for chunk in chunks:
            value = checkpoint(statistic, chunk, use_reentrant=False) if recompute else statistic(chunk)
            share = value * (sample_count(chunk) / total)
            mean = share if mean is None else mean + share
        assert mean is not None
        return mean

    def coupled(self, moments: Tensor, fading: Draw) -> Tensor:
        """Zero the entries of a sampled ``[drops, ..., users, users]`` mean whose expectation is exactly zero.

        Turning one user's fading by a phase leaves its distribution as it is, so only users who share their fading
        can be correlated. Given or mixed coefficients may have any distribution, and keep their plain sample mean.
        """
        if self.mix is not None or not isinstance(fading, Fading):
            return moments
        streams = self.user_streams()
        shared = streams[:, :, None] == streams[:, None]
        return moments * (shared if moments.ndim == 3 else shared[:, None])

    def noise_with_errors(self, counted: Tensor) -> Tensor | None:
        """Return the whitened covariance of thermal noise and of some users' errors, or None under perfect CSI.

        ``counted`` is a mask ``[drops, APs, sets, users]``. The result is ``[drops, APs, sets, antennas, antennas]``.
        """
        if self.noise_factor is None or self.errors is None:
            return None
        inverse = invert_lower(self.noise_factor.to(torch.complex128))
        parts = torch.view_as_real(self.errors).flatten(3)
        summed = (counted.to(parts.dtype) @ parts).unflatten(3, (*inverse.shape[-2:], 2))
        total = (inverse @ inverse.mH)[:, :, None] + torch.view_as_complex(summed)
        diagonal = total.detach().diagonal(0, -2, -1).real  # The errors' rounding must not make it indefinite.
        diagonal += 2 * torch.finfo(parts.dtype).eps * diagonal.sum(-1, keepdim=True)
        return total

    def user_streams(self) -> Tensor:
        """Return ``streams``, or a stream of its own for each user."""
        if self.streams is not None:
            return self.streams
        drops, _, users = self.response.shape[:3]
        return torch.arange(users, device=self.response.device).expand(drops, users)

    def check(self, fading: Draw) -> None:
        """Refuse fading of another shape."""
        drops, aps, users, _, paths = self.response.shape
        if isinstance(fading, Fading):
            if len(fading.keys) != drops:
                raise InputError(f"The fading is for {len(fading.keys)} drops and the channel has {drops}.")
        elif (*fading.shape[:1], *fading.shape[2:]) != (drops, aps, users, paths) or not fading.shape[1]:
            raise InputError(f"fading has shape {list(fading.shape)}, expected [{drops}, S, {aps}, {users}, {paths}].")
