"""Curves show what was measured, all along their axis."""

import numpy as np
import pytest
import torch

from torch6dma import Panel, Radio, Ring, Solver, Sounding, System, Uncertainty, compare, evaluate, optimize
from torch6dma.report import charts
from torch6dma.report.series import Series

RING = Ring("uniform", 2, 3, 2)
CASES = {
    "default": {},
    "few steps": {"solver": Solver(iterations=30)},
    "one scout": {"solver": Solver(iterations=60, samples=2, scouts=1)},
    "starts": {"solver": Solver(iterations=60, scouts=24, starts=3)},
    "paper": {"solver": "paper"},
    "two searches in two regions": {
        "system": System(Panel(1, 2, region="shared"), "centralized"),
        "solver": Solver(60),
    },
    "motors with steps": {"system": System(Panel(rotation_step_deg=20)), "solver": Solver(60)},
    "sounding": {"sounding": Sounding(8), "radio": Radio(60), "solver": Solver(60)},
}


@pytest.mark.parametrize("case", CASES)
def test_a_curve_has_no_gap_and_meets_fixed_antennas_and_the_table(case):
    results = compare(RING, drops=1, schemes=["6dma", "fpa"], samples=256, **CASES[case])
    curve = results["6dma"]["curve"]
    assert 0 < min(np.diff(curve["iteration"])) <= max(np.diff(curve["iteration"])) <= curve["iteration"][-1] / 10
    assert [curve["mean"][0], curve["mean"][-1]] == pytest.approx([results["fpa"].mean, results["6dma"].mean])
    axes = results.figures()["convergence"].axes[0]
    steps = 100 if case == "paper" else CASES[case].get("solver", Solver()).iterations
    drawn = axes.lines[0].get_xdata()
    assert drawn[0] == -curve["main_search"]
    assert drawn[-1] == steps or (case == "starts" and "of all starts" in axes.get_xlabel())
    assert [patch.get_label() for patch in axes.patches] == ([] if case == "paper" else ["Search for a start"])
    assert curve["main_search"] in curve["iteration"]


def test_the_points_between_are_near_a_full_evaluation():
    csi, solver, designs = RING.csi(1, Radio(60)), Solver(iterations=100), {}
    curve = compare(csi, solver=solver, schemes=["6dma"])["6dma"]["curve"]
    optimize(
        csi, solver=solver, observer=lambda step, run: designs.update({step + run.aside: run.design().map(torch.clone)})
    )
    points = {step: rate for step, rate in zip(curve["iteration"], curve["mean"], strict=True) if step in designs}
    assert len(points) > 10
    assert list(points.values()) == pytest.approx(
        [evaluate(csi, designs[step]).sum_rate.item() for step in points], rel=0.01
    )
    scouting = [
        rate for step, rate in zip(curve["iteration"], curve["mean"], strict=True) if 0 < step < curve["main_search"]
    ]
    assert curve["mean"][0] < scouting[0] < scouting[-1]


def test_level_lines_show_what_the_curves_show():
    results = compare(
        RING, System(robust=Uncertainty(angle_deg=5)), Solver(4), drops=1, schemes=["fpa", "6dma"], samples=32
    )
    level, curve = results.figures()["convergence"].axes[0].lines
    assert level.get_ydata()[0] == pytest.approx(curve.get_ydata()[0])


def test_counts_get_whole_ticks_and_no_marker_is_filled():
    results = compare(RING, solver=Solver(2), drops=1, schemes=["fpa", "position", "6dma"], samples=8)
    point = {name: Series(name, None, results[name].entry) for name in results}
    for axes in (
        results.figures()["convergence"].axes[0],
        charts.sweep([1, 2], [point, point], "Users").figure.axes[0],
    ):
        assert all(tick == round(tick) for tick in axes.get_xticks())
        assert {line.get_markerfacecolor() for line in axes.lines} == {"none"}
