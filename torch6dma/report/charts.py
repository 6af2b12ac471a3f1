"""The figures. Each comes with the numbers that it shows."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from .labels import shortened
from .statistics import cdf_band, estimate, limits
from .style import RATE_LABEL, Figure, scheme_look, series_style

WIDTH = 7.16  # inches: both columns of an IEEE page
MOST_LABELS = 24
MOST_PANELS = 20


class Chart(NamedTuple):
    figure: Figure
    header: Sequence[str]
    rows: list[list[Any]]
    caption: str = ""


class Series(NamedTuple):
    """A scheme with a solver at one point. ``entry`` is its part of a results file."""

    scheme: str
    solver: str | None
    entry: Mapping[str, Any]
    fitted_drops: int = 0

    @property
    def style(self) -> dict[str, Any]:
        return series_style(self.scheme, self.solver)

    @property
    def rates(self) -> np.ndarray:
        return np.asarray(self.entry["sum_rate"][self.fitted_drops :])

    @property
    def user_rates(self) -> np.ndarray:
        return np.array(
            [rate for drop in self.entry["user_rates"][self.fitted_drops :] for rate in drop if rate is not None]
        )


Point = Mapping[str, Series]


def _finish(figure: Figure, axes: Axes, columns: int) -> None:
    """Put one legend under the figure."""
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=columns)


def _band(axes: Axes, x: Sequence[float], values: Sequence[Sequence[float]], **style: Any) -> None:
    mean, low, high = np.transpose(values)
    axes.plot(x, mean, **style)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.1, linewidth=0)


def _distribution(
    values: Mapping[str, np.ndarray], point: Point, bands: bool, **labels: str
) -> tuple[Figure, list[Any]]:
    figure = Figure((0.75 * WIDTH, 3.9))
    axes = figure.add_subplot(**labels, ylim=(0, 1))
    rows = _steps(axes, values, point, bands)
    _finish(figure, axes, 3)
    return figure, rows


def _steps(axes: Axes, values: Mapping[str, np.ndarray], point: Point, bands: bool) -> list[Any]:
    rows = []
    for name, series in point.items():
        rates = np.sort(values[name])
        share, low, high = cdf_band(len(rates)) if bands else [np.arange(1, len(rates) + 1) / len(rates)] * 3
        marks = slice(1, None, max(1, len(rates) // 6))
        axes.step([rates[0], *rates], [0, *share], where="post", markevery=marks, **series.style)
        if bands:
            axes.fill_between(rates, low, high, step="post", color=series.style["color"], alpha=0.07, linewidth=0)
        rows += [[name, *row] for row in np.column_stack([rates, share, *[low, high] * bands]).tolist()]
    return rows


def cdf(point: Point, title: str) -> Chart:
    rates = {name: series.rates for name, series in point.items()}
    figure, rows = _distribution(rates, point, True, title=title, xlabel=RATE_LABEL, ylabel="Share of drops")
    caption = "The share of drops whose sum rate is at most the value shown, with pointwise 95% bands."
    return Chart(figure, ("series", "sum_rate", "cdf", "low", "high"), rows, caption)


def user_cdf(point: Point, title: str) -> Chart:
    rates = {name: series.user_rates for name, series in point.items()}
    labels = {"title": title, "xlabel": "Rate of a user (bit/s/Hz)", "ylabel": "Share of users"}
    figure, rows = _distribution(rates, point, False, **labels)
    caption = "The share of users, over all drops, whose rate is at most the value shown. The weakest are at the left."
    return Chart(figure, ("series", "user_rate", "cdf"), rows, caption)


def user_cdfs(values: Sequence[Any], points: Sequence[Point], label: str, title: str) -> Chart:
    """Draw the users' rates, in one panel for each value of a setting."""
    figure = Figure((WIDTH, 3.7))
    figure.suptitle(title, fontsize=9)
    panels, rows = figure.subplots(1, len(points), sharex=True, sharey=True, squeeze=False)[0], []
    for axes, value, point in zip(panels, values, points, strict=True):
        rates = {name: series.user_rates for name, series in point.items()}
        rows += [[name, str(value), *rest] for name, *rest in _steps(axes, rates, point, False)]
        axes.set(title=f"{label}: {value}", xlabel="Rate of a user (bit/s/Hz)", ylim=(0, 1))
    panels[0].set(ylabel="Share of users")
    _finish(figure, panels[0], 3)
    caption = "The share of users, over all drops, whose rate is at most the value shown."
    return Chart(figure, ("series", "value", "user_rate", "cdf"), rows, caption)


def convergence(point: Point, title: str) -> Chart:
    figure = Figure((0.75 * WIDTH, 3.9))
    axes, rows = figure.add_subplot(title=title, xlabel="Iteration", ylabel=RATE_LABEL), []
    for name, series in point.items():
        if curve := series.entry.get("curve"):
            values = [limits({"mean": m, "interval": i}) for m, i in zip(curve["mean"], curve["interval"], strict=True)]
            _band(axes, curve["iteration"], values, markevery=max(1, len(values) // 5), **series.style)
            rows += [[name, step, *value] for step, value in zip(curve["iteration"], values, strict=True)]
        else:
            axes.axhline(series.entry["mean"], color=series.style["color"], label=series.style["label"], linestyle=":")
            rows.append([name, "", *limits(dict(series.entry))])
    _finish(figure, axes, 3)
    caption = (
        "The mean sum rate as the solver runs, on a few held-out fading samples and with 95% bands. Dotted lines are "
        "schemes without a curve. The last point comes before any refit or rounding, so it may differ from the table."
    )
    return Chart(figure, ("series", "iteration", "sum_rate", "low", "high"), rows, caption)


def paired_gain(point: Point, name: str) -> dict[str, Any] | None:
    return estimate(point[name].rates - point["fpa"].rates) if "fpa" in point else None


def sweep(values: Sequence[Any], points: Sequence[Point], label: str, title: str) -> Chart:
    """Draw the rate against a setting and, beside it, the paired gain, whose bands leave out the spread of drops."""
    numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    x = list(values) if numeric else list(range(len(values)))
    paired = all("fpa" in point for point in points)
    figure = Figure((WIDTH if paired else 0.75 * WIDTH, 3.7))
    figure.suptitle(title, fontsize=9)
    panels, rows = figure.subplots(1, 1 + paired, squeeze=False)[0], []
    for name in dict.fromkeys(name for point in points for name in point):
        have = sorted((i for i, point in enumerate(points) if name in point), key=x.__getitem__)
        rates = [limits(dict(points[i][name].entry)) for i in have]
        gains = [limits(gain) if (gain := paired_gain(points[i], name)) else (np.nan,) * 3 for i in have]
        for axes, estimates in zip(panels, (rates, gains), strict=False):
            _band(axes, [x[i] for i in have], estimates, **points[have[0]][name].style)
        rows += [
            [name, values[i] if numeric else str(values[i]), *r, *g] for i, r, g in zip(have, rates, gains, strict=True)
        ]
    for axes, ylabel in zip(panels, (RATE_LABEL, "Gain over fpa (bit/s/Hz)"), strict=False):
        axes.set(xlabel=label, ylabel=ylabel)
        if not numeric:
            axes.set_xticks(x, [str(value) for value in values])
    _finish(figure, panels[0], 3)
    header = ("series", "value", "sum_rate", "low", "high", "gain_over_fpa", "gain_low", "gain_high")
    caption = "The mean sum rate at each value" + ", and beside it the gain over fpa on the same drops" * paired
    return Chart(figure, header, rows, f"{caption}, with 95% bands.")


def fronthaul(values: Sequence[Any], points: Sequence[Point], label: str, title: str) -> Chart:
    """Draw the rate against the whole load, and against the part of it that is channel information."""
    figure = Figure((WIDTH, 3.7))
    figure.suptitle(title, fontsize=9)
    panels, rows = figure.subplots(1, 2, sharey=True), []
    markers = dict(zip(map(str, values), "osD^vP*X" * len(values), strict=False))
    for value, point in zip(map(str, values), points, strict=True):
        for name, series in point.items():
            mean, low, high = limits(dict(series.entry))
            load, colour = series.entry["fronthaul"], series.style["color"]
            for axes, kind in zip(panels, ("total", "csi"), strict=True):
                style = {"color": colour, "marker": markers[value], "markersize": 5, "markerfacecolor": "none"}
                axes.errorbar(load[kind], mean, high - mean, elinewidth=0.6, **style)
            rows.append([name, value, load["total"], load["csi"], mean, low, high])
    for series in points[0].values():
        panels[0].plot([], [], color=series.style["color"], label=series.style["label"])
    for value, marker in markers.items():
        panels[0].plot([], [], marker, color="black", markersize=5, markerfacecolor="none", label=value)
    panels[0].set(xlabel="Fronthaul load (complex numbers a block)", ylabel=RATE_LABEL)
    panels[0].locator_params("x", nbins=5)
    panels[1].set(xlabel="Channel information alone (complex numbers a block)")
    _finish(figure, panels[0], 7)
    caption = "The mean sum rate, with 95% bars, against all that crosses the fronthaul and against its channel part."
    return Chart(
        figure, ("series", "value", "fronthaul_total", "fronthaul_csi", "sum_rate", "low", "high"), rows, caption
    )


def layout(picture: Mapping[str, Any], title: str) -> Chart:
    figure = Figure((0.6 * WIDTH, 4.4))
    axes = figure.add_subplot(title=title, xlabel="x (m)", ylabel="y (m)")
    aps, users = (np.reshape(list(picture[kind].values()), (-1, 3)) for kind in ("aps", "users"))
    everything = np.concatenate([aps, users])[:, :2]
    span = max(np.ptp(everything, axis=0).max(), 1.0)
    axes.plot(*aps[:, :2].T, "^", color="black", markersize=5, label="AP", zorder=3)
    if len(users):
        axes.plot(*users[:, :2].T, "o", color="#D55E00", label="User")
    rows = [
        [kind[:-1], label, *place, "", "", ""] for kind in ("aps", "users") for label, place in picture[kind].items()
    ]
    for name, boresights in picture["boresights"].items():
        colour = scheme_look("fpa" if name == "mount" else name)[0]
        tips = aps + 0.12 * span * np.asarray(boresights)
        lines = axes.plot(*np.stack([aps, tips]).transpose(2, 0, 1)[:2], color=colour)
        lines[0].set_label(f"Boresight, {'as mounted' if name == 'mount' else name}")
        rows += [
            [f"boresight {name}", ap, *place, *b]
            for (ap, place), b in zip(picture["aps"].items(), boresights, strict=True)
        ]
    if len(aps) <= MOST_LABELS:
        for label, place, facing in zip(
            shortened(list(picture["aps"])), aps, picture["boresights"]["mount"], strict=True
        ):
            behind = (-8 * facing[0], -8 if facing[1] > 0 else 8)
            axes.annotate(label, place[:2], behind, textcoords="offset points", ha="center", va="center", fontsize=6)
    x, y = (everything.max(0) + everything.min(0)) / 2
    axes.set(xlim=(x - 0.64 * span, x + 0.64 * span), ylim=(y - 0.64 * span, y + 0.64 * span), aspect="equal")
    _finish(figure, axes, 2)
    caption = "The APs and users from above. Each line shows where a panel's boresight points."
    return Chart(figure, ("kind", "label", "x_m", "y_m", "z_m", "towards_x", "towards_y", "towards_z"), rows, caption)


def moves(picture: Mapping[str, Any], title: str) -> Chart:
    """Draw each AP's antenna offsets, all antennas in one square."""
    offsets, half = np.asarray(picture["moves"]["offsets"]), picture["moves"]["region_wavelengths"] / 2
    shown = shortened(list(picture["aps"]))[:MOST_PANELS]
    columns = min(5, len(shown))
    lines = -(-len(shown) // columns)
    figure = Figure((max(3.5, WIDTH * columns / 5), 0.8 + 1.45 * lines))
    grid = figure.subplots(lines, columns, sharex=True, sharey=True, squeeze=False).ravel()
    colour, edge = scheme_look(picture["moves"]["scheme"])[0], 1.3 * half or 0.5
    shared, (width, height) = "sides" in picture["moves"], picture["moves"].get("sides", (2 * half, 2 * half))
    homes = np.broadcast_to(picture["moves"].get("home", 0.0), offsets.shape)
    edge = 0.6 * max(width, height) if shared else edge
    for axes, label, starts, ends in zip(grid, shown, homes, homes + offsets, strict=False):
        axes.add_patch(Rectangle((-width / 2, -height / 2), width, height, color="#F0F0F0"))
        for number, (start, (x, z)) in enumerate(zip(starts, ends, strict=True), 1):
            axes.plot([start[0], x], [start[1], z], color=colour, marker="o", markevery=[1], linewidth=0.7)
            axes.annotate(str(number), (x, z), (2, 2), textcoords="offset points", fontsize=6)
        axes.set(xlim=(-edge, edge), ylim=(-edge, edge), aspect="equal")
        axes.set_title("\n".join(textwrap.wrap(label, 18)), fontsize=8)
    for axes in grid[len(shown) :]:
        axes.set_visible(False)
    figure.suptitle(title, fontsize=9)
    figure.supxlabel(f"{'Position' if shared else 'Offset from home'} along x (λ)", fontsize=8)
    figure.supylabel(f"{'Position' if shared else 'Offset'} along z (λ)", fontsize=8)
    rows = [
        [ap, n, *o]
        for ap, antennas in zip(picture["aps"], offsets.tolist(), strict=True)
        for n, o in enumerate(antennas, 1)
    ]
    caption = "How far each numbered antenna has moved from its home position, seen from behind the panel."
    if len(shown) < len(offsets):
        caption += f" These are the first {len(shown)} of {len(offsets)} APs."
    return Chart(figure, ("ap", "antenna", "offset_x_wavelengths", "offset_z_wavelengths"), rows, caption)
