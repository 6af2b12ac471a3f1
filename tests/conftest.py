import gc
import json
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from hypothesis import HealthCheck, settings
from matplotlib.image import imsave

from torch6dma import backends
from torch6dma.channel import StatisticalCSI, direction, mount_matrix, to_frame
from torch6dma.report.style import Figure

ROOT = Path(__file__).parents[1]
settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
gc.set_threshold(50_000)  # At the default, walking the libraries' objects takes 7% of the time.

# The suite runs on the CPU on every machine, and so do its child processes. Only the fixture `cuda` shows a GPU.
# The workers of pytest-xdist are such children too, so they first take back the GPUs that the machine had.
VISIBLE = json.loads(os.environ.setdefault("TESTS_GPUS", json.dumps(os.environ.get("CUDA_VISIBLE_DEVICES"))))
os.environ.pop("CUDA_VISIBLE_DEVICES", None)
if VISIBLE is not None:
    os.environ["CUDA_VISIBLE_DEVICES"] = VISIBLE
HAS_GPU = torch.cuda.is_available()
REAL_CUDA = {name: getattr(torch.cuda, name) for name in ("is_available", "device_count")}
if HAS_GPU:
    torch.cuda.init()  # This process then keeps its GPU, whatever the variable below says.
    torch.cuda.device_count()
os.environ["CUDA_VISIBLE_DEVICES"] = ""
os.environ["TORCH_ALLOW_TF32_CUBLAS_OVERRIDE"] = "0"
torch.cuda.is_available = lambda: False
torch.cuda.device_count = lambda: 0
torch.set_float32_matmul_precision("highest")


@pytest.fixture
def cuda(monkeypatch):
    if not HAS_GPU:
        pytest.skip("needs a CUDA GPU")
    for name, function in REAL_CUDA.items():
        monkeypatch.setattr(torch.cuda, name, function)
    if VISIBLE is None:
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    else:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", VISIBLE)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def same_threads():
    """A shard sets its process's threads, and sums round differently on another number of them."""
    threads = torch.get_num_threads()
    yield
    torch.set_num_threads(threads)


@pytest.fixture(autouse=True)
def untried_devices():
    """Tests make up GPUs that work and GPUs that do not."""
    backends.devices._fault.cache_clear()


@pytest.fixture(autouse=True)
def blank_figures(request, monkeypatch):
    """Rendering is most of a small run's time."""

    def blank(figure, file, **_):
        imsave(file, [[0.0]], format="png")

    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr(Figure, "savefig", blank)


@pytest.fixture(params=["torch", "fused"])
def backend(request):
    return request.param


@pytest.fixture
def case():
    """The reference case as a batch of one drop."""
    raw = json.loads((ROOT / "tests/data/small_case.json").read_text())
    values = {
        key: torch.tensor(value, dtype=torch.float64)[None] for key, value in raw.items() if isinstance(value, list)
    }
    values.update({key: torch.view_as_complex(values[key]) for key in ("fading", "channel", "c", "grad_c")})
    case = SimpleNamespace(**values)
    mounts = mount_matrix(case.boresight_azimuth_deg.deg2rad(), case.downtilt_deg.deg2rad())
    arrivals = direction(case.azimuth_deg.deg2rad(), case.zenith_deg.deg2rad())
    case.csi = StatisticalCSI(to_frame(arrivals, mounts), case.power, torch.arange(1))
    case.team_rates = json.loads((ROOT / "tests/data/team_mmse_rates.json").read_text())
    return case


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command in this process, from an empty folder. Returns its exit code and output."""
    import threading
    import warnings

    from torch6dma.experiment import cli

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(threading, "excepthook", threading.excepthook)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "0")

    def call(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        try:
            getattr(cli, name)()
            code = 0
        except SystemExit as stop:
            code = stop.code
        captured = capsys.readouterr()
        return SimpleNamespace(code=code, out=captured.out, err=captured.err)

    return call


@pytest.fixture
def process(tmp_path):
    """Start a script of train/ as a process of its own, from an empty folder."""
    started = []

    def start(name, *arguments, **options):
        line = [sys.executable, str(ROOT / "train" / f"{name}.py"), *map(str, arguments)]
        started.append(
            subprocess.Popen(line, cwd=tmp_path, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
        )
        return started[-1]

    yield start
    for child in started:
        child.kill()
        child.wait()
        child.stdout.close()


@pytest.fixture
def wait_for():
    """Block until a file that matches a pattern exists, while the process is still running."""
    import time

    def wait(child, folder, pattern):
        while not any(folder.glob(pattern)):
            assert child.poll() is None, child.stdout.read()
            time.sleep(0.005)

    return wait
