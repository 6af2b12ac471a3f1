"""A solution's figures. Each function returns a `Chart`, and is called within `paper_style`."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from torch import Tensor

from torch6dma.presentation import style
from torch6dma.presentation.charts import Chart, band, look_of
from torch6dma.presentation.intervals import estimate, limits

from .metrics import beampattern_gain
from .set_up import to_db

MARGIN = 0.06  # of a region's longest side, around it
SHOWN_DB = {"map": 25, "beampattern": 50}  # under the highest value
ANGLES = 721  # of a beampattern, from −90° to 90°
MOST_STREAMS = 6  # that a beampattern shows one by one


def convergence_chart(curves: Mapping[str, tuple[Tensor, Tensor]], measure: str) -> Chart:
    """Draw each curve ``[instances, points]`` against its evaluations.

    A mean is drawn only where all instances have a feasible candidate, since one over fewer would mislead.
    """
    figure, (axes,) = style.sheet()
    rows = []
    for index, (name, (curve, evaluations)) in enumerate(curves.items()):
        values = curve.cpu().numpy()
        means = [limits(estimate(point)) for point in values.T]
        band(axes, evaluations.tolist(), means, **look_of(index, name), markevery=max(1, len(means) // 6))
        feasible = np.isfinite(values).sum(0).tolist()
        rows += [[name, *row[:1], *row[1], row[2]] for row in zip(evaluations.tolist(), means, feasible, strict=True)]
    axes.set(xlabel="Evaluations of an instance", ylabel=measure)
    axes.locator_params("x", nbins=5)
    if len(curves) > 1:
        style.legend_below(figure, axes, curves)
    style.set_math(figure, [measure])
    return Chart(figure, ("method", "evaluations", "mean", "low", "high", "feasible"), rows)


def _in_a_plane(points: Tensor) -> np.ndarray:
    """Return the first two coordinates of ``[..., d]``. Points on a line get a second one of 0."""
    return torch.nn.functional.pad(points.detach().cpu().double(), (0, 1))[..., :2].numpy()


def _show_region(axes: Axes, sides: Sequence[float] | None, unit: str) -> None:
    axes.set(xlabel=f"First coordinate ({unit})", ylabel=f"Second coordinate ({unit})")
    if sides is None:
        axes.set_aspect("equal", adjustable="datalim")
        return
    width, height = (*sides, 0.0)[:2]
    margin = MARGIN * max(width, height) or 1.0
    axes.add_patch(Rectangle((-width / 2, -height / 2), width, height, fill=False, color="#555555", linewidth=0.6))
    axes.set(xlim=(-width / 2 - margin, width / 2 + margin), ylim=(-height / 2 - margin, height / 2 + margin))
    if height:
        axes.set_aspect("equal")
    else:
        axes.set(ylabel="", yticks=[])


def layout_chart(layouts: Mapping[str, Tensor], sides: Sequence[float] | None, unit: str, joined: list[str]) -> Chart:
    """Draw each set of points ``[count, d]`` in the region. Those with the ``joined`` names are a path."""
    figure, (axes,) = style.sheet()
    rows = []
    for index, (name, points) in enumerate(layouts.items()):
        look = look_of(index, name)
        if name not in joined:
            look["linestyle"] = "none"
        axes.plot(*_in_a_plane(points).T, **look)
        rows += [[name, number, *point] for number, point in enumerate(points.tolist())]
    _show_region(axes, sides, unit)
    if len(layouts) > 1:
        style.legend_below(figure, axes, layouts)
    coordinates = ("first", "second", "third")[: max(len(row) for row in rows) - 2]
    return Chart(figure, ("layout", "number", *coordinates), rows)


def gain_map_chart(grid: Tensor, gains: Tensor, antennas: Tensor, sides: Sequence[float]) -> Chart:
    """Draw the power ``gains`` on a ``grid``, ``[across, d]`` or ``[across, up, d]``, with the antennas."""
    figure, (axes,) = style.sheet()
    decibels = to_db(gains.double()).numpy()
    places = _in_a_plane(grid)
    floor = decibels.max() - SHOWN_DB["map"]
    label = "Channel gain (dB)"
    if grid.ndim == 2:
        axes.plot(places[:, 0], decibels, color="#0072B2")
        at = _in_a_plane(antennas)[:, 0]
        axes.plot(at, np.interp(at, places[:, 0], decibels), "o", color="#D55E00", fillstyle="none", label="Antennas")
        axes.set(xlabel="Position (λ)", ylabel=label, ylim=(max(floor, decibels.min()) - 1, decibels.max() + 1))
    else:
        lowest = max(floor, decibels.min())
        mesh = axes.pcolormesh(*np.moveaxis(places, -1, 0), decibels.clip(lowest), shading="nearest", rasterized=True)
        figure.colorbar(mesh, label=label, extend="min" if lowest == floor else "neither")
        axes.plot(*_in_a_plane(antennas).T, "o", color="white", markeredgecolor="black", label="Antennas")
        _show_region(axes, sides, "λ")
        axes.grid(False)
    style.legend_below(figure, axes)
    rows = np.column_stack([places.reshape(-1, 2), decibels.flatten()]).tolist()
    return Chart(figure, ("first", "second", "gain_db"), rows)


def beampattern_chart(positions: Tensor, sent: Tensor, is_covariance: bool, marked_deg: Sequence[float]) -> Chart:
    """Draw the power against the angle θ from broadside, for the directions sin θ along the first axis."""
    angles = torch.linspace(-90, 90, ANGLES, dtype=torch.float64)
    directions = torch.nn.functional.pad(angles.deg2rad().sin()[:, None], (0, positions.shape[1] - 1))
    if is_covariance:
        patterns = {"Total": beampattern_gain(positions, directions, covariance=sent)}
    else:
        patterns = {"Total": beampattern_gain(positions, directions, sent)}
        for stream in range(sent.shape[1]) if 1 < sent.shape[1] <= MOST_STREAMS else ():
            patterns[f"Stream {stream}"] = beampattern_gain(positions, directions, sent[:, stream, None])
    figure, (axes,) = style.sheet()
    peak = to_db(patterns["Total"].max().item())
    rows = []
    for index, (name, pattern) in enumerate(patterns.items()):
        decibels = to_db(pattern.clamp_min(0))
        look = look_of(index - 1, name)
        look["marker"] = None
        if name == "Total":
            look.update(color="black", linestyle=style.SOLID)
        axes.plot(angles, decibels, **look)
        rows += [[name, *point] for point in zip(angles.tolist(), decibels.tolist(), strict=True)]
    for index, angle in enumerate(marked_deg):
        axes.axvline(angle, color="#555555", linestyle=":", linewidth=0.8, label=None if index else "Marked directions")
    axes.set(
        xlabel="Angle from broadside (°)", ylabel="Beampattern gain (dB)", xlim=(-90, 90), xticks=range(-90, 91, 30)
    )
    if math.isfinite(peak):
        axes.set_ylim(peak - SHOWN_DB["beampattern"], peak + 3)
    style.legend_below(figure, axes)
    return Chart(figure, ("beam", "angle_deg", "gain_db"), rows)
