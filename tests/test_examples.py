import re
from functools import partial
from pathlib import Path

import pytest
import torch

import torch6dma
from examples import blockage, element_rotation, energy_efficiency, neyman_pearson, signed_regression
from torch6dma import Design, Panel, Ring, StatisticalCSI, System


def test_signed_regression_matches_scipy(capsys):
    signed_regression.main()
    assert float(capsys.readouterr().out.split()[-1]) < 0.02


def test_neyman_pearson_matches_scipy(capsys):
    neyman_pearson.main()
    (loss, excess), (optimum, _) = (
        map(float, pair) for pair in re.findall(r"loss (\S+), constraint (\S+),", capsys.readouterr().out)
    )
    assert abs(loss - optimum) < 0.01
    assert abs(excess) < 0.002


MODELS = "algorithm_1 blockage element_rotation energy_efficiency reflecting_surface sensing_constraint wmmse_downlink"


@pytest.mark.parametrize("name", MODELS.split())
def test_a_model_takes_public_names(name):
    text = Path(blockage.__file__).with_name(f"{name}.py").read_text()
    assert not re.findall(r"(?:from|import) torch6dma\.\w+\.", text)


@pytest.fixture
def short_search(monkeypatch):
    monkeypatch.setattr(
        torch6dma, "compare", partial(torch6dma.compare, solver=torch6dma.Solver(iterations=100, scouts=12))
    )


def test_energy_efficiency_saves_power_and_motion(short_search):
    free, costly = energy_efficiency.main(drops=2).values()
    design = costly.designs["6dma"]
    watts = (10**1.2 * 10 ** (design.power_db / 10)).sum(1) / 0.4 + 100 + 100 * design.orientations.square().sum((1, 2))
    assert costly["6dma"]["value"] == pytest.approx((costly["6dma"].sum_rate / watts.numpy()).tolist(), rel=1e-4)
    at_full_power = torch6dma.evaluate(Ring("dense").csi(2)).sum_rate.mean() / (10 * 10**1.2 / 0.4 + 100)
    assert free["6dma"]["utility"]["mean"] > costly["6dma"]["utility"]["mean"] > free["fpa"]["utility"]["mean"]
    assert free["fpa"]["utility"]["mean"] > 1.1 * at_full_power
    assert design.orientations.abs().mean() < free.designs["6dma"].orientations.abs().mean() / 3


def test_one_turned_element_is_a_turned_panel_and_turning_gains(short_search):
    csi, panel, turns = Ring("uniform", 2, 3).csi(1), Panel(1, 1), torch.tensor([0.2, 0.0, -0.4]).expand(1, 2, 3)
    own = Design(torch.zeros(1, 2, 1, 3), 0 * turns, extra={"pitch_yaw": turns[:, :, None, ::2]})
    found = System(panel, channel=element_rotation.TurningElements()).ensemble(csi, own).response
    torch.testing.assert_close(found, System(panel).ensemble(csi, Design(own.positions, turns)).response)
    rigid, turning = element_rotation.main(drops=2).values()
    assert rigid["fpa"].mean == pytest.approx(torch6dma.evaluate(Ring().csi(2)).sum_rate.mean().item(), rel=1e-4)
    assert turning["6dma"].mean > rigid["6dma"].mean


def test_the_pole_shades_the_antenna_behind_it_and_the_solver_steps_aside():
    ahead = StatisticalCSI(torch.tensor([0.0, 1.0, 0.0]).view(1, 1, 1, 1, 3), torch.ones(1, 1, 1, 1))
    clear, shaded = (System(Panel(1, 3, 7), channel=each) for each in (None, blockage.Pole()))
    loss = shaded.ensemble(ahead, clear.home(ahead)).response / clear.ensemble(ahead, clear.home(ahead)).response
    assert loss.abs().flatten().tolist() == pytest.approx([1, 0.1, 1], abs=1e-3)
    rates = blockage.main(drops=2)
    assert rates["aware"] > rates["unaware"] + 1 > rates["fixed"] + 1
