"""`torch6dma.problems` on the simulated GPU, and on a real one where there is one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.simulated_gpu import SimulatedGPU
from examples.papers import cell_free_ports
from torch6dma import Channel, InputError, Panel, Ring, System
from torch6dma import problems as p
from torch6dma.problems import chunks

pytestmark = pytest.mark.filterwarnings("ignore:.* have not converged")
TINY = p.Effort(2, 1, 4, 8)
GENERATOR = torch.Generator().manual_seed(0)
DATA = {
    "direction": torch.rand(3, 2, 3, 2, generator=GENERATOR) - 0.5,
    "gain": torch.randn(3, 2, 3, dtype=torch.complex64, generator=GENERATOR),
}
TX = {"tx": p.Antennas(3, (2, 2))}


@pytest.fixture(params=["simulated", "real"])
def gpu(request):
    if request.param == "real":
        yield request.getfixturevalue("cuda")
        return
    with SimulatedGPU() as simulated:
        yield simulated


def channel(x, data):
    return p.multipath(x["tx"], data["direction"], data["gain"])


def forced_rate(x, data):
    h = channel(x, data)
    return p.rates(h, p.zero_forcing(h, torch.tensor(3.0)), data["noise"]).sum(-1)


def faded_rate(x, data, fading):
    h = channel(x, data)[:, None] + 0.2 * fading(2, 3)
    return p.rates(h, p.maximum_ratio(h)).sum(-1).mean(1)


class Ellipse(p.VariableKind):
    centre = torch.tensor([1.0, 0.0])

    def __init__(self):
        self.parts = {"radii": [torch.tensor([2.0, 2.0])]}

    def draw(self, random):
        return random.normal(2) + self.centre

    def project(self, x):
        inner = (x - self.centre) / self.parts["radii"][0]
        return self.centre + self.parts["radii"][0] * inner / inner.norm(dim=-1, keepdim=True).clamp_min(1)


def dual_values(x, data):
    h = channel(x, data)
    fair = p.sinr(h, p.max_min_precoder(h, 2.0, iterations=1)).amin(1)
    return fair - p.least_power_precoder(h, 0.5, iterations=1).abs().square().sum((1, 2))


FURTHER_KINDS = {
    "tx": p.Trajectory(3, (2, 2), 0.5, start=[0, 0]),
    "q": p.Covariance(3, [1, 2, 3]),
    "shares": p.Simplex(2),
    "phases": p.Phases(3, levels=4),
    "gain": p.Box((), 1e-3, 10, log=True),
}


def of_further_kinds(x, data):
    sent = p.beampattern_gain(x["tx"], data["direction"][:, 0], covariance=x["q"]).sum(1)
    heard = (channel(x, data) * x["phases"][:, None]).sum(2).abs()
    return sent + (x["shares"] * heard).log1p().sum(1) - x["gain"].log().square()


ROUTES = {
    "shared data": lambda **o: p.maximize(forced_rate, TX, DATA, shared={"noise": [0.5, 2.0]}, **o),
    "fading": lambda **o: p.maximize(faded_rate, TX, DATA, samples=256, **o),
    "own kind": lambda **o: p.maximize(lambda x, data: x["z"].sum(1), {"z": Ellipse()}, **o),
    "a bound": lambda **o: p.minimize(lambda x, _: p.direction_crb(x["tx"], torch.tensor(9.0)).sum(1), TX, **o),
    "limits for each instance and antenna": lambda **o: p.maximize(
        lambda x, data: p.rates(channel(x, data), x["w"]).sum(1),
        TX | {"w": p.Precoder(3, 2, [1, 2, 3], per_antenna=True, channel=channel)},
        DATA,
        **o,
    ),
    "duality": lambda **o: p.maximize(dual_values, TX, DATA, **o),
    "further kinds": lambda **o: p.maximize(of_further_kinds, FURTHER_KINDS, DATA, **o),
    "following": lambda **o: p.maximize_min(
        lambda x, data: p.sinr(channel(x, data), x["w"]), TX | {"w": p.Precoder(3, 2, 5, channel=channel)}, DATA, **o
    ),
}


@pytest.mark.parametrize("name", ROUTES)
def test_a_route_gives_the_cpus_values(gpu, name):
    found = ROUTES[name](device="auto", effort=TINY, dtype=torch.float64)
    expected = ROUTES[name](effort=TINY, dtype=torch.float64)
    assert (found.value.is_cuda, expected.value.is_cuda) == (True, False)
    torch.testing.assert_close(found.value.cpu(), expected.value, rtol=1e-2, atol=0)


def test_the_example_of_ports(gpu):
    data = cell_free_ports.draw(2, 2)
    found, expected = (cell_free_ports.solve(data, device=each, effort=p.Effort(1, 0)) for each in ("cuda", "cpu"))
    torch.testing.assert_close(found, expected)


def test_a_constant_of_the_cpu_is_named_with_the_remedy(gpu):
    weights = torch.ones(2)
    with pytest.raises(InputError, match="Pass such a constant in shared="):
        p.maximize(lambda x, data: (x["z"] * weights).sum(1), {"z": p.Box(2, 0, 1)}, device="cuda")


@pytest.mark.parametrize("name", ["mps", torch.device("mps"), "meta", "gpu"])
def test_other_devices_are_refused_by_name(name):
    with pytest.raises(InputError, match=f"device={name} cannot be used, expected auto, cpu, cuda or cuda:N"):
        ROUTES["own kind"](device=name)


def test_no_formula_waits_for_a_large_matrix():
    with SimulatedGPU() as simulated:
        h = torch.randn(20, 17, 18, dtype=torch.complex64, device="cuda")
        counts = simulated.count()
        for precoder in (p.zero_forcing(h), p.regularized_zero_forcing(h, 1.0), p.wmmse(h, 1.0, iterations=1)):
            assert p.rates(h, precoder).is_cuda
    assert not counts.waits


def test_the_data_go_to_the_host_once_however_many_instances():
    def waits(copies):
        data = {name: each[:1].repeat_interleave(copies, 0) for name, each in DATA.items()}
        with SimulatedGPU() as simulated:
            counts = simulated.count()
            p.maximize(faded_rate, TX, data, samples=512, device="cuda", fixed={"tx": torch.eye(3)[:, :2]})
        return sum(count for place, count in counts.waits.items() if "chance" in place)

    assert waits(2) == waits(12)


def on_a_small_card(monkeypatch, most):
    """Return the list of the chunks' sizes, which fills as a search goes on."""
    sizes, solve_chunk = [], chunks._solve_chunk

    def limited(problem, *rest):
        sizes.append(problem.instances)
        if problem.instances > most:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return solve_chunk(problem, *rest)

    monkeypatch.setattr(chunks, "_solve_chunk", limited)
    return sizes


def nearest(wanted, size, **options):
    variables = {"z": p.Box(size, 0, 1)}
    return p.minimize(lambda x, data: (x["z"] - data["z"]).square().sum(1), variables, {"z": wanted}, **options)


def test_a_gpu_takes_as_many_instances_as_it_can_hold(monkeypatch):
    sizes = on_a_small_card(monkeypatch, 0)
    with SimulatedGPU(free_gb=20), pytest.raises(torch.OutOfMemoryError), pytest.warns(UserWarning, match="halved"):
        nearest(torch.rand(3000, 1), 40, device="cuda")
    assert (sizes[0], sizes[-1]) == (3000, 1)


def test_running_out_of_memory_halves_the_chunks(monkeypatch):
    sizes, wanted = on_a_small_card(monkeypatch, 15), torch.rand(30, 1)
    with pytest.warns(UserWarning, match="chunks are halved"):
        best = nearest(wanted, 1, effort=p.Effort(1, 0, 2, 20))
    assert (sizes[0], sum(sizes[1:])) == (30, 30)
    torch.testing.assert_close(best.x["z"], wanted)


@pytest.mark.parametrize("samples", [None, 8])
def test_a_batch_that_a_solver_refuses_for_its_size_is_no_singular_row(samples):
    def objective(x, data, *fading):
        count = fading[0](1).shape[1] if fading else 1
        if len(x["z"]) * count > (2000 if fading else 7):
            raise torch.linalg.LinAlgError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE, when calling syevjBatched")
        return -(x["z"][:, 0] - 0.25).square() + 1

    best = p.maximize(objective, {"z": p.Box(1, 0, 1)}, samples=samples, effort=p.Effort(8, 0, 10, 20))
    assert best.value.item() == pytest.approx(1, abs=1e-4)


class TF32(TorchDispatchMode):
    """Rounds the factors of each real matrix product to ten bits."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ in ("mm", "bmm") and args[0].dtype == torch.float32:
            args = [((each.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32) for each in args]
        return function(*args, **(kwargs or {}))


@pytest.fixture
def allow_tf32():
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


def test_phases_stay_exact_under_tf32(allow_tf32):
    positions, directions = 933 * (torch.rand(9, 3) - 0.5), torch.rand(5, 3) - 0.5
    csi = Ring("uniform", 2, 3).csi(1)
    systems = [System(Panel(), channel=Channel(wavefront=each)) for each in ("plane", "spherical")]

    def responses(dtype):
        found = [
            p.steering(positions.to(dtype), directions),
            p.near_field_steering(positions.to(dtype), 900 * directions),
        ]
        for system in systems:
            drops = Ring("uniform", 2, 3).csi(1, dtype=dtype)
            home = system.home(csi).to("cpu", dtype)
            design = home.with_values({"orientations": home.orientations + 0.3})
            found.append(system.channel.response(drops, design, system.panel))
        return found

    with TF32():
        rounded = responses(torch.float32)
        assert (positions @ directions.T - positions.double() @ directions.T.double()).abs().max() > 0.03
    for found, true in zip(rounded, responses(torch.float64), strict=True):
        assert (found - true).abs().max() < 1.5e-3 * true.abs().max()


def test_tf32_is_named(allow_tf32, command):
    from torch6dma.experiment.check import describe

    assert "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE=0" in describe(torch.device("cpu"))
    with SimulatedGPU(), pytest.warns(UserWarning, match="may round matrix products to TF32"):
        ROUTES["own kind"](device="cuda", effort=p.Effort(1, 0, 1, 2))


def test_a_store_and_the_figures_take_a_gpus_answers(gpu, tmp_path):
    first, second = (ROUTES["following"](device="auto", effort=TINY, store=tmp_path) for _ in range(2))
    assert (second.reused, second.value.is_cuda) == (3, True)
    assert torch.equal(first.value, second.value)
    figures = second.plot_convergence(), second.plot_layout(), second.plot_gain_map(channel, DATA)
    assert all(figure.axes[0].lines for figure in (*figures, second.plot_beampattern()))
