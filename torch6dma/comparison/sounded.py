"""What a comparison's schemes know of the drops when the statistics must be estimated."""

import hashlib
from collections.abc import Hashable
from dataclasses import replace

import torch

from torch6dma.backends.coverage import first_in_use
from torch6dma.channel import StatisticalCSI
from torch6dma.errors import InputError, naming
from torch6dma.hardware import Panel
from torch6dma.sounding import Sounding, estimate_csi
from torch6dma.system import System
from torch6dma.system.prepared import prepare

KEPT_CHUNKS = 16
Estimates = dict[Hashable, StatisticalCSI]  # by a hash of the samples that they came from


def check_soundable(system: System, walking: bool) -> None:
    """Clusters, shared pilots and the downlink's power rule would be set from the true link gains."""
    words = "array.polarization channel.fading=traced pilots.count clusters.rule link robust.walk_m"
    facts = {"tracking.speed_mps": walking, "a channel with a response of your own": system.overrides.response}
    if clash := first_in_use(f"{words} Channel.mix System.ensemble", system, facts=facts):
        raise InputError(f"sounding.poses does not support {clash}. Turn one of the two off.")


def check_plan(sounding: Sounding, panel: Panel, aps: int, seed: int, memory_gb: float) -> None:
    """Meet poses that cannot tell directions apart before any work, by estimating from silence."""
    plan = sounding.plan(panel, aps, seed)
    silence = torch.zeros(1, len(plan.positions), 1, aps, panel.antennas, 1, dtype=torch.complex64)
    with naming("sounding.poses"):
        estimate_csi(silence, plan.positions, plan.orientations, panel=panel, memory_gb=memory_gb)


def estimated(
    csi: StatisticalCSI, system: System, sounding: Sounding, seed: int, memory_gb: float, kept: Estimates
) -> StatisticalCSI:
    """Simulate the sounding of these drops, and return the estimate with their labels and mounts.

    Schemes, and a study's points, meet the same samples. So the last estimates are held in ``kept``.
    """
    panel = system.panel
    prepared = prepare(system, csi)
    plan = sounding.plan(panel, csi.power.shape[1], seed)
    channels = sounding.simulate(csi, prepared, plan, seed)
    samples = hashlib.sha256(channels.cpu().numpy().tobytes()).digest()
    key = samples, channels.device, sounding, seed, *((id(k.element), k.coupling, k.efficiency) for k in panel.kinds)
    if key not in kept:
        while len(kept) >= KEPT_CHUNKS:
            del kept[next(iter(kept))]
        pose = plan.positions, plan.orientations
        kept[key] = estimate_csi(channels, *pose, 1 / sounding.pilot_gain, panel, memory_gb=memory_gb)
    found = kept[key]
    true = csi.known
    detail = replace(found.known, mounts=true.mounts, radio=true.radio)
    return csi.unchecked(found.directions, found.power, csi.drops, origin=csi.origin, detail=detail)
