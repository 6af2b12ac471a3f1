"""From a design to the channel that the receivers know: the response, then powers, clusters and pilots."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch6dma.backends import using
from torch6dma.channel import Channel, Ensemble, StatisticalCSI
from torch6dma.channel.clusters import Serving
from torch6dma.channel.response import at_present_antennas, full_pose
from torch6dma.channel.wideband import Wideband, check_traced, wideband_response
from torch6dma.errors import InputError
from torch6dma.hardware import Design, Panel, Variable
from torch6dma.hardware.variable import declared_variables
from torch6dma.numerics.arrays import check_result, for_each_drop

from .interface import SystemLike


class Fixed(NamedTuple):
    """What no design changes. It stays as it is when users move."""

    panel: Panel
    variables: dict[str, Variable]
    steady: Tensor | None
    pilots: Tensor | None
    serving: Serving | None


def fixed_parts(system: SystemLike, csi: StatisticalCSI) -> Fixed:
    """Return what depends on a `System` and the drops alone, or refuse the two together."""

    def find(survey: StatisticalCSI) -> Fixed:
        channel = system.channel
        panel = system.at(survey).panel
        if survey.overflow is not None and (beyond := system.beyond_paths()):
            raise InputError(f"{beyond} does not support links of more than 32 paths. Keep each link's strongest 32.")
        if channel.fading == "traced":
            check_traced(survey)
        steady = channel.steady(survey)
        pilots = system.pilots.assign(survey) if system.pilots.count else None
        if steady is not None and (pilots is not None or channel.fading == "traced"):
            raise InputError(f"{type(channel).__name__}.steady does not support pilots.count or traced fading.")
        variables = declared_variables([channel, system], survey, panel)
        return Fixed(panel, variables, steady, pilots, system.clusters.serving(survey, pilots))

    return csi.remembered(system, "fixed", find)


def with_starts(design: Design, variables: dict[str, Variable]) -> Design:
    """Give a design the start of each variable that it lacks."""
    held = design.named()
    for name, variable in variables.items():
        if name in held and held[name].shape not in ((shape := variable.start.shape), (1, *shape[1:])):
            raise InputError(f"The design's {name} has shape {list(held[name].shape)}, expected {list(shape)}.")
    return design.with_values({name: variable.start for name, variable in variables.items() if name not in held})


def ensemble_of(system: SystemLike, csi: StatisticalCSI, design: Design) -> Ensemble:
    """Compute `System.ensemble`."""
    fixed = fixed_parts(system, csi)
    link = system.link_model
    respond: Callable[[StatisticalCSI, Design], Tensor] = partial(system.channel.response, panel=fixed.panel)
    if system.overrides.response:
        respond = partial(_own_response, system.channel, fixed.panel)
    design = with_starts(design, fixed.variables)
    positions, orientations = full_pose(csi, design.positions, design.orientations)
    design = replace(design, positions=positions, orientations=orientations)
    sizes = (system.backend, system.max_samples)
    with using(system.backend):
        if system.channel.fading == "traced":
            true: Ensemble = Wideband(wideband_response(respond, csi, design), *sizes, serving=fixed.serving)
        else:
            # It is strong unless `PreparedSystem.checked` knows better.
            strong = csi.remembered(system.channel, "strong", lambda _: True)
            mix = partial(_own_mix, system.channel, csi) if system.overrides.mix else None
            true = Ensemble(
                respond(csi, design), *sizes, strong=strong, steady=fixed.steady, serving=fixed.serving, mix=mix
            )
    amplitudes = link.amplitudes(design)
    if fixed.pilots is not None:
        errors = not link.ergodic or (system.receiver.partial and fixed.serving is not None)
        return system.pilots.estimate(true, fixed.pilots, amplitudes, errors)
    return true if amplitudes is None else replace(true, response=true.response * amplitudes[:, None, :, None, None])


def _own_response(channel: Channel, panel: Panel, csi: StatisticalCSI, design: Design) -> Tensor:
    """Return the response of a user's subclass, checked."""
    place = f"{type(channel).__name__}.response"
    extra = design.extra
    design = replace(design, extra={name: for_each_drop(value, csi.power) for name, value in extra.items()})
    response = channel.response(csi, design, panel)
    (*links, paths) = csi.power.shape
    expected = f"{csi.power.dtype.to_complex()} {[*links, design.positions.shape[2], paths]} on {csi.power.device}"
    found = f"{response.dtype} {list(response.shape)} on {response.device}" if isinstance(response, Tensor) else None
    if found != expected:
        raise InputError(
            f"{place} returned {found or type(response).__name__}, expected {expected}. "
            "Its axes are drops, APs, users, antennas and paths, and its precision is that of csi.power."
        )

    def check(_: object) -> None:
        if not response.is_meta and not response.detach().sum().isfinite():
            check_finite(design)
            where = (~response.isfinite()).nonzero()[:1].flatten().tolist()
            raise InputError(f"{place} returned NaN or infinity at {where}. An absent path has power 0: guard it.")

    # On a GPU the check waits for the device, so there it is made once, and again on the search's result.
    check(csi) if response.is_cpu else csi.remembered(channel, "finite", check)
    return at_present_antennas(response, csi, panel)


def _own_mix(channel: Channel, csi: StatisticalCSI, fading: Tensor) -> Tensor:
    """Return the fading of a user's subclass, checked. It gets a copy, because drawn fading may be used again."""
    mixed = channel.mix(fading.clone(), csi)
    check_result(f"{type(channel).__name__}.mix", mixed, fading.shape, "drops, samples, APs, users, paths", True)
    return mixed.to(fading.dtype)


def check_finite(design: Design) -> None:
    for name, value in design.named().items():
        if not value.is_meta and not value.isfinite().all():
            raise InputError(
                f"The solver made {name} NaN or infinite. A response or an objective gave such a value or gradient, "
                "or a step size is too large."
            )
