"""MMSE channel estimation from pilots, with pilot contamination.

The model is that of Ö. T. Demir, E. Björnson and L. Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO"
(2021). Estimation errors are independent of the estimates and add to the noise, so whitening turns imperfect CSI
into perfect CSI of another channel. Every receiver is then error-aware as it stands.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torch6dma.backends import replaceable
from torch6dma.errors import InputError
from torch6dma.settings import Settings, setting

from .csi import StatisticalCSI
from .ensemble import Ensemble


@dataclass(frozen=True)
class Pilots(Settings):
    """Orthogonal pilots in each coherence block."""

    section = "pilots"
    count: int | None = setting(None, "τp, the number of pilots and their length; null is perfect CSI at no cost", 1)
    coherence: int = setting(200, "τc, the symbols in a coherence block", 2, needs="pilots.count")
    boost_db: float = setting(0.0, "Pilot power over full data power", -60, 60, needs="pilots.count")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.count is not None and self.count >= self.coherence:
            raise InputError(
                f"pilots.count={self.count} leaves no data symbols in a block of {self.coherence}. "
                "Lower it or raise pilots.coherence."
            )

    @property
    def energy(self) -> float:
        """A pilot's energy over that of a data symbol at full power."""
        return (self.count or 0) * 10 ** (self.boost_db / 10)

    @property
    def prelog(self) -> float:
        """The share of a block that carries data."""
        return 1 - (self.count or 0) / self.coherence

    def assign(self, csi: StatisticalCSI) -> Tensor:
        """Return each user's pilot, ``[drops, users]``.

        The first τp users get one each. Each later user takes the pilot that is quietest at its strongest AP.
        """
        gain = csi.link_gains
        drops, _, users = gain.shape
        count = min(self.count or users, users)
        pilots = torch.arange(users, device=gain.device).repeat(drops, 1)
        load = gain[..., :count].clone()
        rows = torch.arange(drops, device=gain.device)
        for user in range(count, users):
            pilots[:, user] = load[rows, gain[..., user].argmax(-1)].argmin(-1)
            load.scatter_add_(-1, pilots[:, user, None, None].expand_as(gain[..., :1]), gain[..., user, None])
        return pilots

    @replaceable
    def estimate(
        self, true: Ensemble, pilots: Tensor, amplitudes: Tensor | None = None, errors: bool = False
    ) -> Ensemble:
        """Return the whitened distribution of the estimates.

        With R_k = E[h_k h_kᴴ], pilot energy e and Ψ = I + e·Σ R_j over the users of k's pilot, the estimate is
        B_k·z with B_k = √e·R_k·Ψ^(−H/2), where z is white and common to those users. The error has covariance
        R_k − B_k B_kᴴ.

        Args:
            true: The channel at full power.
            pilots: From `assign`.
            amplitudes: ``[drops, users]``, the square root of each user's share of full power during data.
            errors: Keep each user's error covariance.
        """
        assert self.count is not None
        response = true.response.to(torch.complex128)
        energy = self.energy
        identity = torch.eye(response.shape[-2], dtype=response.dtype, device=response.device)
        covariance = response @ response.mH
        sharing = (pilots[:, :, None] == pilots[:, None]).to(response.dtype)
        received = identity + energy * torch.einsum("dkj,dmjab->dmkab", sharing, covariance)
        factor = torch.linalg.cholesky_ex(received).L
        known = energy**0.5 * torch.linalg.solve_triangular(factor, covariance, upper=False).mH
        error = covariance - known @ known.mH
        if amplitudes is not None:
            scale = amplitudes[:, None, :, None, None]
            known = known * scale
            error = error * scale.square()
        noise = torch.linalg.cholesky_ex(identity + error.sum(2)).L
        whitened = torch.linalg.solve_triangular(noise[:, :, None], known, upper=False)
        dtype = true.response.dtype
        prelog = self.prelog
        if errors:
            half = torch.linalg.solve_triangular(noise[:, :, None], error, upper=False)
            true = replace(
                true, errors=torch.linalg.solve_triangular(noise[:, :, None], half.mH, upper=False).to(dtype)
            )
        return replace(true, response=whitened.to(dtype), streams=pilots, noise_factor=noise.to(dtype), prelog=prelog)
