"""Where the model that was chosen may mislead on some drops."""

from collections.abc import Iterator
from dataclasses import replace

import torch

from torch6dma.channel import StatisticalCSI, wavefront
from torch6dma.channel.response import full_pose
from torch6dma.errors import InputError
from torch6dma.hardware import Design
from torch6dma.hardware.variable import declared_variables
from torch6dma.numerics.spacing import MIN_GAP_WAVELENGTHS

from .system import System


def design_warnings(csi: StatisticalCSI, design: Design, system: System) -> Iterator[str]:
    """Say where the system's hardware could not take this design. Its rates are those of the design as it stands."""
    panel = system.panel
    antennas = design.positions.shape[-2]
    if antennas != panel.antennas and panel.present is not None:
        raise InputError(f"The design has {antennas} antennas a panel, and the largest panel has {panel.antennas}.")
    if antennas != panel.antennas:
        yield f"The design has {antennas} antennas a panel, and the system {panel.antennas}. Rates are for {antennas}."
    elif not panel.holds(*full_pose(csi, design.positions, design.orientations)):
        yield "The design's pose lies outside the panel's bounds. Rates are for that pose; Panel.clip moves it inside."
    values = {} if csi.power.is_meta else design.named()
    own = declared_variables([system.channel, system], csi, panel)
    for name, variable in {**system.power_variables(csi), **own}.items():
        fits = name in values and values[name].shape[1:] == variable.start.shape[1:]
        if fits and (variable.clip(values[name]) - values[name]).abs().max() > 1e-4:
            yield f"The design's {name} lies outside its bounds. Rates are for that value."


def model_warnings(csi: StatisticalCSI, design: Design, system: System) -> Iterator[str]:
    """Yield a sentence for each such case. This waits for the device."""
    channel = system.channel
    panel = system.at(csi).panel
    own = system.overrides.response
    if csi.power.is_meta:
        return
    if channel.wavefront == "spherical":
        yield from wavefront.spherical_warnings(csi)
    elif not own:
        yield from wavefront.plane_warnings(csi, panel)
    if panel.min_spacing_wavelengths < MIN_GAP_WAVELENGTHS and not (panel.coupling or own):
        yield "Antennas may come closer than λ/2, where they couple strongly. Set array.coupling=true to include that."
    if own and panel.coupling and panel.antennas > 1:
        apart = replace(system, panel=panel.mapped(lambda each: replace(each, coupling=False)))
        if torch.equal(system.ensemble(csi, design).response, apart.ensemble(csi, design).response):
            yield f"array.coupling has no effect: {type(channel).__name__}.response does not call that of Channel."
