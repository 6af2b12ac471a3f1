"""Ordinary uses from Python that could give a plausible wrong number."""

from dataclasses import replace

import pytest
import torch

import torch6dma
from torch6dma import (
    Book,
    Channel,
    Comparison,
    Errors,
    InputError,
    Panel,
    Radio,
    Ring,
    Solver,
    System,
    Tracking,
    compare,
    etoile,
    evaluate,
    load_design,
    load_results,
    optimize,
    optimize_shared,
    score,
)
from torch6dma.receivers import Centralized, MaximumRatio

RING, SHORT = Ring("dense", 2, 3), Solver(iterations=6)


def test_csi_keeps_its_radio_and_seed(tmp_path):
    radio, settings = Radio(30, carrier_ghz=3.5), {"schemes": ["fpa"], "samples": 32}
    whole = compare(RING, drops=2, radio=radio, seed=5, **settings).save(tmp_path / "ring")
    given = compare(RING.csi(2, radio, 5), **settings).save(tmp_path / "csi")
    assert load_results(given)["fpa"].sum_rate.tolist() == load_results(whole)["fpa"].sum_rate.tolist()
    assert ",-428.2749," in (given / "designs/fpa.csv").read_text()
    assert "3.5 GHz" in (given / "latex/methods.tex").read_text()
    assert Comparison(RING.csi(2, radio, 5), seed=0).seed == 0
    assert Comparison(RING.csi(2, radio), radio=Radio(50)).radio.carrier_ghz == 3.5
    with pytest.warns(UserWarning, match="built for 3.5 GHz"):
        Comparison(RING.csi(2, radio), radio=Radio(carrier_ghz=28))


def test_a_comparison_has_its_scenarios_defaults():
    book, settings = Book(4, 4, 4), {"drops": 1, "schemes": ["fpa"], "samples": 32}
    found = compare(Comparison(book, **settings))
    assert found["fpa"].mean == compare(book, **settings)["fpa"].mean
    assert (found.record["settings"]["pilots"]["count"], found.record["settings"]["radio"]["carrier_ghz"]) == (10, 2)


@pytest.mark.parametrize("system", [System(channel=Channel("rician")), System(Panel(polarization=90))])
def test_angle_errors_keep_the_lines_of_sight(system):
    csi = Ring().csi(24)
    assert Channel("rician").steady(csi.perturbed(0.05)).equal(Channel("rician").steady(csi))
    exact, off = (score(system.home(csi), errors=Errors(angle_deg=deg), samples=256)["fpa"].mean for deg in (0, 1))
    assert off == pytest.approx(exact, abs=0.4)


@pytest.mark.parametrize("module", ["torch6dma.channel.mine", "torch6dma.channel.model"])
def test_a_subclass_inside_the_package_takes_effect(module, backend):
    source = """
class Mirrored(Channel):
    def response(self, csi, design, panel):
        return super().response(csi, replace(design, orientations=-design.orientations), panel)
"""
    designs = []
    for name in (module, __name__):
        exec(source, names := {"__name__": name, "Channel": Channel, "replace": replace})
        designs.append(optimize(RING.csi(2), System(channel=names["Mirrored"](), backend=backend), SHORT))
    torch.testing.assert_close(designs[0].named(), designs[1].named())
    assert (designs[0].orientations * optimize(RING.csi(2), solver=SHORT).orientations).sum() < 0


@pytest.mark.parametrize("base", [Centralized, MaximumRatio])
@pytest.mark.parametrize("moments", ["batch", "tracked"])
@pytest.mark.filterwarnings("ignore:The downlink rescales the precoders")
def test_the_downlink_does_not_mind_a_precoders_phase(base, moments, backend):
    def rates(factor):
        class Turned(base):
            def combine(self, channel, weights):
                return factor * super().combine(channel, weights)

        system = System(receiver=Turned(), link="downlink", backend=backend, max_samples=32)
        return evaluate(csi, optimize(csi, system, replace(SHORT, moments=moments)), samples=64).rates

    csi = RING.csi(2, dtype=torch.float64)
    assert rates(1).min() > 0.01
    torch.testing.assert_close(rates(1j), rates(1))


@pytest.mark.parametrize("name", ["strong", "finite", "fixed"])
def test_a_remembered_value_is_the_users_own(name):
    class Half(Channel):
        def response(self, csi, design, panel):
            return csi.once(self, name, lambda _: 0.5) * super().response(csi, design, panel)

    csi = RING.csi(2)
    expected = evaluate(replace(csi, power=csi.power / 4)).rates
    torch.testing.assert_close(evaluate(csi, system=System(channel=Half())).rates, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("scheme", ["best_fixed", "tracked"])
def test_a_slice_of_csi_has_its_own_other_and_earlier_drops(scheme, monkeypatch):
    from torch6dma.schemes import scheme_input
    from torch6dma.schemes.baselines import fixed

    seen = []

    def spy(function):
        def call(drops, *rest, **more):
            seen.append(drops[0].drops.tolist())
            return function(drops, *rest, **more)

        return call

    module, name = (fixed, "shared_for_a_scheme") if scheme == "best_fixed" else (scheme_input, "searched")
    monkeypatch.setattr(module, name, spy(getattr(module, name)))
    tracking = Tracking(iterations=2) if scheme == "tracked" else Tracking()
    compare(RING.csi(5)[1:4], solver=SHORT, schemes=[scheme], samples=8, tracking=tracking, chunk_drops=2)
    assert seen == {"best_fixed": [[2, 3], [1, 3], [1, 2]], "tracked": [[1], [2]]}[scheme]
    with pytest.raises(InputError, match="twice"):
        compare(RING.csi(5)[[1, 1, 2]], schemes=["best_fixed"])


@pytest.mark.parametrize("kind", [Ring, Book])
def test_a_changed_field_of_a_scenario_takes_effect(kind):
    scenario, expected = kind(num_aps=2), kind(num_aps=2, num_users=5)
    scenario.num_users = 5
    with pytest.raises(InputError, match="num_users"):
        scenario.num_users = 0
    assert scenario.csi(1).power.equal(expected.csi(1).power)
    assert scenario.settings() == expected.settings()


def test_evaluate_says_what_the_hardware_could_not_take(recwarn):
    csi, system = RING.csi(1), System(power_range_db=10)
    home = system.home(csi)
    evaluate(csi, home, samples=4)
    assert not recwarn
    with pytest.warns(UserWarning, match="6 antennas a panel, and the system 2"):
        evaluate(csi, home, System(Panel(1, 2)), samples=4)
    for name in ("positions", "orientations", "power_db"):
        with pytest.warns(UserWarning, match="outside .* bounds"):
            evaluate(csi, home.with_values({name: home.named()[name] + 1}), samples=4)


def test_a_solvers_own_optimizer_keeps_the_bounds(backend):
    class Bold(Solver):
        def build(self, groups, steps, constrained=False):
            return torch.optim.Adam([param for group in groups for param in group["params"]], lr=0.5)

    system = System(power_range_db=1, backend=backend)
    design = optimize(RING.csi(2), system, Bold(iterations=10, safeguard=False))
    assert system.panel.holds(design.positions, design.orientations)
    assert design.orientations.abs().max() > 0.5
    assert -1 <= design.power_db.min() <= design.power_db.max() <= 0


def test_a_narrow_shared_region_shapes_fixed_antennas(command, tmp_path, recwarn):
    (tmp_path / "s.yaml").write_text("sweeps: {side: {setting: array.region_wavelengths, values: [1.0, 4.0]}}")
    narrow = "array.region=shared", "array.width_wavelengths=2", "scenario.num_aps=2", "drops=1", "schemes=[fpa]"
    done = command("study", "study_file=s.yaml", *narrow, "evaluation.samples=16", "hydra.run.dir=o")
    assert "2 points, 2 distinct tasks" in done.out
    assert "no effect" not in done.err + str([str(each.message) for each in recwarn])


@pytest.mark.parametrize("wavefront", ["plane", "spherical"])
@pytest.mark.filterwarnings("ignore:channel.wavefront=spherical")
def test_lossless_coupling_of_very_close_antennas_does_not_depend_on_the_precision(wavefront, backend):
    panel = Panel(1, 4, 0.01, fixed=True, coupling=True, efficiency=1, min_spacing_wavelengths=0.01)
    system = System(panel, channel=Channel(wavefront=wavefront), backend=backend)
    single, double = (evaluate(RING.csi(2, dtype=real), None, system).rates for real in (torch.float32, torch.float64))
    torch.testing.assert_close(single, double, rtol=2e-3, atol=0)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    System().home(RING.csi(1)).save("~/d.npz")
    torch6dma.policy.save_policy("~/p.safetensors", torch6dma.load_policy())
    etoile().save("~/site")
    assert [path.name for path in tmp_path.iterdir()] == ["home"]
    assert load_design("~/d.npz").aps == ("AP1", "AP2")
    assert torch6dma.load_policy("~/p.safetensors").architecture == torch6dma.load_policy().architecture


def test_a_failed_save_keeps_the_earlier_results(tmp_path, monkeypatch):
    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def full(*_):
        raise OSError("No space left on device")

    compare(RING, solver=SHORT, drops=1, schemes=["fpa", "6dma"], samples=8).save(tmp_path)
    before, other = files(), compare(RING, drops=2, schemes=["fpa"], samples=8)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr("torch6dma.api.results.draw_run", full)
        other.save(tmp_path, overwrite=True)
    assert files() == before
    other.save(tmp_path, overwrite=True)
    assert sorted(path.name for path in (tmp_path / "designs").iterdir()) == ["fpa.csv", "fpa.npz"]


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_searches_run_in_any_mode(mode, backend):
    def designs():
        system = System(Panel(coupling=True, pattern="tr38901"), backend=backend)
        csi = RING.csi(2)
        found = compare(etoile(), system, SHORT, drops=1, schemes=["6dma", "policy"], samples=8).designs.values()
        searched = optimize(csi, system, SHORT, start=system.home(csi)), optimize_shared([csi], system, SHORT)
        return [design.named() for design in (*found, *searched)]

    with mode():
        inside = designs()
    torch.testing.assert_close(inside, designs())
