import json

import numpy as np
import pytest
import torch

from torch6dma import (
    Channel,
    InputError,
    Objective,
    Panel,
    Pilots,
    Radio,
    Ring,
    Solver,
    StatisticalCSI,
    System,
    compare,
)
from torch6dma.channel import Fading, Stream

RING, QUICK = Ring("uniform", 2, 3, 3), {"solver": Solver(iterations=30, scouts=12), "drops": 2, "samples": 8}


def test_one_antenna_adds_two_paths_in_phase():
    csi = StatisticalCSI(torch.tensor([[0.6, 0.8, 0], [-0.48, 0.6, 0.64]]).view(1, 1, 1, 2, 3), torch.ones(1, 1, 1, 2))
    system = System(Panel(1, 1, region_wavelengths=2, pattern="isotropic"))
    found = compare(csi, system, Solver(iterations=60, scouts=12), schemes=["instantaneous"], samples=512)[
        "instantaneous"
    ]
    drawn = Fading.of(csi.drops, 0, Stream.EVALUATION, 512).draw(torch.arange(2)[None])
    assert found.mean == pytest.approx(drawn.abs().sum(-1).square().log1p().mean().item() / np.log(2), rel=1e-4)
    rates = np.log2(1 + np.random.default_rng(0).rayleigh(0.5**0.5, (10**6, 2)).sum(1) ** 2)
    low, high = found["reference"]["interval"]
    assert low < rates.mean() < high
    assert high - low == pytest.approx(2 * 1.96 * rates.std() / 512**0.5, rel=0.1)


@pytest.mark.parametrize("receiver", ["local", "serial", "centralized"])
def test_without_motors_it_is_centralized_mmse_on_the_same_samples(receiver):
    system = System(Panel(fixed=True), receiver, channel=Channel("rician"))
    results = compare(RING, system, **QUICK, schemes=["centralized_fpa", "instantaneous"])
    np.testing.assert_allclose(results["instantaneous"].user_rates, results["centralized_fpa"].user_rates, rtol=1e-4)


@pytest.mark.parametrize("parts", [{"receiver": "lsfd"}, {"receiver": "mr", "power_range_db": 10}])
def test_it_beats_the_slow_design_whatever_the_batches(parts):
    system = System(Panel(1, 2, coupling=True), **parts)
    whole = compare(RING, system, **QUICK, schemes=["6dma", "instantaneous"])
    assert (whole["instantaneous"].sum_rate > whole["6dma"].sum_rate).all()
    small = compare(RING, system, **QUICK, schemes=["instantaneous"], memory_gb=5e-4)
    assert small["instantaneous"].sum_rate == pytest.approx(whole["instantaneous"].sum_rate, rel=1e-2)


@pytest.mark.parametrize(
    ("system", "objective", "name"),
    [
        (System(pilots=Pilots(2)), None, "pilots.count"),
        (System(link="downlink"), None, "link=downlink"),
        (System(), Objective(min_rate=1), "objective.min_rate"),
    ],
)
def test_what_has_no_meaning_for_one_sample_is_refused(system, objective, name):
    with pytest.raises(InputError, match=f"instantaneous: .* does not support {name}"):
        compare(RING, system, objective=objective, schemes=["instantaneous"])


def test_the_command_labels_it_and_writes_no_design(command, tmp_path):
    tiny = "scenario.num_aps=2", "scenario.num_users=2", "drops=2", "solver.iterations=3"
    done = command("run", *tiny, "schemes=[instantaneous]", "evaluation.instantaneous_samples=3", "hydra.run.dir=out")
    assert "instantaneous is a reference, and has no design to apply. Over its 3 fading samples" in done.out
    assert json.loads((tmp_path / "out/results.json").read_text())["schemes"]["instantaneous"]["reference"]["interval"]
    assert not [*tmp_path.glob("out/designs/*"), *tmp_path.glob("out/figures/moves*")]


def test_it_says_how_much_of_its_gain_is_from_movement():
    def run(panel):
        return compare(RING, System(panel, "lsfd"), **QUICK, schemes=["fpa", "instantaneous"], radio=Radio(60))

    still, moving = run(Panel(1, 2, fixed=True)), run(Panel(1, 2))
    assert still["instantaneous"]["gain_over_fpa"]["mean"] > 0.2
    assert "movement adds +0.00 ± 0.00" in str(still)
    assert "No panel can move or turn" in str(still)
    added = moving["instantaneous"].mean - still["instantaneous"].mean
    assert moving["instantaneous"]["gain_from_movement"]["mean"] == pytest.approx(added, rel=0.02)
