"""What a user should be told about a fit."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch6dma.hardware.origin import Source

from . import diagnostics
from .fit import Fit

PANELS_NAMED = 4
LEAKAGE = 0.2
LEAKAGE_USERS = 4  # With fewer users, most may really be on the boresight.
NOTED_GAIN_ERROR = 0.05  # RMS, in radians or as a share of the amplitude


def findings(fit: Fit, noise: float, source: Source) -> list[str]:
    """``fit`` has the leading axes drops and APs. Poses and antennas are counted from 1."""

    def panels(marked: Tensor, describe: Callable[[int, int], str]) -> str:
        found = marked.nonzero().tolist()
        named = []
        for drop, ap in found[:PANELS_NAMED]:
            place = source.aps[ap] if len(marked) == 1 else f"{source.aps[ap]} in drop {source.drops[drop]}"
            named.append(f"{describe(drop, ap)} {place}")
        if len(found) > len(named):
            named.append(f"and others at {len(found) - len(named)} more panels")
        return "; ".join(named)

    def numbers(word: str, marked: Tensor) -> str:
        chosen = (marked.nonzero()[:, 0] + 1).tolist()
        return f"{word if len(chosen) == 1 else word + 's'} {', '.join(map(str, chosen))} of"

    left_out = fit.gains == 0
    (phase, amplitude) = _gain_errors(fit.gains)
    poses = panels((~fit.poses).any(2), lambda *at: numbers("pose", ~fit.poses[at]))
    antennas = panels(left_out.any(2), lambda *at: numbers("antenna", left_out[at]))
    errors = panels(
        torch.hypot(phase, amplitude) > NOTED_GAIN_ERROR,
        lambda *at: f"{phase[at].rad2deg():.0f}° and {8.686 * amplitude[at]:.1f} dB at",
    )
    missing = panels(fit.missing, lambda *_: "at")
    cases = {
        f"These do not fit the other poses, and are left out: {poses}. Their angles or positions may be "
        "wrong, or they alone hear some path.": poses,
        f"These do not fit the other antennas, and are left out: {antennas}. Check their cables and motors, because "
        "the design takes all antennas to work.": antennas,
        f"Some poses lack paths that the others show, {missing}. Check that each panel really took the logged angles, "
        "and its antennas' phases.": missing,
        f"The antennas' phases and gains have RMS errors, which are corrected: {errors}.": errors,
        "These poses and this pattern cannot tell front from back, so paths are taken to lie in front of the panel.": (
            fit.two_sided.any()
        ),
    }
    return [
        *(line for line, applies in cases.items() if applies),
        *diagnostics.noise_warnings(fit.floor[fit.entries > 0], noise),
        *diagnostics.fit_warnings(fit.nats),
    ]


def leakage_notes(channels: Tensor) -> list[str]:
    """Look for a part that stays the same at all stops of a positioner, in most of an AP's links."""
    count = (channels != 0).sum((1, 2, 4))
    share = channels.sum((1, 2, 4)).abs().square() / (count * channels.abs().square().sum((1, 2, 4)))
    typical = share.nanmedian(2).values.nan_to_num(0).max()
    message = (
        f"In most links {typical:.0%} or more of the power is the same at every stop. It is read as a path along the "
        "boresight, and may be leakage between the instrument's ports."
    )
    return [message] if channels.shape[5] >= LEAKAGE_USERS and typical > LEAKAGE + 3 / count.max() else []


def _gain_errors(gains: Tensor) -> tuple[Tensor, Tensor]:
    """Return the RMS spread of the phases and of the log amplitudes, over each panel's antennas that are in use."""
    logs = torch.view_as_real(torch.where(gains == 0, 1, gains * gains.sum(2, keepdim=True).sgn().conj()).log())
    amplitude, phase = (logs.square().sum(2) / (gains != 0).sum(2, keepdim=True)).sqrt().unbind(-1)
    return phase, amplitude
