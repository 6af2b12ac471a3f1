"""Pictures of one drop: the site from above, and each panel's antennas."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from torch6dma.comparison.statistics import REFERENCE
from torch6dma.presentation.charts import Chart
from torch6dma.presentation.labels import shortened
from torch6dma.presentation.style import Figure, is_narrow, legend_below, sheet

from .charts import MOST_LABELS
from .names import series_name
from .style import scheme_look

MOST_PANELS = 20
ANTENNA_MARKERS = "osD^v<>PX*ph"  # With more antennas than these, all look alike.


def layout(picture: Mapping[str, Any]) -> Chart:
    figure, (axes,) = sheet()
    width, height = figure.get_size_inches()
    figure.set_size_inches(width, side := 0.92 * width if is_narrow() else max(height, 4.0))
    aps, users = (np.reshape(list(picture[kind].values()), (-1, 3)) for kind in ("aps", "users"))
    everything = np.concatenate([aps, users])[:, :2]
    span = max(np.ptp(everything, axis=0).max(), 1.0)
    axes.plot(*aps[:, :2].T, "^", color="black", label="Access point", zorder=3)
    if len(users):
        axes.plot(*users[:, :2].T, "o", color="#D55E00", fillstyle="none", label="User")
    rows = [
        [kind[:-1], label, *place, "", "", ""] for kind in ("aps", "users") for label, place in picture[kind].items()
    ]
    for name, boresights in picture["boresights"].items():
        colour, line = (scheme_look(REFERENCE)[0], ":") if name == "mount" else (scheme_look(name)[0], "-")
        tips = aps + 0.12 * span * np.asarray(boresights)
        lines = axes.plot(*np.stack([aps, tips]).transpose(2, 0, 1)[:2], color=colour, linestyle=line)
        lines[0].set_label(f"Boresight, {'as mounted' if name == 'mount' else series_name(name)}")
        rows += [
            [f"boresight {name}", ap, *place, *b]
            for (ap, place), b in zip(picture["aps"].items(), boresights, strict=True)
        ]
    x, y = (everything.max(0) + everything.min(0)) / 2
    axes.set(xlim=(x - 0.68 * span, x + 0.68 * span), ylim=(y - 0.68 * span, y + 0.68 * span), aspect="equal")
    axes.set(xlabel="x (m)", ylabel="y (m)")
    if len(aps) <= MOST_LABELS:
        letter = 1.36 * span / (0.78 * side * 72) * matplotlib.rcParams["font.size"]
        _label(axes, shortened(list(picture["aps"]), 12), aps[:, :2], np.array(picture["boresights"]["mount"]), letter)
    legend_below(figure, axes)
    caption = "The APs and users of the first drop, from above. Each line shows where a panel's boresight points."
    return Chart(figure, ("kind", "label", "x_m", "y_m", "z_m", "towards_x", "towards_y", "towards_z"), rows, caption)


def _label(axes: Axes, labels: Sequence[str], places: np.ndarray, facing: np.ndarray, letter: float) -> None:
    """Put each label behind its AP or else at the nearest free side, if there is one. ``letter`` is in metres."""
    taken = [(place, np.full(2, 0.3 * letter)) for place in places]
    (low, high) = np.transpose([axes.get_xlim(), axes.get_ylim()])
    for label, place, (x, y, _) in zip(labels, places, facing, strict=True):
        half = letter * np.array([sum(0.35 if each.isascii() else 0.55 for each in label), 0.6])
        for angle in np.arctan2(-y, -x) + np.pi / 4 * np.array([0, 1, -1, 2, -2, 3, -3, 4]):
            way = np.array([np.cos(angle), np.sin(angle)])
            centre = place + way / abs(way).max() * (half + 0.35 * letter)
            inside = (low < centre - half).all() and (centre + half < high).all()
            if inside and not any((abs(centre - other) < half + size).all() for other, size in taken):
                axes.text(centre[0], centre[1], label, ha="center", va="center")
                taken.append((centre, half))
                break


def pattern_cuts(patterns: Sequence[Mapping[str, Any]]) -> Chart:
    """Draw each element's gain round the horizon and over the top."""
    (figure, panels) = sheet(2, sharey=True)
    angles = range(-180, 181)
    names = shortened([f"{each['name']} ({each['boresight']})" for each in patterns], 40)
    peak = max(max(each[cut]) for each in patterns for cut in ("horizontal", "vertical"))
    labels = {
        "horizontal": "Azimuth, to the left of the boresight (°)",
        "vertical": "Elevation above the boresight (°)",
    }
    for axes, (cut, label) in zip(panels, labels.items(), strict=True):
        for index, (name, each) in enumerate(zip(names, patterns, strict=True)):
            axes.plot(angles, each[cut], ("-", "--", "-.", ":")[index % 4], label=name)
        axes.set(xlabel=label, xlim=(-180, 180), xticks=angles[::90], ylim=(peak - 45, peak + 3))
        axes.set(ylabel="Element gain (dBi)")
    legend_below(figure, panels[0])
    rows = [
        [each["name"], *row]
        for each in patterns
        for row in zip(angles, each["horizontal"], each["vertical"], strict=True)
    ]
    caption = (
        "The element as it was read. Its main lobe belongs at 0° in both cuts; if not, set array.pattern_boresight."
    )
    return Chart(figure, ("pattern", "angle_deg", "horizontal_dbi", "vertical_dbi"), rows, caption)


def moves(picture: Mapping[str, Any]) -> Chart:
    """Draw each AP's antenna offsets, all antennas in one square."""
    moved = picture["moves"]
    offsets = moved["offsets"]
    shared = "starts" in moved
    sides = moved.get("sides", [[moved["region_wavelengths"]] * 2] * len(offsets))
    homes = moved.get("starts", [np.zeros_like(rows) for rows in offsets])
    shown = shortened(list(picture["aps"]), 12)[:MOST_PANELS]
    most = max(map(len, offsets))
    page = matplotlib.rcParams["figure.figsize"][0]
    points = matplotlib.rcParams["font.size"]
    alike = all(each == sides[0] for each in sides)
    flat = max(h / (w or 1) for w, h in sides) if shared else 1
    in_a_column = 4 if alike and not shared else 2
    columns = min(in_a_column if is_narrow() else 5, len(shown))
    lines = -(-len(shown) // columns)
    titles = [textwrap.wrap(label, int(100 * page / columns / points)) for label in shown]
    cell = min(0.8 * page / columns, 0.2 * points) * min(max(flat, 0.4), 1) + points / 72 * (
        1.3 * max(map(len, titles)) + 2 * (not alike) + 1
    )
    figure = Figure((page, lines * cell + points / 20))
    grid = figure.subplots(lines, columns, sharex=alike, sharey=alike, squeeze=False).ravel()
    colour = scheme_look(moved["scheme"])[0]
    markers = ANTENNA_MARKERS if most <= len(ANTENNA_MARKERS) else "o" * most
    for axes, title, starts, steps, (width, height) in zip(grid, titles, homes, offsets, sides, strict=False):
        axes.add_patch(Rectangle((-width / 2, -height / 2), width, height, color="#ECECEC"))
        for number, (start, (x, z)) in enumerate(zip(starts, np.add(starts, steps), strict=True)):
            style = {"color": colour, "linewidth": 0.07 * points, "markerfacecolor": "none"}
            axes.plot([start[0], x], [start[1], z], marker=markers[number], markevery=[1], **style)
        margin = 0.12 * max(width, height) or 0.5
        axes.set(xlim=(-width / 2 - margin, width / 2 + margin), ylim=(-height / 2 - margin, height / 2 + margin))
        axes.set(aspect="equal", xticks=sorted({-width / 2, width / 2}), yticks=sorted({-height / 2, height / 2}))
        axes.set_title("\n".join(title), fontsize=points, pad=0.3 * points)
        axes.grid(False)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda value, _: f"{value + 0.0:g}".replace("-", "−"))
    for axes in grid[len(shown) :]:
        axes.set_visible(False)
    for axes in grid[max(0, len(shown) - columns) : len(shown)]:
        axes.tick_params(labelbottom=True)
    figure.supxlabel(f"Offset from {'the centre of the region' if shared else 'the home position'} along x (λ)")
    figure.supylabel("Offset along z (λ)")
    if 1 < most <= len(ANTENNA_MARKERS):
        handles = [Line2D([], [], color=colour, linestyle="", marker=each, fillstyle="none") for each in markers[:most]]
        labels = ["Antenna 1", *map(str, range(2, most + 1))]
        figure.legend(handles, labels, loc="outside upper center", ncols=min(most, 6), handlelength=1)
        figure.set_figheight(figure.get_figheight() + points / 50 * -(-most // 6))
    rows = [
        [ap, n, *o] for ap, antennas in zip(picture["aps"], offsets, strict=True) for n, o in enumerate(antennas, 1)
    ]
    caption = f"How the antennas move in the first drop ({series_name(moved['scheme'])}), seen from behind each panel."
    if len(shown) < len(offsets):
        caption += f" These are the first {len(shown)} of {len(offsets)} APs."
    return Chart(figure, ("ap", "antenna", "offset_x_wavelengths", "offset_z_wavelengths"), rows, caption)
