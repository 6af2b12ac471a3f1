"""A value that is passed is taken as it is meant: a start, a step count, a site's panels."""

import json
import math
import warnings
from dataclasses import replace

import pytest
import torch

from torch6dma import (
    Comparison,
    Design,
    InputError,
    Panel,
    Pilots,
    Radio,
    Ring,
    Solver,
    StatisticalCSI,
    System,
    Tracking,
    Uncertainty,
    compare,
    etoile,
    load_policy,
    optimize,
)
from torch6dma.channel.csi import Overflow
from torch6dma.comparison.workload import Workload
from torch6dma.policy import Policy, Unrolled, save_policy
from torch6dma.schemes import scheme_input
from torch6dma.schemes.baselines import fixed
from torch6dma.solver import point_at_power, round_to_motors
from torch6dma.system import with_motor_errors

RING = Ring("uniform", 2, 3, 2)
CSI = RING.csi(2, Radio(60))


@pytest.mark.parametrize("free", [{}, {"move": False, "turn": False}, {"within": (0.1, 0.1)}])
@pytest.mark.parametrize("iterations", [0, 3])
def test_a_start_outside_the_bounds_never_comes_back(free, iterations):
    wide = optimize(CSI, System(power_range_db=30), Solver(iterations=40))
    wide = replace(wide, power_db=wide.power_db + 5)
    system = System(Panel(region_wavelengths=0.1, rotation_deg=1), power_range_db=3)
    with pytest.warns(UserWarning, match="outside the bounds") as caught:
        design = optimize(CSI, system, Solver(iterations=iterations), start=wide, **free)
    assert len(caught) == 3
    assert design.orientations.abs().max() <= math.radians(1)
    assert (design.positions - system.panel.home()).abs().max() <= 0.05
    assert -3 <= design.power_db.min() <= design.power_db.max() <= 0
    with pytest.warns(UserWarning, match="power_db is left out"):
        assert optimize(CSI, System(), Solver(iterations=iterations), start=wide, **free).power_db is None


def test_helpers_keep_to_each_aps_own_panel():
    panel = Panel(position_step_wavelengths=0.1, rotation_step_deg=1, per_ap={"AP1": {"fixed": True, "rows": 1}})
    home = (system := System(panel)).home(CSI)
    moved = Design(home.positions + 0.2, home.orientations + 0.2)
    poses = [with_motor_errors(CSI, moved, system, 0.1, 0.1), round_to_motors(CSI, moved, system)]
    poses += [replace(home, orientations=point_at_power(CSI, panel)), Design(*Policy()(CSI, panel))]
    poses += [Design(*load_policy().pose(CSI, system))]
    for pose in poses:
        assert torch.equal(pose.positions[:, 0], home.positions[:, 0])
        assert not pose.orientations[:, 0].any()
        assert pose.orientations[:, 1].any()


def test_a_changed_csi_keeps_its_labels_and_its_sites_panels():
    site = etoile()
    site.aps = replace(site.aps, panels={site.aps.labels[0]: {"rows": 1}})
    csi = site.csi(2)
    louder = replace(csi, power=2 * csi.power)
    assert (louder.origin.aps, louder.origin.users, louder.origin.settings) == (site.aps.labels, site.users, {})
    fewer = replace(csi, power=csi.power[:, :, :4], directions=csi.directions[:, :, :4])
    for each in (louder, fewer):
        assert System().at(each).panel.present.sum(1).tolist() == [3] + [6] * 9
    with pytest.raises(InputError, match="gives panels to some of 10"):
        replace(csi, power=csi.power[:, :4], directions=csi.directions[:, :4])


def test_pilots_count_the_weak_paths_of_long_links():
    power = torch.tensor([1.0, 1.5, 1.0]).view(1, 1, 3, 1)
    csi = StatisticalCSI(torch.tensor([0.0, 1.0, 0.0]).expand(1, 1, 3, 1, 3), power)
    assert Pilots(2).assign(csi).tolist() == [[0, 1, 0]]
    extra = Overflow(torch.tensor([[0, 0, 0]]), torch.tensor([0]), csi.directions[0, :, :, 0], torch.full((1, 3), 0.3))
    assert Pilots(2).assign(replace(csi, overflow=extra)).tolist() == [[0, 1, 1]]


def test_a_number_that_equals_a_default_is_taken_as_given():
    robust = System(robust=Uncertainty(1))
    assert [Comparison(RING, robust, each).solver.iterations for each in (Solver(), Solver(300))] == [2400, 300]
    assert replace(Solver(), samples=8).under(robust.robust).iterations == 2400

    def samples(**given):
        return Workload.of(Comparison(RING, System(**given))).system.max_samples

    assert (samples(), samples(max_samples=256)) == (512, 256)


@pytest.mark.filterwarnings("ignore:solver.scouts has no effect")
def test_the_command_tells_300_steps_from_auto(command, tmp_path):
    line = "scenario.num_aps=1", "scenario.num_users=1", "drops=1", "schemes=[6dma]", "robust.walk_m=1"
    line += ("solver.scouts=0",)
    for name, typed, steps in (("a", ["solver.iterations=300"], 300), ("b", ["solver.robust_iterations=7"], 7)):
        assert command("run", *line, *typed, f"hydra.run.dir={name}").code == 0
        results = json.loads((tmp_path / name / "results.json").read_text())
        assert (
            results["schemes"]["6dma"]["curve"]["iteration"][-1] == results["settings"]["solver"]["iterations"] == steps
        )
    assert "solver.robust_iterations was 300" in command("run", *line, "hydra.run.dir=a").err


def test_settings_give_the_same_comparison_again():
    system = System(link="both", downlink_share=0.3)
    assert Comparison.from_settings(Comparison(RING, system).settings()).system.downlink_share == 0.3
    walking = Comparison(RING, schemes=["one_off_robust"], tracking=Tracking(1.0))
    assert Comparison.from_settings(walking.settings()).solver.under(Uncertainty(1)).iterations == 2400


def test_no_warning_is_about_a_solver_that_was_never_passed():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        compare(RING, System(robust=Uncertainty(walk_m=1)), schemes=["fpa"], drops=1, samples=16)
    with pytest.warns(UserWarning, match="solver has no effect"):
        compare(RING, System(robust=Uncertainty(walk_m=1)), "paper", schemes=["fpa"], drops=1, samples=16)


@pytest.mark.parametrize(
    ("scenario", "scheme", "module", "function", "calls"),
    [
        (RING, "best_fixed", fixed, "shared_for_a_scheme", 1),
        (etoile(), "tracked", scheme_input, "searched", 3),
        (etoile(), "one_off", scheme_input, "searched", 1),
    ],
)
def test_what_serves_several_chunks_is_computed_once(monkeypatch, scenario, scheme, module, function, calls):
    def rates(chunk_drops):
        settings = {"tracking": Tracking(iterations=2)} if scheme == "tracked" else {}
        results = compare(
            scenario, None, Solver(2), schemes=scheme, drops=4, samples=16, chunk_drops=chunk_drops, **settings
        )
        return results[scheme].sum_rate

    whole, made, real = rates(4), [], getattr(module, function)
    monkeypatch.setattr(module, function, lambda *given, **named: made.append(1) or real(*given, **named))
    assert rates(1) == pytest.approx(whole, rel=1e-5)
    assert len(made) == calls


def test_a_default_unrolled_policy_loads_again(tmp_path):
    save_policy(tmp_path / "p", policy := Unrolled())
    assert torch.equal(load_policy(tmp_path / "p").design(CSI).positions, policy.design(CSI).positions)


def test_the_bare_command_trains_what_is_shipped():
    from tests.compat.record import settings

    bare, shipped = settings("train_policy"), load_policy().architecture
    assert {name: bare[f"policy.{name}"] for name in vars(shipped)} == vars(shipped)
