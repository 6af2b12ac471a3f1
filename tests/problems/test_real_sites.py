"""`as_instances` gives `maximize` the channel of the cell-free entrance."""

import pytest
import torch

import torch6dma
from torch6dma import Design, InputError, Panel, System, as_instances
from torch6dma.problems import Antennas, maximize, multipath


@pytest.fixture(scope="module")
def site():
    return torch6dma.etoile()


@pytest.mark.filterwarnings("ignore:.* links have no path")
@pytest.mark.parametrize("pattern", [Panel().pattern, "tr38901"])
def test_both_entrances_give_the_same_channel(site, pattern):
    csi = site.csi(2)
    system = System(Panel(pattern=pattern))
    home = system.home(csi)
    positions = home.positions + 0.2 * torch.randn_like(home.positions) * torch.tensor([1, 0, 1])
    response = system.channel.response(csi, Design(positions, home.orientations), system.panel)[:, 3]
    data = as_instances(csi, 3, panel=system.panel)
    fading = torch.randn(data["amplitude"].shape, dtype=torch.complex64)
    ours = multipath(positions[:, 3, :, ::2], data["direction"], data["amplitude"] * fading)
    theirs = (response * fading[:, :, None]).sum(-1)
    assert theirs.abs().max() > 1
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-4 * theirs.abs().max().item())


@pytest.mark.filterwarnings("ignore:.* links have no path")
def test_an_ap_may_be_named_and_random_phases_belong_to_their_drop(site):
    every = as_instances(site, "AP2", phases="random")
    later = as_instances(site.csi()[2:4], 1, phases="random")
    assert all(torch.equal(later[name], every[name][2:4]) for name in every)
    torch.testing.assert_close(every["gain"].abs(), every["amplitude"])


def test_a_site_as_data_gets_the_right_advice(site):
    for data in (site, site.csi(1)):
        with pytest.raises(InputError, match="as_instances"):
            maximize(lambda x, data: x["tx"].sum((1, 2)), {"tx": Antennas(2, 2)}, data)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ap": 99}, "ap"),
        ({"ap": "roof"}, "AP1"),
        ({"phases": "traced"}, "needs the phase of every path"),
        ({"panel": Panel(polarization="vertical")}, "array.polarization"),
    ],
)
def test_what_it_cannot_give_is_refused(site, options, message):
    with pytest.raises(InputError, match=message):
        as_instances(site, **options)
