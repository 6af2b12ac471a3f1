"""Fluid antennas in a cell-free downlink, in the set-up of FLARE (repository GArulDalton/flare-fas-cellfree, 2026).

Each of 16 APs picks one port on a line of 2λ to serve six users. Ports are chosen on LMMSE estimates of the channel,
and rates use the true one. The rival starts at each AP's strongest port, and sweeps greedily through the APs twice.
"""

from typing import Any

import torch
from torch import Tensor

from torch6dma.problems import Ports, Values, jakes_correlation, maximize, rates, regularized_zero_forcing, sweep

APS, USERS, NOISE_DBM, AP_DBM, PILOT_DBM = 16, 6, -174 + 73.01 + 7, 23, 20


def draw(count: int, ports: int, seed: int = 0) -> Values:
    """Return channels ``[instances, users, APs, ports]``, scaled by an AP's power over the noise."""
    torch.manual_seed(seed)
    apart = 400 * (torch.rand(count, USERS, 1, 2) - torch.rand(count, 1, APS, 2))
    loss_db = 32.4 + 10.88 + 15.95 * (apart.square().sum(-1) + 100).log10() + 8.2 * torch.randn(count, USERS, APS)
    spread, modes = torch.linalg.eigh(jakes_correlation(torch.linspace(0, 2, ports).double()[:, None]))
    power = 10 ** ((AP_DBM - NOISE_DBM - loss_db[..., None]) / 10) * spread.clamp_min(0)  # of each independent mode
    fading, noise = torch.randn(2, count, USERS, APS, ports, dtype=torch.complex128)
    true, error = power.sqrt() * fading, 10 ** ((AP_DBM - PILOT_DBM) / 10)
    estimate = power / (power + error) * (true + error**0.5 * noise)
    return {"true": true @ (modes.T + 0j), "estimate": estimate @ (modes.T + 0j)}


def sum_rate(x: Values, data: Values, on: str = "estimate") -> Tensor:
    known, met = (data[name].take_along_dim(x["port"][:, None, :, None], 3)[..., 0] for name in ("estimate", on))
    precoder = regularized_zero_forcing(known, USERS)
    busiest = precoder.norm(dim=2).amax(1)  # That AP sends at full power.
    return rates(met, precoder / busiest[:, None, None]).sum(-1)


def greedy(data: Values, sweeps: int) -> Tensor:
    x, ports = {"port": data["estimate"].norm(dim=1).argmax(-1)}, data["estimate"].shape[-1]
    for ap in list(range(APS)) * sweeps:
        tried = [sum_rate({"port": x["port"].index_fill(1, torch.tensor(ap), port)}, data) for port in range(ports)]
        x["port"][:, ap] = torch.stack(tried).argmax(0)
    return sum_rate(x, data, on="true")


def solve(data: Values, **options: Any) -> Tensor:
    variables = {"port": Ports(APS, data["estimate"].shape[-1])}
    best = maximize(sum_rate, variables, {"estimate": data["estimate"]}, **options)
    return sum_rate({"port": best.x["port"].to(data["true"].device)}, data, on="true")


if __name__ == "__main__":
    methods = {
        "maximize": lambda ports: solve(draw(120, ports)),
        "Strongest port": lambda ports: greedy(draw(120, ports), 0),
        "Two greedy sweeps": lambda ports: greedy(draw(120, ports), 2),
    }
    print(sweep([4, 8, 16], methods, "Ports of an AP", save="cell_free_ports"))
