"""The commands on other people's machines and clusters."""

import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torch6dma import Comparison, Ring
from torch6dma.comparison.workload import Workload
from torch6dma.experiment import jobs, shards, slurm
from torch6dma.experiment.arguments import for_hydra
from torch6dma.experiment.configured import Configured
from torch6dma.experiment.options import Cluster

CASES = Path(__file__).parents[1] / "data/cases"
TINY = ("scenario.num_aps=2", "scenario.num_users=2", "drops=4", "evaluation.samples=16", "schemes=[fpa]")


def schemes(folder):
    return json.loads((folder / "results.json").read_text())["schemes"]


def test_paths_work_as_typed_and_printed_commands_can_be_pasted(command, tmp_path, monkeypatch):
    odd = tmp_path / "Süd 基站 [a=1], it's (x)"
    odd.mkdir()
    for name in ("aps", "paths"):
        (odd / f"{name}.csv").write_text((CASES / f"{name}.csv").read_text().replace("A,", "Süd,"))
    site = ["scenario=site", *(f"scenario.{name}={odd.name}/{name}.csv" for name in ("aps", "paths"))]
    site += ["schemes=[fpa]", "receiver=serial", "receiver.order=[B,Süd]"]
    with monkeypatch.context() as patch:
        patch.setattr("torch6dma.experiment.run.collect", lambda _: signal_stop())
        stopped = command("run", *site, f"hydra.run.dir={odd.name}/007")
    assert shlex.split(stopped.out.partition("Watch with: ")[2]) == ["tensorboard", "--logdir", str(odd / "007")]
    assert command("run", *site, *shlex.split(stopped.err.partition("the command with ")[2])).code == 0
    assert command("score", f"design={odd / '007/designs/fpa.npz'}", "hydra.run.dir=1e3").code == 0
    assert (tmp_path / "1e3/score.json").exists()


def signal_stop():
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    "override",
    ["scenario.aps='a b.csv'", r"scenario.aps=a\=b.csv", "policy.weights=null", "hydra.run.dir=o/${seed}", "drops=["],
)
def test_what_hydra_understood_before_is_left_alone(override):
    assert for_hydra(override) == override


def test_a_sweeper_gets_the_objective_and_a_saved_config_runs_again(command, tmp_path, monkeypatch):
    returned = []
    monkeypatch.setattr("hydra._internal.hydra.Hydra.multirun", recording(returned))
    assert (
        command("run", "-m", *TINY[:4], "schemes=[6dma,fpa]", "solver.iterations=5", "seed=3", "hydra.sweep.dir=m").code
        == 0
    )
    assert returned[0][0][0].return_value == pytest.approx(schemes(tmp_path / "m/0")["6dma"]["mean"])
    assert command("run", "--config-path", "m/0", "--config-name", "config", "hydra.run.dir=again").code == 0
    assert schemes(tmp_path / "again")["6dma"]["sum_rate"] == schemes(tmp_path / "m/0")["6dma"]["sum_rate"]


def recording(returned):
    from hydra._internal.hydra import Hydra

    multirun = Hydra.multirun
    return lambda *arguments, **options: returned.append(multirun(*arguments, **options))


FORK = """
import multiprocessing, torch, torch6dma
def rate(drops):
    return torch6dma.evaluate(torch6dma.Ring().csi(drops), samples=32).sum_rate.tolist()
torch.set_num_threads(2)
expected = rate(40)
with multiprocessing.get_context("fork").Pool(1) as pool:
    torch.testing.assert_close(pool.apply_async(rate, [40]).get(100), expected)
"""


def test_a_forked_worker_survives_a_parent_that_used_the_kernels(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert subprocess.run([sys.executable, "-c", FORK], timeout=200).returncode == 0


NO_CACHE = """
import numba.core.caching, torch
def refuse(self):
    raise PermissionError
numba.core.caching._CacheLocator.ensure_cache_path = refuse
from torch6dma.channel import Fading, Stream
print(Fading.of(torch.arange(1), 0, Stream.FIT, 2).draw(torch.arange(3)[None]).shape)
"""


def test_without_a_writable_cache_there_is_one_warning():
    done = subprocess.run([sys.executable, "-c", NO_CACHE], capture_output=True, text=True)
    assert "[1, 2, 3]" in done.stdout
    assert done.stderr.count("No folder is writable") == done.stderr.count("Compiling the CPU kernels") == 1


@pytest.fixture
def study(command, tmp_path):
    (tmp_path / "mine.yaml").write_text("figures: [cdf]")
    return lambda *overrides: command("study", "study_file=mine.yaml", *TINY, "hydra.run.dir=out", *overrides)


@pytest.fixture
def on_slurm(study, tmp_path, monkeypatch):
    tools = tmp_path / "slurm"
    tools.mkdir()
    for name in ("sbatch", "srun", "sacct", "squeue", "scancel"):
        stand_in = Path(__file__).with_name("slurm_stand_in.py")
        (tools / name).write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, "-S", str(stand_in), name])} "$@"\n')
        (tools / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tools}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SLURM_STAND_IN", str(tools))
    monkeypatch.setenv("PYTHONPATH", os.environ.get("PYTHONPATH", ""))
    for name, value in {"REQUEUE_SECONDS": 0.5, "SILENT_SECONDS": 0.5, "QUERY_SECONDS": (0, 0)}.items():
        monkeypatch.setattr(slurm, name, value)
    monkeypatch.setattr(jobs, "POLL_SECONDS", 0.1)

    def run(states, working=("squeue", "sacct"), *overrides):
        (tools / "script").write_text(json.dumps({"states": states, "working": working}))
        return study("cluster.executor=slurm", "cluster.shards=1", *overrides)

    return run


def test_a_suspended_or_requeued_job_is_waited_for(on_slurm, tmp_path):
    assert on_slurm(["PENDING", *["SUSPENDED"] * 8, "PREEMPTED", "REQUEUED", "RUNNING"], ["sacct"]).code == 0
    assert {"#SBATCH --mem=6GB", "#SBATCH --gpus-per-node=1"} <= set(
        (tmp_path / "slurm/job.sh").read_text().splitlines()
    )
    assert [task["device"] for task in json.loads((tmp_path / "out/study.json").read_text())["tasks"].values()] == [
        "cpu"
    ]


@pytest.mark.parametrize(
    ("state", "working", "reason"),
    [
        ("PREEMPTED", ["squeue", "sacct"], "(PREEMPTED)"),
        ("CANCELLED by 1000", ["sacct"], "(CANCELLED)"),
        ("CANCELLED", ["squeue"], "(no longer queued)"),
        ("CANCELLED", [], "(unknown to squeue and sacct)"),
    ],
)
def test_a_job_that_will_not_come_back_is_named(on_slurm, state, working, reason):
    done = on_slurm(["PENDING", state], working)
    assert done.code == 2
    assert f"Shard 0 failed {reason}" in done.err


@pytest.mark.parametrize("value", ["slurm_additional_parameters=5", "slurm_setup=3", "colour=red", "mem_gb=lots"])
def test_malformed_parameters_get_one_message(on_slurm, value):
    done = on_slurm(["FAILED"], ["sacct"], f"+cluster.parameters.{value}")
    assert (done.code, len(done.err.splitlines())) == (2, 1)
    assert "cluster.parameters" in done.err


@pytest.mark.parametrize(
    ("given", "sent", "left_out"),
    [
        ("slurm_gres=gpu:a100:1", "--gres=gpu:a100:1", "--gpus-per-node"),
        ("slurm_gres=tmpfs:10G", "--gres=tmpfs:10G,gpu:1", "--gpus-per-node"),
        ("slurm_additional_parameters.gpus=1", "--gpus=1", "--gpus-per-node"),
        ("slurm_cpus_per_task=null", "--gpus-per-node=1", "--cpus-per-task"),
        ("slurm_mem=null", "--gpus-per-node=1", "--mem"),
        ("slurm_additional_parameters.mem=null", "--gpus-per-node=1", "--mem"),
        ("slurm_mem_per_cpu=2G", "--mem-per-cpu=2G", "--mem="),
        ("slurm_additional_parameters.mem-per-gpu=9G", "--mem-per-gpu=9G", "--mem="),
        ("slurm_additional_parameters.cpus_per_gpu=3", "--cpus-per-gpu=3", "--cpus-per-task"),
    ],
)
def test_an_option_replaces_the_default_that_it_excludes(on_slurm, tmp_path, given, sent, left_out):
    on_slurm(["FAILED"], ["sacct"], f"+cluster.parameters.{given}")
    script = (tmp_path / "slurm/job.sh").read_text()
    assert f"#SBATCH {sent}\n" in script
    assert left_out not in script


def test_a_study_inside_a_job_passes_none_of_its_cores_or_memory_to_the_shards(on_slurm, monkeypatch):
    inherited = ["SLURM_CPU_BIND", "SLURM_CPU_BIND_LIST", "SLURM_CPUS_PER_TASK", "SLURM_MEM_PER_NODE"]
    for name in [*inherited, "SLURM_CLUSTER_NAME"]:
        monkeypatch.setenv(name, "1")
    on_slurm(["FAILED"], ["sacct"])
    assert [name for name in [*inherited, "SLURM_CLUSTER_NAME"] if name in os.environ] == ["SLURM_CLUSTER_NAME"]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("slurm_gres=gpu:1", "+cluster.parameters.gpus_per_node=1", "gres together with gpus_per_node"),
        ("slurm_mem_per_cpu=2G", "cluster.host_memory_gb=8", "mem_per_cpu together with cluster.host_memory_gb"),
        ("slurm_additional_parameters.clusters=all", "cluster.cpus=1", "Name one cluster"),
    ],
)
def test_options_that_slurm_rules_out_are_refused_at_once(on_slurm, tmp_path, first, second, message):
    done = on_slurm(["FAILED"], ["sacct"], f"+cluster.parameters.{first}", second)
    assert (done.code, message in done.err, (tmp_path / "out").exists()) == (2, True, False)


def test_jobs_on_another_cluster_are_looked_for_there(on_slurm, monkeypatch):
    asked, ask = [], slurm._ask
    monkeypatch.setattr(slurm, "_ask", lambda *command: asked.append(command[:2]) or ask(*command))
    on_slurm(["FAILED"], ["sacct"], "+cluster.parameters.slurm_additional_parameters.clusters=far")
    assert set(asked) == {(tool, "--clusters=far") for tool in ("squeue", "sacct", "scancel")}


def test_work_planned_for_a_gpu_resumes_on_any_device(on_slurm, study, tmp_path):
    assert on_slurm(["FAILED"], ["sacct"], "drops=150").code == 2
    shards.Shard(str(tmp_path / "out/chunks/shard-0.json"))()
    assert "0 of 1 chunks to compute" in study("drops=150", "device=cpu", "chunk_drops=7").out
    assert (tmp_path / "out/study.json").exists()


def test_local_jobs_spread_over_the_users_gpus(monkeypatch, tmp_path):
    def devices(name):
        run = Configured({}, Workload.of(Comparison(Ring(), device=name), gpu_elsewhere=True))
        return jobs.local_devices(Cluster("local"), shards.Unit(run, "fpa", tmp_path, range(1)))

    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(jobs, "installed_gb", lambda: 100)
    assert [devices("cuda"), devices("cuda:1")] == [["cuda:0", "cuda:1", "cuda:2"], ["cuda:1"]]
    monkeypatch.setattr(jobs, "installed_gb", lambda: 4)
    assert devices("cpu") == ["cpu"]
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0")  # as submitit leaves it
    shards.Shard.write(tmp_path, 0, [], torch.get_num_threads(), device="cuda:1", visible_gpus="4,GPU-ab")()
    assert os.environ["CUDA_VISIBLE_DEVICES"] == "4,GPU-ab"
