import itertools
import math
import sys
import traceback
from dataclasses import replace
from fractions import Fraction

import pytest
import torch

from torch6dma import (
    Book,
    Design,
    InputError,
    Panel,
    Radio,
    Ring,
    Solver,
    Sounding,
    System,
    compare,
    etoile,
    evaluate,
    load_design,
    optimize,
)
from torch6dma.channel import Fading
from torch6dma.schemes.baselines import fixed
from torch6dma.schemes.baselines.alternating import AlternatingSearch
from torch6dma.solver.search import Search

SEARCHES = ["selection", "random", "swarm", "alternating"]
RING, SHORT = Ring("dense", 4, 6), Solver(iterations=40, scouts=48)


def test_each_search_beats_fixed_antennas_on_any_chunking(backend):
    settings = {"drops": 3, "schemes": ["fpa", *SEARCHES], "samples": 256}
    whole = compare(RING, System(backend=backend), SHORT, dtype="complex128", **settings)
    parts = compare(RING, System(backend=backend), SHORT, dtype="complex128", chunk_drops=2, **settings)
    for name in SEARCHES:
        assert (whole[name].sum_rate > whole["fpa"].sum_rate).all()
        assert parts[name].sum_rate == pytest.approx(whole[name].sum_rate, rel=1e-6)


@pytest.fixture
def drawn(monkeypatch):
    """The fading samples of one drop that pass through the formulas. A pass of one AP counts as its share.

    The serial receiver's fit needs no pass of the first AP, and the downlink's bound draws a long pass twice.
    """
    counts, draw = [], Fading.draw
    factors = {"chain_moments": Fraction(RING.num_aps, RING.num_aps - 1), "statistic": Fraction(1, 2)}

    def counted(fading, numbers, *rest):
        values = draw(fading, numbers, *rest)
        callers = [frame.f_code.co_name for frame, _ in itertools.islice(traceback.walk_stack(sys._getframe()), 7)]
        factor = math.prod(factors.get(name, 1) for name in callers)
        counts.append(factor * Fraction(values.shape[:3].numel(), RING.num_aps) if values.ndim == 5 else 0)
        return values

    monkeypatch.setattr(Fading, "draw", counted)
    return counts


@pytest.mark.filterwarnings("ignore:solver has no effect")
@pytest.mark.parametrize("name", ["fpa", "fpa_tuned", "6dma", "policy", "best_fixed", *SEARCHES])
def test_the_reported_samples_are_those_that_were_drawn(name, drawn):
    results = compare(
        RING, System(backend="torch"), Solver(iterations=8), drops=1, schemes=[name], samples=7, curve_points=0
    )
    assert results[name]["design_samples"] == sum(drawn) - 7


@pytest.mark.parametrize(
    "parts",
    [{"receiver": name} for name in ("local", "centralized", "mr", "serial")]
    + [{"link": "downlink"}, {"power_range_db": 10}, {"panel": Panel(1, 2, region="shared")}],
    ids=str,
)
def test_every_search_has_the_budget_of_6dma(parts, drawn):
    spent = {}
    for name in ("6dma", "alternating", "swarm", "selection"):
        drawn.clear()
        system = System(**{"panel": Panel(1, 2), **parts}, backend="torch")
        results = compare(RING, system, SHORT, drops=1, schemes=[name], samples=1, curve_points=0)
        spent[name] = results[name]["design_samples"]
        assert sum(drawn) - 1 == spent[name]
    assert spent["alternating"] == spent["6dma"]
    assert all(0.97 * spent["6dma"] < count <= spent["6dma"] for count in spent.values())


def gains(system, schemes, **more):
    results = compare(etoile(), system, drops=2, schemes=["fpa", *schemes], samples=512, curve_points=0, **more)
    return [results[name]["gain_over_fpa"]["mean"] for name in schemes]


def test_alternating_differs_from_6dma_in_its_steps_alone():
    results = compare(etoile(), drops=2, schemes=["fpa", "6dma", "alternating"], samples=512, curve_points=0)
    ours, theirs = (results[name].sum_rate - results["fpa"].sum_rate for name in ("6dma", "alternating"))
    assert theirs == pytest.approx(ours, rel=0.06)
    starts = []
    for search in (Search, AlternatingSearch):
        runs = []
        optimize(RING.csi(1), solver=SHORT, search=search, observer=lambda _, run, runs=runs: runs.append(run))
        starts.append(runs[-1].fixed.named())
    torch.testing.assert_close(*starts, rtol=0, atol=0)
    assert starts[0]["orientations"].any()  # The scouts have turned the panels.
    poses = []
    optimize(
        RING.csi(1),
        solver=Solver(iterations=12),
        search=AlternatingSearch,
        observer=lambda _, run: poses.append(run.design().map(torch.clone)),
    )
    changes = [
        (not a.orientations.equal(b.orientations), not a.positions.equal(b.positions))
        for a, b in itertools.pairwise(poses)
    ]
    assert changes == ([(True, False)] * 2 + [(False, True)] * 2) * 3


@pytest.mark.parametrize("parts", [{"receiver": "centralized"}, {"receiver": "mr"}, {"link": "downlink"}], ids=str)
def test_a_swarm_is_ranked_by_the_systems_own_rates(parts):
    ours, swarm = gains(System(**parts), ["6dma", "swarm"])
    assert swarm > 0.5 * ours


def test_searches_and_fixed_antennas_get_tuned_weights():
    results = compare(etoile(), drops=2, schemes=["fpa", "fpa_tuned", "swarm"], curve_points=0)
    assert results.designs["fpa_tuned"].positions.equal(results.designs["fpa"].positions)
    assert results["fpa_tuned"]["gain_over_fpa"]["mean"] > 0.4
    closed_form = evaluate(etoile(), replace(results.designs["swarm"], weights=None)).sum_rate.mean()
    assert results["swarm"].mean > closed_form + 0.6
    assert "tunes the combining weights of fpa_tuned and swarm; those of fpa are the closed form" in str(results)


def test_the_gain_from_known_statistics_does_not_depend_on_the_pilots():
    def gain(scheme, **more):
        results = compare(
            Ring("dense", 2, 3, 2), solver=SHORT, drops=2, schemes=["fpa", scheme], radio=Radio(60), **more
        )
        return results[scheme]["gain_over_fpa"]["mean"], results["fpa"].mean

    (known, poor_fpa), (plain, fpa) = gain("6dma_known", sounding=Sounding(8, pilot_gain=0.02)), gain("6dma")
    assert known == pytest.approx(plain)
    assert poor_fpa < fpa


def test_compact_is_the_half_wavelength_array_and_its_file_says_so(tmp_path):
    results = compare(RING, drops=2, schemes=["fpa", "compact"])
    expected = evaluate(RING.csi(2), None, System(Panel(spacing_wavelengths=0.5, region_wavelengths=0))).sum_rate
    assert results["compact"].sum_rate == pytest.approx(expected.numpy())
    results.save(tmp_path)
    assert evaluate(RING, load_design(tmp_path / "designs/compact.npz")).sum_rate.tolist() == pytest.approx(expected)
    assert (tmp_path / "designs/compact.csv").read_text().splitlines()[1].endswith("0.0,0.0")


@pytest.mark.filterwarnings("ignore:The design's pose lies outside")
def test_selection_finds_what_trying_every_subset_finds():
    ring, panel = Ring("dense", 1, 3), Panel(1, 2, 2.0)
    results = compare(ring, System(panel), drops=3, schemes=["selection"], radio=Radio(60))
    grid = [[x, 0.0, z] for x in (-1.5, -0.5, 0.5, 1.5) for z in (-0.5, 0.5)]
    assert all(place in grid for place in results.designs["selection"].positions.reshape(-1, 3).tolist())
    csi = ring.csi(3, Radio(60))
    designs = (
        Design(torch.tensor(pair).expand(3, 1, 2, 3), torch.zeros(3, 1, 3)) for pair in itertools.combinations(grid, 2)
    )
    rates = torch.stack([evaluate(csi, design, System(panel)).sum_rate for design in designs])
    best, mean = rates.amax(0).mean(), rates.mean()
    assert results["selection"].mean > mean + 0.85 * (best - mean)


def test_the_fixed_pose_never_sees_the_drop_that_it_is_scored_on(monkeypatch):
    seen = []
    fit = fixed.shared_for_a_scheme

    def spy(batches, *arguments, **options):
        seen.append(torch.cat([batch.drops for batch in batches]).tolist())
        return fit(batches, *arguments, **options)

    monkeypatch.setattr(fixed, "shared_for_a_scheme", spy)
    compare(etoile(), solver=Solver(iterations=2), drops=2, schemes=["best_fixed"], samples=8)
    assert seen == [[1, 2, 3, 4, 5], [0, 2, 3, 4, 5]]
    results = compare(RING, solver=SHORT, drops=8, schemes=["fpa", "best_fixed"], samples=256)
    assert min(seen[2]) > 1e9
    poses = results.designs["best_fixed"].positions
    assert (poses == poses[0]).all()
    assert results["best_fixed"]["gain_over_fpa"]["interval"][0] > 0


@pytest.mark.parametrize(("scenario", "message"), [(RING.csi(1), "only one"), (Book(4, 4), "anew")])
def test_best_fixed_needs_other_drops_of_the_same_aps(scenario, message):
    with pytest.raises(InputError, match=f"best_fixed: .*{message}"):
        compare(scenario, schemes=["best_fixed"])


@pytest.mark.figures
def test_the_study(command, tmp_path):
    sizes = "scenario=dense", "scenario.num_aps=2", "scenario.num_users=3", "drops=2", "evaluation.samples=32"
    done = command(
        "study",
        "study=baselines",
        *sizes,
        "study.sweeps.budget.values=[5,20]",
        "solver.iterations=5",
        "hydra.run.dir=o",
    )
    assert done.code == 0, done.err
    assert "Kennedy" in (tmp_path / "o/report.html").read_text()
    rows = [line.split(",") for line in (tmp_path / "o/figures/budget_dense.csv").read_text().splitlines()]
    spent = {row[0]: float(row[2]) for row in rows if row[1] == "20"}
    assert [spent[name] for name in SEARCHES] == pytest.approx([spent["6dma"]] * 4, rel=0.02)
