"""One AP's paths, as data for `torch6dma.problems`."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch6dma.channel import Radio, StatisticalCSI, Stream
from torch6dma.channel.fading import drop_generator
from torch6dma.channel.response import path_gains
from torch6dma.errors import InputError, check_choice, check_count, warn_all
from torch6dma.hardware import Panel
from torch6dma.scenarios import Scenario
from torch6dma.system import System


def as_instances(
    csi: StatisticalCSI | Scenario,
    ap: int | str = 0,
    *,
    panel: Panel | None = None,
    drops: Any = None,
    radio: Radio | None = None,
    phases: str | None = None,
    seed: int = 0,
) -> dict[str, Tensor]:
    """Return one AP's paths as ``data`` for `problems.maximize`. Each drop is an instance.

    The AP's panel has its home orientation. It lies in its own x and z, so an antenna at (a, b) in a problem is at
    (a, 0, b) in a `Design`. With unit-variance fading ``g``, ``multipath(positions, direction, amplitude * g)`` is the
    channel of the cell-free entrance, with the users and the antennas exchanged. It is over the noise and holds a
    user's transmit power. So use a noise of 1, and a precoder's power of 1 is then as much as one user sends.

    Args:
        csi: A site, such as `etoile` or an importer gives, another scenario, or a `StatisticalCSI` or an estimate.
        ap: The AP's number from 0, or its label.
        panel: It gives the element's pattern. By default it is the scenario's, or else the paper's.
        drops: How many drops of a scenario, or which. By default it is all of a site's.
        radio: The link budget of a scenario.
        phases: ``traced`` or ``random``, to get complex gains too: with a ray tracer's phases, or with uniform ones.
        seed: That of a scenario's drops, and of random phases.

    Returns:
        ``direction`` ``[drops, users, paths, 2]``, along the panel's x and z, and the real ``amplitude``
        ``[drops, users, paths]``, which includes the pattern. An absent path has the amplitude 0. With ``phases``,
        also ``gain``, which is the amplitude with its phase.

    Examples:
        >>> torch6dma.as_instances(torch6dma.Ring("dense", num_users=4), ap=2, drops=3)["amplitude"].shape[:2]
        torch.Size([3, 4])
    """
    system = System.of(csi) if isinstance(csi, Scenario) and panel is None else System(panel or Panel())
    paths = _paths_of(csi, drops, radio, seed)
    labels = list(paths.origin.aps) if paths.origin else []
    if isinstance(ap, str):
        check_choice("ap", ap, labels)
        ap = labels.index(ap)
    check_count("ap", ap, 0, paths.power.shape[1] - 1)
    own = system.at(paths).panel.of_each(paths.power.shape[1])[ap]
    if own.slant_deg is not None or own.coupling:
        raise InputError("as_instances does not support array.polarization or array.coupling. Pass a panel without.")

    directions, power = _with_weaker_paths(paths, ap)
    amplitude = path_gains(directions, power, own.element)
    data = {"direction": directions[..., ::2].contiguous(), "amplitude": amplitude}
    if phases is not None:
        data["gain"] = amplitude * torch.exp(1j * _phases(paths, ap, phases, seed, amplitude))
    if unheard := int((amplitude == 0).all(-1).sum()):
        links = f"{unheard} of {amplitude.shape[:2].numel()} links"
        warn_all([f"{links} have no path that this AP's element hears, or no user. Their channel is 0."])
    return data


def _paths_of(csi: StatisticalCSI | Scenario, drops: Any, radio: Radio | None, seed: int) -> StatisticalCSI:
    if isinstance(csi, Scenario):
        return csi.csi(drops, radio, seed)
    if not isinstance(csi, StatisticalCSI):
        raise InputError(f"csi is a {type(csi).__name__}, expected a site, a scenario or a StatisticalCSI.")
    if radio is not None or drops is not None:
        raise InputError("radio and drops have no effect on a StatisticalCSI. Pick its drops as in csi[:4].")
    return csi


def _with_weaker_paths(csi: StatisticalCSI, ap: int) -> tuple[Tensor, Tensor]:
    """Return an AP's directions and powers, with those that its very long links keep apart. Other links are padded."""
    directions = csi.directions[:, ap]
    power = csi.power[:, ap]
    if (extra := csi.overflow) is None:
        return directions, power
    rows = (extra.links[:, 1] == ap).nonzero()[:, 0].tolist()
    counts = [extra.power[extra.owners == row].numel() for row in rows]
    width = power.shape[-1]
    more = max(counts, default=0)
    power = torch.nn.functional.pad(power, (0, more))
    directions = torch.cat([directions, directions[:, :, :1].expand(-1, -1, more, -1)], 2)
    for row, count in zip(rows, counts, strict=True):
        drop, _, user = extra.links[row].tolist()
        power[drop, user, width : width + count] = extra.power[extra.owners == row].flatten()
        directions[drop, user, width : width + count] = extra.directions[extra.owners == row].flatten(0, 1)
    return directions, power


def _phases(csi: StatisticalCSI, ap: int, kind: str, seed: int, like: Tensor) -> Tensor:
    check_choice("phases", kind, ("traced", "random"))
    if kind == "random":
        generators = [drop_generator(seed, drop, Stream.STARTS) for drop in csi.drops.tolist()]
        turns = np.stack([each.random((like.shape[2], like.shape[1])).T for each in generators])
        return 2 * math.pi * torch.from_numpy(turns).to(like)
    if csi.known.phase is None or csi.overflow is not None:
        raise InputError("phases='traced' needs the phase of every path, and links of up to 32 paths. Use 'random'.")
    return csi.known.phase[:, ap].to(like)
