"""The arguments of the public functions, brought into one form and checked against each other."""

from dataclasses import replace
from typing import Any

from torch6dma.channel import Radio, StatisticalCSI
from torch6dma.errors import InputError, expect, warn_all
from torch6dma.hardware import Design
from torch6dma.scenarios import Scenario
from torch6dma.settings import restore

from .matching import user_order, with_users
from .saved_design import SavedDesign
from .subclasses import unused_members
from .system import System

Drops = StatisticalCSI | Scenario


def resolve(
    csi: Drops, design: Design | SavedDesign | None, system: System | None, seed: int
) -> tuple[StatisticalCSI, Design | None, System]:
    """Return the drops, the design on their device, and the system, which by default is the design's."""
    design = design.design if isinstance(design, SavedDesign) else design
    expect("design", design, Design)
    expect("system", system, System)
    given = csi
    csi = _drops(csi, design, seed)
    if system is None and design is not None and design.origin is not None:
        if (system := design.system) is None:
            raise InputError(f"{design.origin.missing} Pass the System that it was made with.")
        if not csi.power.is_cpu:
            system = replace(system, backend="auto")
    system = system or (System.of(given) if isinstance(given, Scenario) else System())
    system = system.at(csi)
    if csi.origin is not None and (receiver := system.receiver.for_aps(csi.origin.aps)) is not system.receiver:
        system = replace(system, receiver=receiver)
    if design is not None:
        design = _with_own_users(csi, design)
        _check_fit(csi, design)
        design = design.to(csi.power.device)
        if design.extra and design.origin and not system.overrides.variables:
            made = design.system
            if made is None or made.overrides.variables:
                warn_all([f"This system's channel makes no use of the design's {', '.join(design.extra)}."])
    warn_all(unused_members(system))
    return csi, design, system


def _drops(csi: Any, design: Design | None, seed: int) -> StatisticalCSI:
    """A scenario stands for all its drops, or for those that the design was made for, with their link budget."""
    if isinstance(csi, StatisticalCSI):
        return csi
    if not isinstance(csi, Scenario):
        raise InputError(f"csi is a {type(csi).__name__}, expected a StatisticalCSI or a scenario.")
    source = design and design.origin and design.origin.source
    if not source or "radio" not in source.settings:
        return csi.csi(seed=seed)
    return csi.csi(csi.numbers(source.drops), restore(Radio, source.settings), source.settings.get("seed", seed))


def _with_own_users(csi: StatisticalCSI, design: Design) -> Design:
    """A stored design may give every user of a site a place in every drop."""
    made = design.origin and design.origin.source
    met = csi.origin
    if not (
        design.origin
        and made
        and met
        and met.slots
        and made.drops == met.drops
        and len(made.users_of(0)) > len(met.slots[0])
    ):
        return design
    if (order := user_order(made, met, list(range(len(csi))))) is None:
        return design
    weights, power_db = with_users(design.weights, design.power_db, design.origin.receiver, order)
    return replace(design, weights=weights, power_db=power_db, origin=replace(design.origin, source=met))


def _check_fit(csi: StatisticalCSI, design: Design) -> None:
    drops, aps, users, _ = csi.power.shape
    for name, expected in (
        ("weights", (drops, aps)),
        ("power_db", (drops, users)),
        ("downlink_db", (drops, aps, users)),
    ):
        values = getattr(design, name)
        if values is None or (name == "weights" and values.ndim != 4):  # a user's receiver may have any shape
            continue
        leading = all(size in (1, full) for size, full in zip(values.shape, expected, strict=False))
        if not leading or (values.is_complex() and values.shape[-1] not in (1, users)):
            raise InputError(
                f"The design's {name} has shape {list(values.shape)}, which does not fit {drops} drops of {aps} APs "
                f"and {users} users. Pick the same drops of both, as in csi[:2] and design[:2]."
            )
    if not csi.power.is_meta and not all(values.isfinite().all() for values in design.named().values()):
        raise InputError("The design holds values that are not finite. If a solver made it, lower its step sizes.")
    made = design.origin and design.origin.source
    met = csi.origin
    for name in ("aps", "users", "drops") if made and met else ():
        mine, theirs = (each.users_of(0) if name == "users" else getattr(each, name) for each in (made, met))  # type: ignore[union-attr]
        if mine != theirs and sorted(mine) == sorted(theirs):
            raise InputError(
                f"The design has the same {name} as the CSI in another order. torch6dma.score matches them by label."
            )
