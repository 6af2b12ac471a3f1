"""The JSON output of NIST's Q-D channel realization software to a site.

``qdOutput.json`` has a line for each ordered pair of nodes, with a list of paths for each time step. Its "EL" is a
zenith angle. Its versions differ in whether a phase holds the delay's, so phases are left out.
"""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from torch6dma.errors import InputError, check_count, check_number, plain
from torch6dma.files import PathLike
from torch6dma.files.table_file import TableFile
from torch6dma.scenarios.sites.site import Site

from .traced import Mounts, TracedDrop, padded, traced_site

COLUMNS = {"gain": "gain_db", "delay": "delay_ns", "aodel": "zenith_deg", "aodaz": "azimuth_deg"}


def from_nist_qd(
    output: PathLike,
    boresight_azimuth_deg: ArrayLike | str,
    downtilt_deg: ArrayLike = 0.0,
    *,
    aps: Sequence[int],
    carrier_ghz: float,
    positions: PathLike | None = None,
    ap_labels: Sequence[str] | None = None,
    user_labels: Sequence[str] | None = None,
    ap_positions_m: ArrayLike | None = None,
) -> Site:
    """Read a scenario whose nodes have one array each. Each time step becomes a drop.

    The APs' nodes and arrays must be unrotated. Phases are left out, because the software's versions differ in them.

    Args:
        output: The scenario's folder, or its ``qdOutput.json``.
        boresight_azimuth_deg, downtilt_deg, ap_labels, user_labels: As in `from_sionna`. Labels are the nodes' numbers
            by default.
        aps: The numbers of the nodes that are APs, from 0. All others are users.
        carrier_ghz: That of the trace, which the file does not state.
        positions: ``NodePositions.json``, if it is not where the software writes it.
        ap_positions_m: ``[APs, 3]``, needed only without that file.
    """
    check_number("carrier_ghz", carrier_ghz, 0.01, 10_000)
    aps = [check_count("An entry of aps", ap, 0) for ap in np.ravel(plain(aps))]
    path = Path(output).expanduser()
    path = next(path.rglob("qdOutput.json"), path / "qdOutput.json") if path.is_dir() else path
    links = _links(path, aps)
    users = sorted({user for _, user in links})
    if faulty := [(ap, user) for ap in aps for user in users or ["a user"] if (ap, user) not in links]:
        ap, user = faulty[0]
        raise InputError(f"{path} has no line from node {ap} to {user}. Check aps, and that the file is whole.")
    if len(counts := {len(steps) for steps in links.values()}) > 1:
        raise InputError(f"{path}: its links have different numbers of time steps.")
    beside = path.absolute().parent.parent.parent / "Visualizer" / "NodePositions.json"
    for folder in (beside.parent, *([Path(positions).expanduser().parent] if positions else [])):
        _refuse_turned_arrays(folder / "PAAPosition.json", aps)
    places = np.full((steps := counts.pop(), len(aps) + len(users), 3), np.nan)
    if positions is not None or beside.exists():
        places = _places(Path(positions or beside).expanduser(), [*aps, *users], len(aps), steps)
    elif np.shape(ap_positions_m) == (len(aps), 3):  # type: ignore[arg-type]
        places[:, : len(aps)] = ap_positions_m
    else:
        raise InputError(f"{beside} is missing. Name it with positions=, or give ap_positions_m for {len(aps)} APs.")
    drops = [
        TracedDrop(
            padded([[links[ap, k][step] for k in users] for ap in aps], [*COLUMNS.values()]), *np.split(at, [len(aps)])
        )
        for step, at in enumerate(places)
    ]
    mounts = Mounts(boresight_azimuth_deg, downtilt_deg, [*map(str, aps)] if ap_labels is None else ap_labels, None)
    return traced_site(drops, mounts, [*map(str, users)] if user_labels is None else user_labels, carrier_ghz)


def _objects(path: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the place of each JSON object, and the object with its keys in one spelling."""
    text = TableFile(path).text().rstrip("\x1a")
    decoder = json.JSONDecoder()
    end = 0
    while (start := text.find("{", end)) >= 0:
        try:
            found, end = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{path} is damaged or cut off ({error}).") from None
        yield f"{path}, near character {start}", {key.lower().replace("_", ""): value for key, value in found.items()}


def _links(path: Path, aps: list[int]) -> dict[tuple[int, Any], list[np.ndarray]]:
    links = {}
    for place, link in _objects(path):
        try:
            if link["tx"] in aps and link["rx"] not in aps:
                if link.get("paatx") or link.get("paarx") or (link["tx"], link["rx"]) in links:
                    raise InputError(f"{place}: a node has several arrays. Trace with one: torch6dma adds the array.")
                steps = zip(*(link[name] for name in COLUMNS), strict=True)
                links[link["tx"], int(link["rx"])] = [
                    np.array([np.ravel(np.array(each, float)) for each in step]).T * (1, 1e9, 1, 1) for step in steps
                ]
        except InputError:
            raise
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{place}: this is not a link of Q-D's JSON output ({error!r}).") from None
    return links


def _refuse_turned_arrays(path: Path, aps: list[int]) -> None:
    """The software gives angles in the frame of a node's array, which may be turned against the node itself."""
    if not path.is_file():
        return
    if not (arrays := list(_objects(path))):
        raise InputError(
            f"{path} is empty, so it does not show whether the APs' arrays are turned. Restore or delete it."
        )
    for place, array in arrays:
        try:
            node = int(float(array["node"]))
            angles = np.array(array.get("orientation", 0), float)
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(f"{place}: expected a Node's number, and a list of angles as its Orientation.") from None
        if node in aps and angles.any():
            raise InputError(
                f"{path}: the array of node {node} is turned, so its angles are not global. Trace with the "
                "APs' arrays at 0, and give their mounts here."
            )


def _places(path: Path, nodes: list[int], aps: int, steps: int) -> np.ndarray:
    """Return ``[time steps, nodes, 3]``. The first nodes are the APs, whose angles must be in the global frame."""
    found = {node.get("node"): node for _, node in _objects(path)}
    try:
        places = [
            np.broadcast_to(np.array(found[node]["position"], float).reshape(-1, 3), (steps, 3)) for node in nodes
        ]
        turned = [node for node in nodes[:aps] if np.any(np.array(found[node].get("rotation", 0), float))]
    except (KeyError, TypeError, ValueError):
        raise InputError(f"{path} does not hold the nodes {nodes[:12]} at each of {steps} time steps.") from None
    if turned:
        raise InputError(f"{path}: node {turned[0]} is rotated. Trace with APs at 0, and give their mounts here.")
    return np.stack(places, 1)
