"""`Channel.mix`, `System.sample_rates`, and what else a paper's own model needs."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch

from examples import reflecting_surface, wmmse_downlink
from torch6dma import (
    Channel,
    Clusters,
    InputError,
    Objective,
    Panel,
    Pilots,
    Radio,
    Ring,
    Scheme,
    Solver,
    Sounding,
    System,
    Variable,
    compare,
    evaluate,
    optimize,
    optimize_shared,
)
from torch6dma.channel import Fading, Stream
from torch6dma.receivers import Local, Receiver

RING, SHORT = Ring("dense", 3, 3), Solver(iterations=40, scouts=4)
CSI = RING.csi(2)


class Unmixed(Channel):
    def mix(self, fading, csi):
        return fading


class Plain(System):
    def sample_rates(self, channel, design, csi):
        return super().sample_rates(channel, design, csi)


def numpy_rates(h, w):
    power = np.abs(w.conj().swapaxes(-1, -2) @ h) ** 2
    own = np.einsum("skk->sk", power)
    return np.log2(1 + own / (power.sum(-1) - own + (np.abs(w) ** 2).sum(1))).mean(0)


@pytest.mark.parametrize("receiver", ["centralized", "local", "lsfd", "mr"])
def test_the_surface_has_the_rates_of_a_separate_simulation(receiver, backend):
    csi, rng = reflecting_surface.with_surface(RING.csi(1), snr_db=-10), np.random.default_rng(0)
    system = System(receiver=receiver, channel=reflecting_surface.Surface(), backend=backend)
    response = System().ensemble(csi, System().home(csi)).response[0].numpy().astype(complex)
    cosines = np.linspace(0.2, 0.3, 3)[:, None] + np.linspace(0.1, 0.5, 3)
    response[..., -1] *= ((1 - np.exp(32j * np.pi * cosines)) / (1 - np.exp(1j * np.pi * cosines)))[..., None]
    fading = rng.normal(size=(8000, *csi.power.shape[1:], 2)) @ [1, 1j] / 2**0.5
    fading[..., -1] = fading[:, :1, :, -1]
    h = np.einsum("mknl,smkl->smnk", response, fading)
    whole, g = h.reshape(8000, 18, 3), np.linalg.solve(h @ h.conj().swapaxes(2, 3) + np.eye(6), h)
    if receiver in ("local", "lsfd"):  # Regress each user's symbol on the APs' soft estimates.
        symbols, noise = (rng.normal(size=(8000, *shape, 2)) @ [1, 1j] / 2**0.5 for shape in ((1, 3, 4), (3, 6, 4)))
        soft, c = (g.conj().swapaxes(2, 3) @ (h @ symbols + noise)).transpose(0, 3, 1, 2), np.zeros((3, 3, 3), complex)
        for k in range(3):
            used = slice(None) if receiver == "local" else slice(k, k + 1)
            found = np.linalg.lstsq(soft[..., used].reshape(32000, -1), symbols[:, 0, k].flatten())[0]
            c[:, used, k] = found.conj().reshape(3, -1)
        w = (g @ c).reshape(8000, 18, 3)
    else:
        w = whole if receiver == "mr" else whole @ np.linalg.inv(whole.conj().swapaxes(1, 2) @ whole + np.eye(3))
    assert evaluate(csi, system=system, samples=8000).rates[0].numpy() == pytest.approx(numpy_rates(whole, w), rel=0.03)


def test_a_mix_that_changes_nothing_keeps_the_rates():
    csi = Ring("dense").csi(1)
    mixed = evaluate(csi, system=System(channel=Unmixed())).sum_rate
    assert mixed.item() == pytest.approx(evaluate(csi).sum_rate.item(), rel=0.005)


def test_shared_fading_reaches_the_downlink_and_the_steps_of_each_backend(backend):
    class Steady(Channel):
        def mix(self, fading, csi):
            return torch.ones_like(fading)

    system = System(channel=Steady(), backend=backend)
    home, ones = system.home(CSI), torch.ones(2, 1, *CSI.power.shape[1:], dtype=torch.complex64)
    found = evaluate(CSI, system=replace(system, link="downlink"), samples=16).rates
    torch.testing.assert_close(found.float(), System(link="downlink").rates(CSI, home, ones), rtol=1e-3, atol=0)
    first, second = (optimize(CSI, system, Solver(iterations=3), seed=seed).positions for seed in (0, 1))
    torch.testing.assert_close(first, second, atol=1e-3, rtol=0)  # Nothing random is left.


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: System(channel=Unmixed(), pilots=Pilots(2)), "Unmixed.mix does not support pilots.count"),
        (lambda: System(channel=Unmixed(), receiver="serial"), "Unmixed.mix does not support receiver=serial"),
        (
            lambda: compare(RING, System(channel=Unmixed(), clusters=Clusters("pilot"))),
            "Channel.mix does not support clusters.rule",
        ),
        (lambda: System(channel=Unmixed("traced")), "Unmixed.mix does not support channel.fading=traced"),
        (lambda: compare(RING, System(channel=Unmixed()), sounding=Sounding(8)), "does not support Unmixed.mix"),
        (lambda: Plain(link="both"), "Plain.sample_rates does not support link=both"),
        (lambda: Plain(link="downlink", pilots=Pilots(2)), "does not support pilots.count in the downlink"),
        (lambda: Plain(clusters=Clusters("pilot")), "Plain.sample_rates does not support clusters.rule"),
        (lambda: compare(RING, schemes=[Scheme("mine", tune=("gain",))]), "mine: tune names 'gain'"),
        (lambda: Solver(optimizer=dict), "expected a torch.optim.Optimizer"),
    ],
)
def test_what_cannot_follow_a_hook_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_results_of_the_wrong_shape_are_refused():
    class Short(Channel):
        def mix(self, fading, csi):
            return fading[:, :, :1]

    class Summed(System):
        def sample_rates(self, channel, design, csi):
            return channel.abs().sum((2, 3, 4))

    with pytest.raises(InputError, match=r"Short\.mix returned .* expected complex"):
        evaluate(CSI, system=System(channel=Short()))
    with pytest.raises(InputError, match=r"Summed\.sample_rates returned .* drops, samples, users"):
        evaluate(CSI, system=Summed())


@pytest.mark.parametrize("settings", [{}, {"pilots": Pilots(2), "power_range_db": 10.0}, {"receiver": "serial"}])
def test_the_inherited_sample_rates_are_the_uplinks(settings):
    expected = evaluate(CSI, system=System(**settings), samples=300).rates
    torch.testing.assert_close(evaluate(CSI, system=Plain(**settings), samples=300).rates, expected, rtol=1e-4, atol=0)


def test_the_wmmse_example_has_the_rates_of_the_textbook_iteration():
    """At a low SNR, so few iterations may end under the strongest user alone, and `wmmse` then serves fewer users."""
    csi = RING.csi(1, Radio(ap_power_dbm=60), dtype=torch.float64)
    system = wmmse_downlink.WeightedMMSE(link="downlink")
    fading, radio = Fading.of(csi.drops, 0, Stream.EVALUATION, 20), csi.known.radio
    power, found = 3 * 10 ** ((radio.ap_power_dbm - radio.tx_power_dbm) / 10), []
    for h in system.ensemble(csi, system.home(csi)).sample(fading)[0].flatten(1, 2).numpy():
        w = np.linalg.solve(h @ h.conj().T + 3 / power * np.eye(18), h)
        w *= (power / 3) ** 0.5 / np.linalg.norm(w, axis=0)
        for _ in range(system.iterations):
            seen = h.conj().T @ w
            u = seen.diagonal() / ((abs(seen) ** 2).sum(1) + 1)
            weights = 1 / (1 - u.conj() * seen.diagonal()).real
            w = np.linalg.solve(
                (h * weights * abs(u) ** 2) @ h.conj().T + weights @ abs(u) ** 2 / power * np.eye(18), h * weights * u
            )
            w *= power**0.5 / np.linalg.norm(w)
        seen = abs(h.conj().T @ w) ** 2
        found.append(np.log2(1 + seen.diagonal() / (seen.sum(1) - seen.diagonal() + 1)))
    assert evaluate(csi, system=system, samples=20).rates[0].numpy() == pytest.approx(np.mean(found, 0), rel=1e-4)


def test_own_rates_are_optimised_and_not_called_a_bound(tmp_path):
    system = wmmse_downlink.WeightedMMSE(link="downlink", iterations=1)
    results = compare(RING, system, SHORT, drops=2, schemes=["fpa", "6dma", "random"], samples=256)
    assert results["6dma"].mean > results["fpa"].mean < results["random"].mean
    results.save(tmp_path / "run")
    texts = [str(results), *(path.read_text() for path in tmp_path.rglob("*.tex"))]
    assert len(texts) > 1 and not any("hardening" in text for text in texts)


@dataclass(frozen=True)
class TwoKnobs(System):
    """The rate has a low peak at ``far`` = 0, which is the start, and a high one at 3."""

    def variables(self, csi, panel):
        zeros = csi.power.new_zeros(len(csi))
        return {"near": Variable(zeros, -1.0, 1.0), "far": Variable(zeros + 0.1, 0.0, 4.0, step=0.05)}

    def sample_rates(self, channel, design, csi):
        near, far = design.extra["near"], design.extra["far"]
        factor = (2 - (near - 0.5).square()) * ((-4 * far.square()).exp() + 2 * (-(far - 3).square()).exp())
        return factor[:, None, None] * super().sample_rates(channel, design, csi)


def test_a_scheme_tunes_the_variables_that_it_names_and_the_table_says_so():
    schemes = ["fpa", Scheme("one", tune=("near",)), "fpa_tuned"]
    results = compare(RING, TwoKnobs(), Solver(iterations=100), drops=2, schemes=schemes)
    assert results.designs["one"].extra["near"].tolist() == pytest.approx([0.5, 0.5], abs=0.02)
    assert results.designs["one"].extra["far"].tolist() == pytest.approx([0.1, 0.1])
    assert "nothing for fpa; the weights and near for one; the weights, near and far for fpa_tuned" in str(results)
    shared = optimize_shared(CSI, TwoKnobs(), SHORT, tune=("near",)).extra
    assert (shared["near"].item(), shared["far"].item()) == pytest.approx((0.5, 0.1), abs=0.05)


def test_further_starts_vary_a_users_variables():
    one, many = (optimize(CSI, TwoKnobs(Panel(fixed=True)), Solver(iterations=100, starts=n)) for n in (1, 8))
    assert (one.extra["far"] < 0.1).all()
    assert many.extra["far"].tolist() == pytest.approx([3, 3], abs=0.05)


def test_a_method_that_only_looks_like_a_hook_gets_the_real_name():
    class Misspelt(Channel):
        def responses(self, csi, design, panel):
            return super().responses(csi, design, panel)

    class Misplaced(Local):
        def variables(self, csi, panel):
            return {}

    class Singular(Objective):
        def constraint(self, rates, design, csi):
            return rates

    class Helped(Channel):
        def responses(self, *arguments):
            return super().response(*arguments)

        def response(self, csi, design, panel):
            return self.responses(csi, design, panel)

    with pytest.warns(UserWarning, match=r"Misspelt\.responses has no effect\. Did you mean Channel\.response\?"):
        evaluate(CSI, system=System(channel=Misspelt()), samples=4)
    with pytest.warns(UserWarning, match=r"Misplaced\.variables has no effect.* Channel, System or Objective"):
        evaluate(CSI, system=System(receiver=Misplaced()), samples=4)
    with pytest.warns(UserWarning, match=r"Did you mean Objective\.constraints\?"):
        optimize(CSI, None, Solver(iterations=1), Singular())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        evaluate(CSI, system=System(channel=Helped()), samples=4)


def test_a_precoder_written_as_a_combiner_is_pointed_to_sample_rates():
    class Mine(Receiver):
        name = "mine"

        def combine(self, channel, weights):
            return channel

    with pytest.warns(UserWarning, match=r"redefine System\.sample_rates"):
        evaluate(CSI, system=System(receiver=Mine(), link="downlink"), samples=4)


def test_a_channel_that_ignores_the_pose_is_told_of_fixed_panels():
    class Blind(Channel):
        def response(self, csi, design, panel):
            return super().response(csi, design, panel).detach()

    with pytest.raises(InputError, match=r"pass Panel\(fixed=True\)"):
        optimize(CSI, System(channel=Blind()))


def test_an_optimizer_may_be_a_class():
    class Mine(torch.optim.Adam):
        pass

    assert Solver(optimizer=torch.optim.Adam) == Solver(optimizer="Adam")
    runs = [compare(RING, solver=replace(SHORT, optimizer=each), drops=1, schemes="6dma") for each in ("Adam", Mine)]
    assert runs[0]["6dma"].mean == runs[1]["6dma"].mean
    assert runs[1]["6dma"]["searches"][0]["optimizer"].endswith("Mine")


def test_a_policy_may_be_any_module_and_is_kept_inside_the_bounds(tmp_path):
    class Tilting(torch.nn.Module):
        def forward(self, csi, panel):
            home = System(panel).home(csi)
            return home.positions, home.orientations - 9

    results = compare(RING, drops=2, schemes=["fpa", "policy"], policy=Tilting())
    assert results.designs["policy"].orientations.unique().tolist() == [pytest.approx(-np.pi / 6)]
    results.save(tmp_path / "run")
    assert any("our own design" in path.read_text() for path in tmp_path.rglob("*.tex"))
