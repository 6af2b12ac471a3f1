"""The figures of rates. A paper gives a figure a caption, so they have no titles."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter

from torch6dma.comparison.statistics import REFERENCE, cdf_band, estimate, share_estimate
from torch6dma.presentation.charts import Chart, band, whole_ticks
from torch6dma.presentation.intervals import limits
from torch6dma.presentation.labels import shortened
from torch6dma.presentation.style import legend_below, sheet

from .names import value_name
from .old_results import has_gap
from .series import Point, drop_gains, paired_gain
from .style import RATE_LABEL, series_style

MOST_LABELS = 24
KNOWN = "6dma_known"
GAIN_LABEL = "Gain over fixed (bit/s/Hz)"
USER_LABEL = "Rate of a user (bit/s/Hz)"
SWEEP_LABELS = {"sum_rate": (RATE_LABEL, GAIN_LABEL), "objective": ("Objective", "Gain over fixed")}  # means, gains


def _marks(index: int, count: int, points: int) -> slice:
    """Space markers along a curve, out of step with those of the others. All curves may begin at one point."""
    stride = max(min(count, points - 1), points // 5, 1)
    return slice(1 + index * stride // count, None, stride)


def _logarithmic(axes: Axes) -> None:
    """The default labels are mathematical text, which the style turns off."""
    axes.set_xscale("log")
    low, high = axes.get_xlim()
    locator = LogLocator(subs=(1,) if high > 100 * low else (1, 3), numticks=6)
    axes.xaxis.set(major_locator=locator, major_formatter="{x:,.10g}", minor_formatter=NullFormatter())


def _steps(axes: Axes, values: Mapping[str, np.ndarray], point: Point, bands: bool) -> list[Any]:
    rows = []
    for index, (name, series) in enumerate(point.items()):
        rates = np.sort(values[name])
        share, low, high = cdf_band(len(rates)) if bands else [np.arange(1, len(rates) + 1) / len(rates)] * 3
        stride = max(1, len(rates) // 5)
        marks = slice(1 + index * stride // len(point), None, stride)
        axes.step([rates[0], *rates], [0, *share], where="post", markevery=marks, **series.style)
        if bands:
            axes.fill_between(rates, low, high, step="post", color=series.style["color"], alpha=0.07, linewidth=0)
        rows += [[name, *row] for row in np.column_stack([rates, share, *([low, high] if bands else [])]).tolist()]
    axes.set(ylabel="CDF", ylim=(0, 1))
    return rows


def cdf(point: Point) -> Chart:
    figure, (axes,) = sheet()
    rows = _steps(axes, {name: series.rates for name, series in point.items()}, point, True)
    axes.set(xlabel=RATE_LABEL)
    legend_below(figure, axes)
    caption = "The cumulative distribution function (CDF) of the sum rate over the drops, with pointwise 95% bands."
    return Chart(figure, ("series", "sum_rate", "cdf", "low", "high"), rows, caption)


def user_cdf(point: Point) -> Chart:
    chart = user_cdfs([None], [point], "")
    return chart._replace(header=("series", "user_rate", "cdf"), rows=[[name, *rest] for name, _, *rest in chart.rows])


def user_cdfs(values: Sequence[Any], points: Sequence[Point], label: str) -> Chart:
    """Draw the users' rates, in one plot for each value of a setting."""
    (figure, panels) = sheet(len(points), sharex=True, sharey=True)
    rows = []
    for axes, value, point in zip(panels, values, points, strict=True):
        rates = {name: series.user_rates for name, series in point.items()}
        rows += [[name, str(value), *rest] for name, *rest in _steps(axes, rates, point, False)]
        axes.set(title=label and f"{label}: {value_name(value)}", xlabel=USER_LABEL)
        axes.label_outer()
    legend_below(figure, panels[0])
    caption = "The cumulative distribution function (CDF) of a user's rate, over all users and drops."
    return Chart(figure, ("series", "value", "user_rate", "cdf"), rows, caption)


def convergence(point: Point) -> Chart:
    """Draw the sum rate against the steps of the main search. The work that found its start lies left of 0."""
    figure, (axes,) = sheet()
    curves = {name: series.entry["curve"] for name, series in point.items() if series.entry.get("curve")}
    first = min((-curve.get("main_search", 0) for curve in curves.values()), default=0)
    last = max((curve["iteration"][-1] - curve.get("main_search", 0) for curve in curves.values()), default=1)
    rows = []
    for index, (name, series) in enumerate(point.items()):
        if name in curves:
            marks = _marks(index, len(point), len(curves[name]["iteration"]))
            rows += [[name, *row] for row in _draw_curve(axes, curves[name], series.style, marks)]
        else:
            level = dict(series.entry.get("uncertain", series.entry))  # which is what the curves show
            marks = slice(1 + 12 * index // len(point), None, 12)
            axes.plot(np.linspace(first, last, 50), [level["mean"]] * 50, **series.style, markevery=marks)
            rows.append([name, "", *limits(level), ""])
    label = "Steps of the solver"
    caption = "The mean sum rate as the solver runs, with 95% bands. Level lines are schemes without a curve."
    if first < 0:
        axes.axvspan(first, 0, color="#000000", alpha=0.05, linewidth=0, label="Search for a start")
        label = "Steps of the main search"
        caption += (
            " Left of 0 the APs search for a start. The rate is then that of the best design so far, and one unit of "
            "the axis stands for as many fading samples as a step takes."
        )
    if any(map(has_gap, curves.values())):
        label = "Steps, with the search for a start"
    if any(search.get("starts", 1) > 1 for name in curves for search in point[name].entry.get("searches", ())):
        label += ", of all starts"
    axes.set(xlabel=label, ylabel=RATE_LABEL)
    whole_ticks(axes, [last])
    legend_below(figure, axes)
    return Chart(figure, ("series", "iteration", "sum_rate", "low", "high", "step"), rows, caption)


def _draw_curve(axes: Axes, curve: Mapping[str, Any], style: Mapping[str, Any], marks: Any) -> list[list[Any]]:
    """Return each point's work so far, its rate with the interval, and its step of the main search."""
    work = curve["iteration"]
    steps = [each - curve.get("main_search", 0) for each in work]
    values = [limits({"mean": m, "interval": i}) for m, i in zip(curve["mean"], curve["interval"], strict=True)]
    rows = [[spent, *value, step] for spent, value, step in zip(work, values, steps, strict=True)]
    if has_gap(curve):  # Its first point stands alone.
        steps.insert(1, np.nan)
        values.insert(1, (np.nan, np.nan, np.nan))
        marks = [0, *range(len(steps))[marks]]
    band(axes, steps, values, **style, markevery=marks)
    return rows


def sweep(
    values: Sequence[Any], points: Sequence[Point], label: str, key: str = "sum_rate", gains: bool = False
) -> Chart:
    """Draw the rate against a setting or, with ``gains``, the paired gain.

    The rates' intervals show how much the drops differ, and would hide each other. So where there are gains, only they
    get bands.
    """
    is_numeric = all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)
    x = list(values) if is_numeric else list(range(len(values)))
    is_paired = all(REFERENCE in point and len(point) > 1 for point in points)
    no_gain = (0.0 if all(REFERENCE in point for point in points) else np.nan,) * 3
    figure, (axes,) = sheet()
    rows = []
    for name in dict.fromkeys(name for point in points for name in point):
        have = sorted((index for index, point in enumerate(points) if name in point), key=x.__getitem__)
        means = [limits(dict(points[index][name].entry)) for index in have]
        paired = [limits(gain) if (gain := paired_gain(points[index], name)) else no_gain for index in have]
        style = points[have[0]][name].style
        if is_paired and not gains:
            axes.plot([x[index] for index in have], [mean for mean, _, _ in means], **style)
        else:
            band(axes, [x[index] for index in have], paired if gains else means, **style)
        for index, mean, gain_limits in zip(have, means, paired, strict=True):
            rows.append([name, values[index] if is_numeric else str(values[index]), *mean, *gain_limits])
    axes.set(xlabel=label, ylabel=SWEEP_LABELS[key][gains])
    whole_ticks(axes, x)
    if not is_numeric:
        _name_ticks(axes, values)
    legend_below(figure, axes)
    header = ("series", "value", key, "low", "high", "gain_over_fpa", "gain_low", "gain_high")
    caption = f"The mean {key.replace('_', ' ')} at each value{'' if is_paired else ', with 95% bands'}."
    if gains:
        caption = "The gain over fixed antennas on the same drops, with 95% bands."
    return Chart(figure, header, rows, caption)


def _name_ticks(axes: Axes, values: Sequence[Any]) -> None:
    words = shortened([*map(value_name, values)], 24)
    slanted: Any = {"rotation": 30, "ha": "right"} if max(map(len, words)) * len(words) > 40 else {}
    axes.set_xticks(range(len(values)), words, **slanted)


def objective(values: Sequence[Any], points: Sequence[Point], label: str, gains: bool = False) -> Chart:
    """Draw `sweep` with the objective in the place of the sum rate."""
    swapped = [
        {name: s._replace(entry={**s.entry["utility"], "sum_rate": s.entry["value"]}) for name, s in point.items()}
        for point in points
    ]
    return sweep(values, swapped, label, "objective", gains)


def fronthaul(values: Sequence[Any], points: Sequence[Point], label: str) -> Chart:
    """Draw the rate against the whole load, and against the part of it that is channel information."""
    (figure, panels) = sheet(2, sharey=True)
    rows = []
    markers = dict(zip(map(str, values), "osD^vP*X" * len(values), strict=False))
    # Hollow markers of different sizes cannot hide each other.
    sizes = {name: (1 + 0.4 * index) * matplotlib.rcParams["lines.markersize"] for index, name in enumerate(points[0])}
    for value, point in zip(map(str, values), points, strict=True):
        for name, series in point.items():
            mean, low, high = limits(dict(series.entry))
            load = series.entry["fronthaul"]
            style = {"color": series.style["color"], "markersize": sizes.get(name)}
            for axes, kind in zip(panels, ("total", "csi"), strict=True):
                axes.errorbar(
                    load[kind], mean, high - mean, elinewidth=0.6, marker=markers[value], fillstyle="none", **style
                )
            rows.append([name, value, load["total"], load["csi"], mean, low, high])
    for name, series in points[0].items():
        panels[0].plot(
            [],
            [],
            "h",
            color=series.style["color"],
            fillstyle="none",
            markersize=sizes[name],
            label=series.style["label"],
        )
    for value, marker in markers.items():
        panels[0].plot([], [], marker, color="black", fillstyle="none", label=value_name(value))
    for axes, part in zip(panels, ("Fronthaul load", "CSI alone"), strict=True):
        axes.set(xlabel=f"{part} (complex numbers a block)", ylabel=RATE_LABEL)
        axes.locator_params("x", nbins=5, integer=True)
    legend_below(figure, panels[0])
    caption = "The mean sum rate, with 95% bars, against all that crosses the fronthaul and against its channel part."
    header = ("series", "value", "fronthaul_total", "fronthaul_csi", "sum_rate", "low", "high")
    return Chart(figure, header, rows, caption)


def cost(values: Sequence[Any], points: Sequence[Point], label: str) -> Chart:
    """Draw the gain, or without ``fpa`` the rate, against the fading samples and against the time of a drop."""
    (figure, panels) = sheet(2, sharey=True)
    rows = []
    paired = all(REFERENCE in point for point in points)
    for name in dict.fromkeys(name for point in points for name in point):
        own = []
        for value, point in ((value, point) for value, point in zip(values, points, strict=True) if name in point):
            entry = point[name].entry
            spent = entry.get("design_samples", np.nan), entry["seconds"] / len(entry["sum_rate"])
            plain = (0.0,) * 3 if paired else limits(dict(entry))
            own.append([name, str(value), *spent, *(limits(gain) if (gain := paired_gain(point, name)) else plain)])
        style = next(point[name].style for point in points if name in point)
        table = np.array([r[2:] for r in own])
        for axes, spending in zip(panels, table.T, strict=False):
            band(axes, np.sort(spending).tolist(), table[spending.argsort(), 2:].tolist(), **style)
        rows += own
    for axes, spending in zip(panels, ("Fading samples for a design", "Seconds a drop"), strict=True):
        axes.set(xlabel=spending, ylabel=GAIN_LABEL if paired else RATE_LABEL)
        _logarithmic(axes)
    legend_below(figure, panels[1])
    header = ("series", "value", "samples", "seconds", "gain_over_fpa" if paired else "sum_rate", "low", "high")
    caption = "What each scheme achieves for its cost, with 95% bands. The time includes the evaluation."
    return Chart(figure, header, rows, caption)


def kept(values: Sequence[Any], points: Sequence[Point], label: str) -> Chart:
    """Draw the share of the gain of ``6dma_known`` that each scheme keeps, with a first-order interval."""
    (figure, (axes,)) = sheet()
    rows = []
    for name in (name for name in points[0] if name not in (REFERENCE, KNOWN)):
        shares = []
        for point in points:
            gain, full = (drop_gains(point, each) for each in (name, KNOWN))
            shares.append(limits(share_estimate(gain, full)))
        band(axes, values, shares, **points[0][name].style)
        rows += [[name, value, *share] for value, share in zip(values, shares, strict=True)]
    _logarithmic(axes)
    axes.set(xlabel=label, ylabel="Gain kept (%)", xticks=values)
    legend_below(figure, axes)
    caption = "The gain over fixed antennas when both use pilots, as a share of that when both know the statistics."
    return Chart(figure, ("series", "value", "percent_kept", "low", "high"), rows, caption)


def motorised(aps: Sequence[str], gains: np.ndarray) -> Chart:
    """Draw the gains ``[APs, drops]`` as one AP after another gets motors."""
    (figure, (axes,)) = sheet()
    values = [(0.0, 0.0, 0.0), *(limits(estimate(gain)) for gain in gains)]
    band(axes, range(len(values)), values, **series_style("6dma"))
    axes.set(xlabel="APs with motors", ylabel="Gain over no motors (bit/s/Hz)")
    axes.locator_params("x", integer=True)
    if len(aps) <= MOST_LABELS:
        axes.secondary_xaxis("top").set_xticks(range(1, len(values)), shortened(list(aps), 12), rotation=90)
    rows = [[count, ap, *value] for count, (ap, value) in enumerate(zip(["", *aps], values, strict=True))]
    return Chart(figure, ("motorised", "added_ap", "gain", "low", "high"), rows)


PLOTS: dict[str, Callable[..., Chart]] = {
    "rate": sweep,
    "fronthaul": fronthaul,
    "users": user_cdfs,
    "cost": cost,
    "objective": objective,
    "kept": kept,
}
