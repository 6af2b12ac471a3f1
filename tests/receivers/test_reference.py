"""Values from a separate implementation, from the Team MMSE authors' code, and from the paper's own formulas."""

import math

import pytest
import torch

from torch6dma.channel import Ensemble, array_response
from torch6dma.receivers import (
    LSFD,
    Centralized,
    Local,
    Serial,
    instantaneous_rates,
    local_mmse,
    local_moments,
    team_weights,
    uatf_rates,
)


@pytest.fixture
def ensemble(case, backend):
    return Ensemble(array_response(case.csi, case.positions, case.orientations, backend=backend), backend)


def close(actual, expected, atol=1e-9):
    torch.testing.assert_close(actual, expected, atol=atol, rtol=0)


def test_weights_and_rates(case, ensemble):
    close(team_weights(local_moments(ensemble, case.fading)), case.c)
    terms = Local().terms(ensemble, case.c, case.fading)
    close(instantaneous_rates(terms), case.rates)
    close(uatf_rates(terms), case.uatf_rates)
    close(
        Local().bounds(ensemble, Local().fit(ensemble, case.fading), case.fading), (case.rates.mean(1), case.uatf_rates)
    )
    close(instantaneous_rates(Centralized().terms(ensemble, None, case.fading)), case.centralized_rates)


@pytest.mark.parametrize("max_samples", [3, 256])
@pytest.mark.parametrize("one_pass", [False, True])
def test_gradients(case, backend, max_samples, one_pass):
    variables = [x.requires_grad_() for x in (case.positions, case.orientations, case.c)]
    arguments = (
        Ensemble(array_response(case.csi, *variables[:2], backend=backend), backend, max_samples),
        case.c,
        case.fading,
    )
    rate = Local().weighted_rate(*arguments, torch.ones(1, 3).double())[0] if one_pass else Local().rates(*arguments)
    close(torch.autograd.grad(rate.sum(), variables), (case.grad_positions, case.grad_orientations, case.grad_c), 1e-7)


@pytest.mark.parametrize("receiver", [Local(), Serial(), Centralized()])
def test_team_mmse_rates(case, ensemble, receiver):
    local = isinstance(receiver, Local)  # its fit rescales each user's weights, which the MSE would notice
    weights = team_weights(local_moments(ensemble, case.fading)) if local else receiver.fit(ensemble, case.fading)
    w, h = receiver.combine(case.channel, weights).flatten(2, 3), case.channel.flatten(2, 3)
    error = (h.mH @ w - torch.eye(3)).abs().square().sum(-2) + w.abs().square().sum(-2)
    close(-error.mean(1)[0].log2(), torch.tensor(case.team_rates[receiver.name], dtype=torch.float64), 1e-8)


def test_the_papers_km_by_km_system(case, ensemble):
    moments = local_moments(ensemble, case.fading)[0]
    u, v = torch.eye(3, dtype=moments.dtype).repeat(1, 3), torch.cat(list(moments), 1)
    close(
        torch.linalg.solve(torch.block_diag(*(torch.eye(3) - moments)) + u.T @ v, u.T),
        team_weights(moments).flatten(0, 1),
    )


def test_the_papers_c_gradient_is_half_of_pytorchs(case):
    expected = torch.zeros(9, 3, dtype=torch.complex128)
    for channel in case.channel[0]:
        g, h = torch.block_diag(*local_mmse(channel)), channel.flatten(0, 1)
        for k, c in enumerate(case.c[0].flatten(0, 1).T):
            for sign, users in ((1, h), (-1, h[:, torch.arange(3) != k])):
                form = g.mH @ (users @ users.mH + torch.eye(6)) @ g
                expected[:, k] += sign * form @ c / (c.conj() @ form @ c) / math.log(2) / 8
    close(2 * expected, case.grad_c[0].flatten(0, 1), 1e-7)


def test_lsfd_weights_are_the_textbooks(case, ensemble):
    """Crossing the samples of the three APs makes them exactly independent, as the closed form assumes."""
    picks = torch.cartesian_prod(*[torch.arange(8)] * 3)
    channel = case.channel[0][picks, torch.arange(3)]
    filters = local_mmse(channel)
    weights = LSFD().fit(ensemble, case.fading)[0, :, 0]
    for k in range(3):
        gains = (filters.mH @ channel)[:, :, k]
        second = (gains @ gains.mH).mean(0) + torch.diag(filters[..., k].abs().square().sum(-1).mean(0))
        expected = torch.linalg.solve(second, gains[..., k].mean(0))
        close(weights[:, k] / weights[:, k].norm(), expected / expected.norm())
