"""What `maximize` promises, whatever the problem."""

import subprocess
import sys

import numpy as np
import pytest
import torch

from benchmarks.simulated_gpu import SimulatedGPU
from torch6dma import InputError
from torch6dma.problems import (
    Antennas,
    Boresights,
    Box,
    Effort,
    Phases,
    Ports,
    Precoder,
    load_solution,
    maximize,
    rates,
    steering,
)

METHODS = ["cssca", "swarm", "alternating", "random"]
VARIABLES, SMALL = {"tx": Antennas(3, (2, 2)), "w": Precoder(3, 2, 10)}, Effort(8, 3, 10, 20)
GRID = [[-0.5, 0], [0, 0], [0.5, 0]]


@pytest.fixture
def data():
    return {
        "direction": np.random.default_rng(0).uniform(-1, 1, (4, 2, 4, 2)),
        "gain": torch.randn(4, 2, 4, dtype=torch.cdouble),
    }


def user_rates(x, data):
    return rates((steering(x["tx"][:, None], data["direction"]) * data["gain"][:, :, None]).sum(-1), x["w"])


def sum_rate(x, data):
    return user_rates(x, data).sum(-1)


def weakest(x, data):
    return 2 - user_rates(x, data)


def faded(function):
    def mean(x, data, fading):
        gain = data["gain"][:, None] + 0.3 * fading(2, 4)
        x = {name: each.repeat_interleave(gain.shape[1], 0) for name, each in x.items()}
        data = {"direction": data["direction"].repeat_interleave(gain.shape[1], 0), "gain": gain.flatten(0, 1)}
        return function(x, data).unflatten(0, gain.shape[:2]).mean(1)

    return mean


@pytest.mark.parametrize("method", METHODS)
def test_units_do_not_matter(data, method):
    """Powers of two change no rounding, so the answers are the same to the last digit."""

    def solved(objective, constraint):
        scaled = torch.tensor([constraint, 1 / constraint])
        return maximize(
            lambda *a: objective * sum_rate(*a),
            VARIABLES,
            data,
            constraints=lambda *a: scaled * weakest(*a),
            method=method,
            effort=SMALL,
        )

    plain, tiny, huge = solved(1, 1), solved(2.0**-40, 2.0**20), solved(2.0**20, 2.0**-40)
    torch.testing.assert_close(tiny.x, plain.x, rtol=0, atol=0)
    torch.testing.assert_close(huge.x, plain.x, rtol=0, atol=0)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("samples", [None, 64])
def test_an_instance_depends_on_no_other_nor_on_the_memory(data, method, samples):
    def solved(rows, **more):
        functions = [faded(each) if samples else each for each in (sum_rate, weakest)]
        own = {name: each[rows] for name, each in data.items()}
        effort = Effort(2, 1, 3, 3) if samples else SMALL
        return maximize(
            functions[0],
            VARIABLES,
            own,
            constraints=functions[1],
            samples=samples,
            method=method,
            effort=effort,
            dtype=torch.float64,
            **more,
        )

    together = solved([0, 1, 2])
    torch.testing.assert_close(solved([2]).value, together.value[2:], rtol=1e-4, atol=0)
    torch.testing.assert_close(
        solved([1, 0], memory_gb=5e-3 if samples else 1e-4).value, together.value[[1, 0]], rtol=1e-4, atol=0
    )


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("samples", [None, 32])
def test_every_method_has_the_same_count_of_evaluations(constrained, samples):
    rows, counts = [], {}

    def objective(x, data, *fading):
        batches = fading[0](1).shape[1] // samples if fading else 1
        rows.append(len(x["w"]) * batches)
        return (steering(x["tx"], torch.ones(1, 2)) * x["w"]).sum((1, 2)).real

    for method in METHODS:
        rows.clear()
        constraints = (lambda x, *_: x["w"][:, 0].abs() - 1) if constrained else None
        best = maximize(objective, VARIABLES, constraints=constraints, samples=samples, method=method, effort="quick")
        counts[method] = best.evaluations
        # Beside the first checks, fading has four probes of up to 33 batches, the value and the steps' bias.
        fading = 7 * (1 + 16 + 17 + 33) + (4096 + 2 * 512) / samples if samples else 0
        assert 0 < sum(rows) - best.evaluations - fading < 170
    # The searches have equal budgets, but Newton's method stops as soon as it has converged.
    spread = 0.06 if samples else 0.15
    assert list(counts.values()) == pytest.approx([counts["cssca"]] * 4, rel=spread)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_beats_fixed_antennas_whose_precoder_is_tuned(data, method):
    fixed = maximize(sum_rate, VARIABLES, data, fixed={"tx": GRID}, effort="quick")
    best = maximize(sum_rate, VARIABLES, data, method=method, effort="quick")
    assert fixed.x["tx"].tolist() == [GRID] * 4
    assert fixed.x["w"].norm(dim=(1, 2)).square().tolist() == pytest.approx([10] * 4)
    assert best.value.mean() > fixed.value.mean() + 0.3
    tensors = {"direction": torch.tensor(data["direction"]).float(), "gain": data["gain"].cfloat()}
    torch.testing.assert_close(best.value.float(), sum_rate(best.x, tensors))
    assert (best.curve.diff() >= -1e-5).all()
    assert maximize(sum_rate, VARIABLES, data, fixed=best.x).value.equal(best.value)


def test_a_given_start_is_never_lost(data):
    best = maximize(sum_rate, VARIABLES, data, effort="quick")
    assert (
        maximize(sum_rate, VARIABLES, data, start=best.x, effort=Effort(1, 0, 1, 2), seed=1).value >= best.value - 1e-4
    ).all()


def test_the_value_under_fading_is_from_samples_that_the_search_never_saw():
    """The true mean is 0 whatever the variable, and a search could fit any one set of samples."""

    def luck(x, data, fading):
        first, second = fading(50), fading(50)
        assert first.shape == (len(x["z"]), 4, 50)
        assert not first.equal(second)
        return (first.real * x["z"][:, None]).sum(-1).mean(1)

    values = maximize(luck, {"z": Box(50, -1, 1)}, {"name": np.arange(40)}, samples=4, effort=SMALL).value
    assert abs(values.mean()) < 3 * values.std() / 40**0.5
    assert 0.03 < values.std() < 5 / 4096**0.5 * 1.4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("failure", ["value", "gradient", "matrix"])
def test_a_start_that_fails_does_not_spoil_its_instance(failure, method):
    def objective(x, data):
        z = x["z"][:, 0]
        if failure == "matrix":
            torch.linalg.inv((z > 0).float()[:, None, None])
        bad = {"value": 0 * z.log(), "gradient": 0 * torch.where(z > 0, z.sqrt(), 0.0), "matrix": 0}[failure]
        return bad - (x["z"] - data["target"]).square().sum(1)

    best = maximize(
        objective, {"z": Box(2, -1, 1)}, {"target": [[0.5, 0.2], [0.1, -0.3]]}, method=method, effort="quick"
    )
    assert best.value.tolist() == pytest.approx([0, 0], abs=1e-6 if method == "cssca" else 0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objective": user_rates}, r"objective returned torch.float32 \[7, 2\] for 7 rows"),
        ({"objective": lambda *a: sum_rate(*a).sum()}, "expected one real number a row"),
        ({"objective": lambda *a: sum_rate(*a) * 1j}, "complex64"),
        ({"constraints": sum_rate}, r"constraints returned .* add \[:, None\]"),
        ({"objective": lambda *a: (-sum_rate(*a)).log()}, "NaN or infinite for instances 0, 1, 2, 3"),
        ({"objective": lambda x, data: sum_rate({**x, "tx": x["tx"].detach()}, data)}, "'tx' gets no gradient"),
        (
            {"objective": lambda x, data: sum_rate(x, data) + (0 * x["tx"]).sum((1, 2)).sqrt()},
            "gradient in 'tx' is NaN",
        ),
        (
            {"objective": lambda x, data: sum_rate({**x, "w": x["w"] / x["w"].norm()}, data)},
            "objective lets rows affect",
        ),
        ({"objective": lambda x, data: sum_rate(x, {**data, "gain": data["gain"][:1]})}, "rows affect each other"),
        ({"objective": lambda *a: sum_rate(*a) / len(a[0]["w"])}, "rows affect each other"),
        ({"constraints": lambda *a: weakest(*a) - weakest(*a).mean(0)}, "constraints lets rows affect"),
        ({"objective": lambda *a: sum_rate(*a) + torch.rand(len(a[0]["w"]))}, "other numbers at each call"),
        ({"data": {"direction": np.zeros((4, 2)), "noise": 1.0}}, "first axis of each must be the instance"),
        ({"data": {"gain": np.full(3, 1e-50)}}, "torch.float32 cannot hold"),
        ({"fixed": {"tx": GRID[:2]}}, r"shape \[2, 2\], expected \[3, 2\]"),
        ({"fixed": {"rx": GRID}}, "not among the free variables tx, w"),
        ({"variables": {"tx": torch.zeros(3)}}, "expected a kind"),
        ({"method": "adam"}, "expected one of cssca"),
        ({"memory_gb": 1e-6}, "Raise memory_gb"),
        ({"device": "gpu"}, "cannot be used"),
    ],
)
def test_a_fault_is_named(data, changes, message):
    with pytest.raises(InputError, match=message):
        maximize(**{"objective": sum_rate, "variables": VARIABLES, "data": data, **changes})


def test_bad_data_is_named_with_its_instance(data):
    data["gain"][3, 0, 0] = torch.nan
    with pytest.raises(InputError, match=r"instance 3, .* data\['gain'\] holds"):
        maximize(sum_rate, VARIABLES, data)


def test_a_fixed_value_outside_the_limits_is_used_with_a_warning(data):
    with pytest.warns(UserWarning, match=r"fixed\['tx'\] lies outside .* centred on 0"):
        best = maximize(sum_rate, VARIABLES, data, fixed={"tx": 4 * np.array(GRID)}, effort=SMALL)
    assert best.x["tx"].max() == 2


def test_calls_keep_to_the_memory_and_the_observer_sees_every_chunk(data, capsys):
    rows, seen = [], {}

    def objective(x, data):
        rows.append(len(x["w"]))
        return sum_rate(x, data)

    def observer(evaluations, values, instances):
        seen.setdefault(instances, []).append((evaluations, values))

    best = maximize(objective, VARIABLES, data, effort=SMALL, memory_gb=1e-4, observer=observer, progress=True)
    assert max(rows) < 30
    assert list(seen) == [range(n, n + 1) for n in range(4)]
    assert [step for step, _ in seen[range(3, 4)]][: len(best.curve_evaluations)] == best.curve_evaluations.tolist()
    assert seen[range(3, 4)][-1][1] == best.value[3]
    assert "instances 0 to 0" in capsys.readouterr().err


def test_a_solution_prints_and_comes_back_from_its_file(data, tmp_path):
    with torch.inference_mode():
        best = maximize(
            sum_rate, VARIABLES, {name: torch.as_tensor(each) + 0 for name, each in data.items()}, effort=SMALL
        )
    best.save(tmp_path / "best.npz")
    again = load_solution(tmp_path / "best.npz")
    torch.testing.assert_close((again.x, again.value, again.curve), (best.x, best.value, best.curve))
    assert str(again) == str(best)
    assert f"{best.value.mean():.5g} ±" in str(best)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("samples", [None, 64])
def test_every_kind_and_method_keeps_to_the_device(method, samples):
    variables = {
        **VARIABLES,
        "line": Antennas(2, 3),
        "b": Boresights(1, 30),
        "p": Phases(2),
        "k": Ports(2, 4, True),
        "z": Box(2, 0, 1),
    }

    def objective(x, data, *fading):
        noise = fading[0](1).real.mean((1, 2)) if fading else 0
        return (
            sum((each * data["scale"].view(-1, *[1] * (each.ndim - 1))).real.flatten(1).sum(1) for each in x.values())
            + noise
        )

    # With one step, the random search without fading would spend its budget on hundreds of draws.
    steps = 8 if method == "random" and not samples else 1
    options = {
        "constraints": lambda x, *_: x["z"] - 0.9,
        "samples": samples,
        "method": method,
        "effort": Effort(2, 1, steps, 17 if method == "cssca" else 2),
    }
    expected = maximize(objective, variables, {"scale": [1.0, -1.0]}, **options).value.tolist()
    with SimulatedGPU():
        best = maximize(objective, variables, {"scale": [1.0, -1.0]}, device="cuda", fixed={}, **options)
        assert all(each.is_cuda for each in (best.value, *best.x.values()))
        assert best.value.tolist() == pytest.approx(expected, rel=1e-3)
        assert "2 instances" in str(best)


def test_it_knows_nothing_of_cell_free_networks():
    code = "import sys, torch6dma.problems; print(*{m.split('.')[1] for m in sys.modules if m[:10] == 'torch6dma.'})"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "optim" in loaded
    assert not {"channel", "hardware", "receivers", "system", "solver", "report", "kernels"} & set(loaded)
