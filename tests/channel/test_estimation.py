import pytest
import torch

from torch6dma import Panel, Pilots, Ring, System, evaluate
from torch6dma.channel import Fading, Stream
from torch6dma.receivers import Centralized, Local, MaximumRatio, Serial

CSI = Ring("uniform", 3, 4, 3).csi(2, dtype=torch.float64)
PANEL = Panel(1, 2)


@pytest.mark.parametrize("receiver", [Centralized(), MaximumRatio()])
def test_rates_match_a_simulated_pilot_phase(receiver):
    """Send contaminated pilots, estimate with the textbook formula, and apply the bound as it is written."""
    pilots, samples, identity = Pilots(2, 20, boost_db=3.0), 40_000, torch.eye(2)
    system = System(PANEL, receiver, pilots, power_range_db=10)
    design = system.home(CSI[:1])
    design.power_db[0] = torch.tensor([0, -3, -6, -1])
    power, energy = 10 ** (design.power_db[0] / 10), 2 * 10**0.3
    true = System(PANEL).ensemble(CSI[:1], System(PANEL).home(CSI[:1]))
    channel = true.sample(torch.randn(1, samples, 3, 4, 3, dtype=torch.complex128))[0]
    covariance, assigned = true.response[0] @ true.response[0].mH, pilots.assign(CSI[:1])[0]
    estimate, noise = torch.zeros_like(channel), identity.expand(3, 2, 2)
    for pilot in range(2):
        sharing = assigned == pilot
        received = energy**0.5 * channel[..., sharing].sum(-1) + torch.randn(samples, 3, 2, dtype=torch.complex128)
        inverse = (energy * covariance[:, sharing].sum(1) + identity).inverse()
        for k in sharing.nonzero()[:, 0]:
            estimate[..., k] = (
                power[k].sqrt() * energy**0.5 * (covariance[:, k] @ inverse @ received[..., None])[..., 0]
            )
            noise = noise + power[k] * (covariance[:, k] - energy * covariance[:, k] @ inverse @ covariance[:, k])
    h, noise = estimate.flatten(1, 2), torch.block_diag(*noise)
    w = h if isinstance(receiver, MaximumRatio) else torch.linalg.solve(h @ h.mH + noise, h)
    gains = (w.mH @ h).abs().square()
    signal = gains.diagonal(0, 1, 2)
    expected = 0.9 * torch.log2(1 + signal / (gains.sum(-1) - signal + (w.mH @ noise @ w).diagonal(0, 1, 2).real)).mean(
        0
    )
    torch.testing.assert_close(
        evaluate(CSI[:1], design, system, samples=samples).rates[0], expected, rtol=0.025, atol=0
    )


@pytest.mark.parametrize("receiver", [Local(), Serial(), Centralized()])
def test_estimates_approach_perfect_csi_as_pilot_power_grows(receiver):
    def rate(pilots):
        return evaluate(CSI, system=System(PANEL, receiver, pilots), samples=4096).sum_rate.mean().item()

    low, middle, high = (rate(Pilots(4, 200, boost)) / 0.98 for boost in (-10.0, 0.0, 40.0))
    assert low < middle < high
    assert high == pytest.approx(rate(Pilots()), rel=0.015)
    assert rate(Pilots(2, 200, 40.0)) / 0.99 < 0.97 * high  # contamination does not go with power


def test_users_of_one_pilot_share_their_fading_in_both_backends():
    def rates(backend):
        system = System(PANEL, pilots=Pilots(2), backend=backend)
        return system.rates(CSI, system.fit(CSI, system.home(CSI)), Fading.of(CSI.drops, 0, Stream.FIT, 20))

    torch.testing.assert_close(rates("fused"), rates("torch"), rtol=1e-4, atol=1e-7)


def test_a_late_user_takes_the_quietest_pilot():
    csi = Ring("uniform", 1, 4, 1).csi(1)
    csi.power[0, 0, :, 0] = torch.tensor([5.0, 1, 9, 1])
    assert Pilots(2).assign(csi).tolist() == [[0, 1, 1, 0]]
