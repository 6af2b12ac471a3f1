"""Reported rates: means over fading that no solver has seen."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import Fading, StatisticalCSI, Stream
from torch6dma.channel.fading import drop_generator
from torch6dma.errors import check_number, warn_all
from torch6dma.hardware import Design
from torch6dma.receivers.links import BothLinks

from .formula import fixed_parts, with_starts
from .inputs import Drops, resolve
from .model_warnings import design_warnings, model_warnings
from .prepared import prepare
from .saved_design import SavedDesign
from .system import System

EVALUATION_SAMPLES = 2048
UNHEARD = 1e-4  # bit/s/Hz


@dataclass(frozen=True)
class Evaluation:
    """Ergodic rates and their use-and-then-forget bound, ``[drops, users]`` in bit/s/Hz."""

    rates: Tensor
    uatf_rates: Tensor

    @property
    def sum_rate(self) -> Tensor:
        """The ergodic sum rate of each drop."""
        return self.rates.sum(-1)

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the rates as NumPy arrays."""
        return {name: value.cpu().numpy() for name, value in vars(self).items()}


@dataclass(frozen=True)
class RobustEvaluation(Evaluation):
    """The same at the survey, and the mean rates under the system's uncertainty."""

    uncertain_rates: Tensor


@dataclass(frozen=True)
class TwoWayEvaluation(Evaluation):
    """The weighted sums of both directions, and each direction's own rates."""

    uplink_rates: Tensor
    downlink_rates: Tensor


def evaluate(
    csi: Drops,
    design: Design | SavedDesign | None = None,
    system: System | None = None,
    *,
    seed: int = 0,
    samples: int = EVALUATION_SAMPLES,
) -> Evaluation:
    """Return a design's rates on fading that no solver has seen.

    With ``system.robust`` the result also has ``uncertain_rates``, and with ``link="both"`` it has ``uplink_rates`` and
    ``downlink_rates``. In the downlink, both ``rates`` and ``uatf_rates`` are the hardening bound. With your own
    `System.sample_rates`, both are its mean.

    Args:
        csi: The drops. A scenario stands for the drops and the link budget that the design was made for.
        design: None is fixed antennas. Missing weights come from the closed form.
        system: By default the one that the design was made for. Another receiver's weights are refused.
        seed: With each drop's number it fixes the fading.
        samples: Fading samples behind each rate.

    Returns:
        An `Evaluation` with ``rates`` ``[drops, users]`` and ``sum_rate`` ``[drops]``, in bit/s/Hz.

    Examples:
        >>> csi = torch6dma.Ring("dense", num_aps=3, num_users=2).csi(2)
        >>> torch6dma.evaluate(csi).rates.shape  # of fixed antennas
        torch.Size([2, 2])
    """
    csi, design, system = resolve(csi, design, system, seed)
    if design is not None:
        warn_all(design_warnings(csi, design, system))
    result = evaluate_checked(csi, design, system, seed, samples)
    if not result.rates.is_meta:
        warn_if_unheard(result.sum_rate.cpu().numpy(), "this design")
    return result


def warn_if_unheard(sum_rates: np.ndarray, subject: str, least: float = UNHEARD) -> None:
    if sum_rates.max() < least:
        warnings.warn(
            f"No panel hears anyone: every rate of {subject} is about 0. Check that the panels face the users, that "
            "angles point from the AP towards the source, and the gains, the carrier and the link budget.",
            stacklevel=3,
        )


@torch.no_grad()
def evaluate_checked(csi: StatisticalCSI, design: Design | None, system: System, seed: int, samples: int) -> Evaluation:
    """`evaluate` for arguments that are known to fit together."""
    design = design or system.home(csi)
    system.check_weights(design)
    warn_all(model_warnings(csi, design, system))
    if system.overrides.variables:
        design = with_starts(design, fixed_parts(system, csi).variables)
    if design.weights is None:
        design = system.fit(csi, design, seed)
    fading = Fading.of(csi.drops, seed, Stream.EVALUATION, samples)
    prepared = prepare(system, csi).checked()
    found = prepared.link.reported(prepared.csi, prepared, design, fading)
    if system.overrides.rates:
        found["rates"] = prepared.survey_rates(design, fading).double()
    if system.robust:
        return RobustEvaluation(**found, uncertain_rates=prepared.rates(design, fading).double())
    return (TwoWayEvaluation if isinstance(prepared.link, BothLinks) else Evaluation)(**found)


def with_motor_errors(
    csi: StatisticalCSI, design: Design, system: System, position_std: float, rotation_std: float, seed: int = 0
) -> Design:
    """Add Gaussian errors, in wavelengths along x and z and in radians on each angle. Motors stop at their limits."""
    check_number("The position error", position_std, 0)
    check_number("The rotation error", rotation_std, 0)
    _, aps, antennas, _ = design.positions.shape
    generators = [drop_generator(seed, drop, Stream.MOTOR_ERROR) for drop in csi.drops.tolist()]
    noise = torch.stack([torch.from_numpy(g.standard_normal((aps, antennas + 1, 3))) for g in generators]).to(
        design.positions
    )
    positions, orientations = system.at(csi).panel.clip(
        design.positions + position_std * noise[:, :, 1:], design.orientations + rotation_std * noise[:, :, 0]
    )
    return replace(design, positions=positions, orientations=orientations)
