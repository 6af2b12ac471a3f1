"""Members and import paths of earlier releases that the package no longer uses."""

from dataclasses import make_dataclass
from importlib import import_module

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torch6dma
from torch6dma import Ring, System, evaluate, moved
from torch6dma.channel import Fading, Stream
from torch6dma.experiment.board import Board
from torch6dma.receivers import Local, MaximumRatio
from torch6dma.schemes import SCHEMES, SchemeInput

CSI = Ring("uniform", 2, 3).csi(2)


def test_what_an_ensemble_and_a_receiver_say_of_kernels(backend):
    system, fading = System(backend=backend), Fading.of(CSI.drops, 0, Stream.FIT, 8, start=4)
    ensemble = system.ensemble(CSI, system.home(CSI))
    assert ensemble.fused == Local().uses_kernel(ensemble) == (backend == "fused")
    assert MaximumRatio().uses_kernel(ensemble) == (backend == "fused")
    assert not type("Mine", (Local,), {})().uses_kernel(ensemble)
    samples = ensemble.kernel_samples(fading)
    assert (samples.keys is fading.keys, samples.start, samples.size) == (True, 4, 8)


def test_kernel_weights_is_another_name_of_matrices(backend):
    class Equal(Local):
        def kernel_weights(self, weights):
            return torch.eye(3).expand_as(weights).to(weights)

    design = System().fit(CSI, System().home(CSI))
    assert Local().kernel_weights(design.weights) is design.weights
    assert MaximumRatio().kernel_weights(None) is None
    expected = evaluate(CSI, design.with_values({"weights": Equal().matrices(design.weights)})).rates
    torch.testing.assert_close(evaluate(CSI, design, System(receiver=Equal(), backend=backend)).rates, expected)


def test_names_that_moved_are_the_same_objects():
    from torch6dma.design import Brief, System
    from torch6dma.design.schemes import SCHEMES
    from torch6dma.design.search import Search
    from torch6dma.design.solve import samples_used

    from torch6dma.comparison import Results, compare

    assert (Results, compare, System) == (torch6dma.Results, torch6dma.compare, torch6dma.System)
    assert (Brief, SCHEMES) == (torch6dma.schemes.SchemeInput, torch6dma.schemes.SCHEMES)
    assert (Search, samples_used) == (torch6dma.solver.search.Search, torch6dma.solver.optimization.samples_used)
    with pytest.raises(ImportError):
        from torch6dma.comparison import nothing  # noqa: F401


def test_a_board_takes_pictures_as_arrays(tmp_path):
    with Board(tmp_path) as board:
        board.pictures({"map": np.zeros((4, 6, 3))}, 2)
    (image,) = EventAccumulator(str(tmp_path)).Reload().Images("pictures/map")
    assert (image.height, image.width, image.step) == (4, 6, 2)


@pytest.mark.parametrize("form", ["field", "constant", "property"])
def test_a_value_with_the_name_of_a_later_hook_stays_a_value(form):
    def with_values(base, *names):
        if form == "field":
            return make_dataclass("Mine", [(name, float, 0.5) for name in names], bases=(base,), frozen=True)
        return type("Mine", (base,), dict.fromkeys(names, 0.5 if form == "constant" else property(lambda self: 0.5)))

    def rates(channel, system, objective):
        options = {"drops": 1, "schemes": ["6dma"], "solver": torch6dma.Solver(iterations=5)}
        results = torch6dma.compare(Ring("uniform", 2, 3), system(channel=channel()), objective=objective(), **options)
        return results["6dma"].sum_rate.tolist()

    named = rates(
        with_values(torch6dma.Channel, "mix", "variables"),
        with_values(System, "sample_rates", "variables"),
        with_values(torch6dma.Objective, "constraints", "variables"),
    )
    assert named == rates(*(with_values(base, "other") for base in (torch6dma.Channel, System, torch6dma.Objective)))


def test_every_line_of_the_tables_of_moved_names_leads_somewhere():
    for old, new in moved.MODULES.items():
        assert import_module(f"torch6dma.{old}") is import_module(f"torch6dma.{new}")
    for path, names in moved.NAMES.items():
        for old, new in names.items():
            home, _, name = new.rpartition(".")
            assert getattr(import_module(f"torch6dma.{path}"), old) is getattr(import_module(f"torch6dma.{home}"), name)


def test_a_script_of_an_earlier_release_draws_its_chart(tmp_path):
    from torch6dma.report.documents import DPI, as_png, save_chart
    from torch6dma.report.series import Chart
    from torch6dma.report.style import SIZES, Size, is_narrow, legend_below, paper_style, sheet

    with paper_style():
        figure, (axes,) = sheet()
        axes.plot([0, 1], label="line")
        legend_below(figure, axes)
        assert is_narrow()
        assert save_chart(Chart(figure, ["x"], [[1]]), tmp_path / "chart") == as_png(Chart(figure, [], []))
    assert (DPI, type(SIZES["column"])) == (300, Size)


def test_a_schemes_function_takes_its_input_as_brief():
    from torch6dma.schemes.baselines.alternating import alternate

    inputs = SchemeInput(CSI, System(), torch6dma.Solver(iterations=6, scouts=0), torch6dma.Objective(), 0, None)
    for function in (SCHEMES["pointing"].pose, SCHEMES["swarm"].pose, alternate):
        assert torch.equal(function(brief=inputs).orientations, function(inputs=inputs).orientations)
    for function in filter(None, [each.pose or each.reference for each in SCHEMES.values()]):
        with pytest.raises(AttributeError, match="'NoneType' object has no attribute"):  # It got as far as using it.
            function(brief=None)
