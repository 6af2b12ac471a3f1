"""A user's own channel, objective and variables, against models that the package has or that have a closed form."""

import json
import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.io import loadmat

from torch6dma import (
    Channel,
    Clusters,
    InputError,
    Objective,
    Panel,
    Pilots,
    Radio,
    Ring,
    Solver,
    System,
    Tracking,
    Uncertainty,
    Variable,
    compare,
    evaluate,
    load_design,
    load_policy,
    load_results,
    load_site,
    optimize,
    optimize_shared,
    score,
)
from torch6dma.kernels.fused import tensor_calls
from torch6dma.receivers import RECEIVERS, Local
from torch6dma.schemes import SCHEMES

RING, RADIO = Ring("uniform", 3, 4, 2), Radio(60)
CSI = RING.csi(2, RADIO, dtype=torch.float64)
SHORT = Solver(iterations=6, validation_samples=16)
FIELD = Path(__file__).parents[2] / "benchmarks/data/etoile_field"
TINY = ("scenario.num_aps=2", "scenario.num_users=3", "drops=2", "solver.iterations=20", "evaluation.samples=32")
MODULE = """
from dataclasses import dataclass
import torch6dma

@dataclass(frozen=True)
class Lossy(torch6dma.Channel):
    fading: str = "phase"
    loss_db: float = 3.0

    def variables(self, csi, panel):
        return {"gain": torch6dma.Variable(csi.power.new_full((len(csi),), 0.5), 0.0, 1.0)}

    def response(self, csi, design, panel):
        gain = design.extra["gain"].view(-1, 1, 1, 1, 1)
        return super().response(csi, design, panel) * gain * 10 ** (-self.loss_db / 20)

@dataclass(frozen=True)
class Frugal(torch6dma.Objective):
    price: float = 1.0

    def value(self, rates, design, csi):
        return rates.sum(-1) - self.price * design.orientations.square().sum((1, 2))
"""


class Halved(Channel):
    def response(self, csi, design, panel):
        return super().response(csi, design, panel) / 2


class HalvedSystem(System):
    def ensemble(self, csi, design):
        return super().ensemble(replace(csi, power=csi.power / 4), design)


class Attenuators(Channel):
    def variables(self, csi, panel):
        start = csi.power.new_full((*csi.power.shape[:2], panel.antennas), 0.5)
        return {"gain": Variable(start, lower=0.0, upper=1.0, step=0.1)}

    def response(self, csi, design, panel):
        return super().response(csi, design, panel) * design.extra["gain"][:, :, None, :, None]


class Bowl(Objective):
    """Its variable belongs at 0.3, and turning costs far more than it brings."""

    def variables(self, csi, panel):
        return {"x": Variable(csi.power.new_zeros(len(csi), 2))}

    def value(self, rates, design, csi):
        return (
            rates.sum(-1) - (design.extra["x"] - 0.3).square().sum(1) - 1e4 * design.orientations.square().sum((1, 2))
        )


def quarter(csi):
    return replace(csi, power=csi.power / 4)


def designed(csi, system, objective=None, solver=SHORT):
    design = optimize(csi, system, solver, objective)
    return design.named(), vars(evaluate(csi, design, samples=32))


SYSTEMS = {
    **{name: {"receiver": name} for name in RECEIVERS},
    "pilots": {"pilots": Pilots(2), "power_range_db": 10},
    "downlink": {"link": "downlink", "power_range_db": 10},
    "both": {"link": "both", "receiver": "p_mmse", "pilots": Pilots(2), "clusters": Clusters("pilot")},
    "clusters": {"clusters": Clusters("strongest", 2)},
    "robust": {"robust": Uncertainty(1, 1), "panel": Panel(polarization=30)},
    "panels": {"panel": Panel(per_ap={"AP1": {"rows": 1}, "AP2": {"region": "shared"}})},
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_half_the_response_is_a_quarter_of_the_power(name, backend):
    settings = {**SYSTEMS[name], "backend": backend}
    expected = designed(quarter(CSI), System(**settings))
    torch.testing.assert_close(designed(CSI, System(**settings, channel=Halved())), expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ["local", "pilots", "downlink"])
def test_a_redefined_ensemble_is_what_is_designed_for_and_scored(name, backend):
    settings = {**SYSTEMS[name], "backend": backend}
    expected = designed(quarter(CSI), System(**settings))
    torch.testing.assert_close(designed(CSI, HalvedSystem(**settings)), expected, rtol=1e-4, atol=1e-5)


def test_subcarriers_pass_through_the_response():
    csi = load_site(*(FIELD / f"{name}.csv" for name in ("aps", "paths", "users"))).csi(1, Radio(subcarriers=3))
    found = evaluate(csi, system=System(channel=Halved("traced"))).rates
    torch.testing.assert_close(found, evaluate(quarter(csi), system=System(channel=Channel("traced"))).rates)
    system = System(channel=Attenuators("traced"))
    assert optimize(csi, system, SHORT).extra["gain"].mean() > 0.6


@pytest.mark.filterwarnings("ignore:The policy does not see")
@pytest.mark.filterwarnings("ignore:6dma_known is the same as 6dma")
def test_every_scheme_meets_the_subclasses_and_frees_the_variables_where_the_solver_runs():
    settings = {"drops": 2, "radio": RADIO, "samples": 32, "tracking": Tracking(1.0, 2, iterations=2)}
    results = compare(
        Ring("uniform", 2, 2, 2),
        System(channel=Attenuators()),
        replace(SHORT, safeguard=False),
        Bowl(),
        schemes=[name for name in SCHEMES if name != "instantaneous"],
        **settings,
    )
    solved = [
        "position",
        "orientation",
        "6dma",
        "6dma_known",
        "alternating",
        *("fpa_tuned", "selection", "random", "swarm"),
        "best_fixed",
        "one_off",
        "one_off_robust",
        "tracked",
    ]
    for name, design in results.designs.items():
        moved = [(design.extra["gain"] != 0.5).any(), (design.extra["x"] != 0).any()]
        assert moved == [name in solved] * 2, name
        again = evaluate(Ring("uniform", 2, 2, 2), design, samples=32).rates
        assert results[name]["value"] == pytest.approx(Bowl().value(again, design, None).tolist(), rel=1e-4)
    assert not results.designs["random"].orientations.any()  # Its trials pay for turning too.
    assert "Objective" in results.table()


@pytest.mark.parametrize("solver", [Solver(iterations=150), Solver.preset("adam", iterations=150, samples=4)])
def test_variables_reach_their_known_optimum(solver):
    design = optimize(CSI, System(channel=Attenuators(), receiver="centralized"), solver, Bowl())
    assert design.extra["gain"].min() > 0.97  # With MMSE combining, attenuation never helps.
    assert design.extra["x"].flatten().tolist() == pytest.approx([0.3] * 4, abs=0.01)
    assert design.orientations.abs().max() < 0.01


def test_a_shared_pose_shares_the_variables():
    design = optimize_shared(CSI, System(channel=Attenuators()), Solver(iterations=80), Bowl())
    assert design.extra["x"].tolist() == [pytest.approx([0.3, 0.3], abs=0.02)]
    assert evaluate(CSI, design).sum_rate.min() > 0


@pytest.mark.parametrize("min_rate", [0, 1])
def test_a_redefined_utility_steers_the_gradient(backend, min_rate):
    class Fair(Objective):
        def utility(self, rates):
            return (rates + 1e-3).log().sum(-1)

    system, fair = System(backend=backend), Objective("proportional_fair", min_rate=min_rate)
    found = designed(CSI, system, Fair(min_rate=min_rate))
    torch.testing.assert_close(found, designed(CSI, system, fair), rtol=1e-4, atol=1e-5)
    assert not torch.allclose(found[0]["positions"], designed(CSI, system)[0]["positions"], atol=1e-3)


@pytest.mark.parametrize("constraints", ["multipliers", "surrogates"])
def test_the_least_motion_that_keeps_a_minimum_rate(constraints):
    class Still(Objective):
        def value(self, rates, design, csi):
            return -design.orientations.square().sum((1, 2))

    csi, solver = Ring("uniform", 1, 1, 1).csi([5], Radio(60)), Solver(iterations=200, constraints=constraints)
    home, best = (evaluate(csi, each).rates.item() for each in (None, optimize(csi)))
    assert best > home + 0.2
    design = optimize(csi, solver=solver, objective=Still(min_rate=(home + best) / 2, margin=0.005))
    assert (home + best) / 2 - 0.05 < evaluate(csi, design).rates.item() < home + 0.8 * (best - home)


@pytest.mark.parametrize("method", ["mean_rates", "rates", "System.rates"])
def test_a_redefined_rate_is_the_one_reported(method, backend):
    base, name = System if "." in method else Local, method.rpartition(".")[2]
    kind = type("Gap", (base,), {name: lambda self, *arguments: 0.8 * getattr(base, name)(self, *arguments)})
    system = kind(backend=backend) if base is System else System(receiver=kind(), backend=backend)
    torch.testing.assert_close(evaluate(CSI, system=system).rates, 0.8 * evaluate(CSI).rates, rtol=1e-5, atol=0)


def test_a_subclass_feeds_the_fused_receiver_and_obeys_backend_torch(monkeypatch):
    calls, receive = [], tensor_calls._run
    monkeypatch.setattr(tensor_calls, "_run", lambda task, *rest: calls.append(task) or receive(task, *rest))
    optimize(CSI, System(channel=Halved()), Solver(iterations=7, safeguard=False))
    assert calls.count(tensor_calls.DIAGONAL.task) == 7
    design = System().home(CSI).map(torch.Tensor.requires_grad_)
    response = System(channel=Halved(), backend="torch").ensemble(CSI, design).response
    (slope,) = torch.autograd.grad(response.real.sum(), design.positions, create_graph=True)
    assert torch.autograd.grad(slope.sum(), design.positions)[0].any()  # No kernel has a second derivative.


def channel(response=None, variables=None):
    members = {
        "response": lambda self, csi, design, panel: response(Channel.response(self, csi, design, panel), design)
    }
    members = members if response else {}
    if variables:
        members["variables"] = lambda self, csi, panel: variables(csi.power.new_zeros(len(csi)))
    return {"system": System(channel=type("Mine", (Channel,), members)())}


def objective(value):
    return {"objective": type("Mine", (Objective,), {"value": lambda self, rates, design, _: value(rates, design)})()}


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (channel(lambda r, _: r.mT), r"Mine.response returned torch.complex64 \[1, 3, 4, 2, 6\] on cpu, expected"),
        (channel(lambda r, _: r.abs()), "Mine.response returned torch.float32"),
        (channel(lambda r, _: r.to(torch.complex128)), "Mine.response returned torch.complex128"),
        (channel(lambda r, _: None), "Mine.response returned NoneType"),
        (channel(lambda r, _: r * torch.nan), r"Mine.response returned NaN or infinity at \[0, 0, 0, 0, 0\]"),
        (channel(lambda r, _: r.detach()), "The pose gets no gradient from Mine.response"),
        (channel(None, lambda x: {"a": Variable(x)}), r"extra.a gets no gradient"),
        (channel(lambda r, d: r * (1 + d.extra["a"].sqrt().sum()), lambda x: {"a": Variable(x)}), "extra.a is NaN"),
        (channel(None, lambda x: {"a": x}), "Mine.variables, 'a': it is a Tensor"),
        (channel(None, lambda x: [Variable(x)]), "Mine.variables returned a list"),
        (channel(None, lambda x: {"a b": Variable(x)}), "a name is stored in files"),
        (channel(None, lambda x: {"a": Variable(torch.zeros(7))}), r"start is torch.float32 \[7\]"),
        (channel(None, lambda x: {"a": Variable(x.long())}), "start is torch.int64"),
        (channel(None, lambda x: {"a": Variable(x, lower=1)}), "from lower to upper"),
        (channel(None, lambda x: {"a": Variable(x, upper=torch.ones(5))}), "upper has shape"),
        (channel(None, lambda x: {"a": Variable(x + 0j, upper=1)}), "complex variable cannot have bounds"),
        (objective(lambda rates, _: rates), r"Mine.value returned torch.float32 \[1, 4\]"),
        (objective(lambda rates, _: rates.sum()), r"Mine.value returned torch.float32 \[\]"),
        (objective(lambda rates, _: (0 * rates).log().sum(1)), "Mine.value is NaN or infinite"),
        (objective(lambda rates, _: rates.detach().sum(1)), "Mine.value has no gradient"),
        (objective(lambda r, d: r.sum(1) - d.orientations.square().sum((1, 2)).sqrt()), "Mine.value in orientations"),
    ],
)
def test_a_fault_is_named_before_any_scheme_runs(fault, message, monkeypatch):
    monkeypatch.setattr("torch6dma.api.comparing.compute", None)
    with pytest.raises(InputError, match=message):
        compare(RING, drops=2, schemes=["fpa", "6dma"], **fault)


def test_a_nan_that_comes_later_is_not_hidden_by_the_safeguard():
    fault = objective(lambda r, d: r.sum(1) + 1e-9 * (0.05 - d.orientations.abs()).sqrt().sum((1, 2)))
    with pytest.raises(InputError, match="NaN or infinite"):
        optimize(CSI, solver=Solver(iterations=20), **fault)


def test_what_would_have_no_effect_is_said():
    class Weighed(Local):
        def weigh(self, filters, weights):
            return filters

    class Unannotated(Channel):
        fading = "phase"

    rounded = channel(lambda r, d: r * (1 + d.extra["a"].round().sum()), lambda x: {"a": Variable(x)})["system"]
    cases = {
        "Weighed.weigh has no effect with link=downlink": lambda: evaluate(
            CSI, None, System(receiver=Weighed(), link="downlink")
        ),
        "Unannotated.fading has no effect": lambda: evaluate(CSI, None, System(channel=Unannotated())),
        "extra.a gets no gradient at the start": lambda: optimize(CSI, rounded, SHORT),
        "The policy does not see Halved.response": lambda: load_policy().design(CSI, System(channel=Halved())),
        "The policy does not see your own Bowl": lambda: compare(RING, objective=Bowl(), schemes="policy", drops=1),
        "makes no use of the design's gain": lambda: evaluate(CSI, System(channel=Attenuators()).home(CSI), System()),
    }
    for message, call in cases.items():
        with pytest.warns(UserWarning, match=message):
            call()


def test_an_attribute_that_a_solver_would_lose_is_refused():
    class Lossy(System):
        def __init__(self, *parts, loss=0.0, **settings):
            super().__init__(*parts, **settings)
            object.__setattr__(self, "loss", loss)

    with pytest.raises(InputError, match=r"Lossy\.loss would be lost"):
        optimize(CSI, Lossy(loss=3.0))


def test_a_panel_of_your_own_keeps_its_class_at_every_ap():
    @dataclass(frozen=True)
    class Disc(Panel):
        radius: float = 0.1

        def clip(self, positions, orientations):
            offsets = positions - (home := self.home().to(positions))
            return home + offsets * (self.radius / offsets.norm(dim=-1, keepdim=True)).clamp_max(1), orientations

    system = System(Disc(radius=0.2, per_ap={"AP2": {"rows": 1}})).at(CSI)
    moves = (optimize(CSI, system, Solver(iterations=20)).positions - system.panel.home()).norm(dim=-1)
    assert moves.max().item() == pytest.approx(0.2)
    assert system.panel.radius == 0.2


def test_results_keep_the_variables_and_name_the_class(tmp_path):
    system = System(channel=Attenuators())
    results = compare(RING, system, SHORT, drops=2, radio=RADIO, schemes=["fpa", "6dma"], samples=32)
    folder, gain = results.save(tmp_path), results.designs["6dma"].extra["gain"]
    saved = load_design(folder / "designs/6dma.npz")
    assert torch.equal(saved.design.extra["gain"], gain)
    assert torch.equal(load_results(folder).designs["6dma"][1].extra["gain"], gain[1:])
    assert np.array_equal(loadmat(folder / "results.mat", simplify_cells=True)["x6dma"]["extra"]["gain"], gain)
    with pytest.raises(InputError, match=r"your own channel, .*Attenuators\. Pass the System"):
        evaluate(RING, saved)
    assert evaluate(RING, saved, system, samples=32).sum_rate.tolist() == pytest.approx(results["6dma"].sum_rate)
    assert score(saved, system=system)["saved_weights"].sum_rate == pytest.approx(results["6dma"].sum_rate)


@pytest.fixture
def mine(tmp_path, monkeypatch):
    """A module of the user's in the working folder."""
    (path := tmp_path / "my_model.py").write_text(MODULE)
    monkeypatch.setattr("sys.path", [*sys.path])
    monkeypatch.delitem(sys.modules, "my_model", raising=False)
    return path


OWN = ("channel._target_=my_model.Lossy", "objective._target_=my_model.Frugal", "schemes=[fpa,6dma]")


def test_the_command_gives_pythons_numbers_and_scores_only_when_told_the_class(command, mine, tmp_path):
    assert command("run", *TINY, *OWN, "channel.loss_db=6", "+objective.price=9", "hydra.run.dir=o").code == 0
    from my_model import Frugal, Lossy

    system, found = System(channel=Lossy(loss_db=6)), load_results(tmp_path / "o")
    expected = compare(
        Ring("uniform", 2, 3), system, Solver(20), Frugal(price=9), drops=2, samples=32, schemes=[*found]
    )
    assert found["6dma"]["value"] == pytest.approx(expected["6dma"]["value"])
    assert found.record["settings"] == expected.record["settings"]
    assert found.record["settings"]["channel"]["fading"] == "phase"

    refused = command("score", "design=o/designs/6dma.npz")
    assert (refused.code, "Name it with channel._target_=" in refused.err) == (2, True)
    assert command("score", "design=o/designs/6dma.npz", OWN[0], "hydra.run.dir=s").code == 0
    scored = json.loads((tmp_path / "s/score.json").read_text())["schemes"]["saved_weights"]
    assert scored["sum_rate"] == pytest.approx(found["6dma"].sum_rate)


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("channel.loss=1", "unexpected keyword argument 'loss'"),
        ("channel._target_=my_model.Frugal", "expected a subclass of Channel"),
        ("objective._target_=nowhere.Mine", "Cannot import objective._target_=nowhere.Mine"),
    ],
)
def test_the_command_names_a_wrong_class_or_field(command, mine, override, message):
    done = command("run", *TINY, *OWN, override)
    assert (done.code, message in done.err) == (2, True), done.err


def test_a_run_resumes_unless_the_model_was_edited(command, mine, tmp_path, monkeypatch):
    def stop(_):
        raise KeyboardInterrupt

    line = *TINY, *OWN, "chunk_drops=1"
    with monkeypatch.context() as patch:
        patch.setattr("torch6dma.experiment.run.collect", stop)
        assert command("run", *line, "hydra.run.dir=o").code == 130
    mine.write_text(MODULE + "# edited\n")
    assert "the module my_model has been edited" in command("run", *line, "hydra.run.dir=o").err
    mine.write_text(MODULE)
    assert command("run", *line, "hydra.run.dir=o").code == 0
    assert load_design(tmp_path / "o/designs/6dma.npz").design.extra["gain"].tolist() == pytest.approx([1, 1], abs=0.01)


def test_a_study_sweeps_a_field_of_the_subclass(command, mine, tmp_path):
    sweeps = {"loss": {"setting": "channel.loss_db", "values": [0, 10], "plot": "objective"}}
    (tmp_path / "s.yaml").write_text(json.dumps({"overrides": [*OWN, *TINY], "sweeps": sweeps}))
    done = command("study", "study_file=s.yaml", "hydra.run.dir=o")
    assert done.code == 0, done.err
    study = json.loads((tmp_path / "o/study.json").read_text())
    lossy = study["tasks"][study["points"][1]["series"]["fpa"]["task"]]
    weaker = Ring("uniform", 2, 3).csi(2, Radio(32))
    expected = evaluate(weaker, None, System(channel=Halved("phase")), samples=32).sum_rate
    assert lossy["sum_rate"] == pytest.approx(expected.tolist(), rel=1e-4)
    rows = (tmp_path / "o/figures/loss_uniform.csv").read_text().splitlines()
    assert rows[0].startswith("series,value,objective")
    solved = study["tasks"][study["points"][1]["series"]["6dma"]["task"]]
    assert float(rows[-1].split(",")[2]) == pytest.approx(np.mean(solved["value"]))


class OwnUplink(System):
    def sample_rates(self, channel, design, csi):
        return channel.abs().square().sum((2, 3)).log1p()


@pytest.mark.parametrize("scheme", ["fpa_tuned", "swarm", "random", "selection", "best_fixed"])
def test_a_rate_formula_that_ignores_the_weights_runs_under_schemes_that_tune_them(scheme):
    options = {"drops": 1, "schemes": ["fpa", scheme], "solver": Solver(iterations=8, scouts=0), "samples": 64}
    results = compare(Ring("uniform", 2, 3), OwnUplink(), **options)
    assert results[scheme].mean >= 0.9 * results["fpa"].mean
    assert scheme != "fpa_tuned" or results[scheme].mean == results["fpa"].mean


def test_power_control_that_a_rate_formula_ignores_is_named():
    from examples.wmmse_downlink import WeightedMMSE

    system = WeightedMMSE(link="downlink", iterations=1, power_range_db=20)
    with pytest.warns(UserWarning, match="downlink_db gets no gradient"):
        compare(Ring("uniform", 2, 3), system, drops=1, schemes=["fpa"], solver=Solver(iterations=3), samples=16)
