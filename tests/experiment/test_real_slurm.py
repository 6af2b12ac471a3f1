"""Studies on a real Slurm of one node, which the tests start on this machine's loopback: make test-slurm."""

import getpass
import json
import os
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
import submitit

from torch6dma.problems import Box, maximize, sweep

pytestmark = pytest.mark.slurm
# The chunks of the last two drops wait while the file `hold` exists, so that a test finds its jobs half done.
MODEL = """
import os, time, torch6dma

class Held(torch6dma.Channel):
    def response(self, csi, design, panel):
        while csi.drops.max() >= 2 and os.path.exists("hold"):
            time.sleep(0.1)
        return super().response(csi, design, panel)
"""
STUDY = """study_file=mine.yaml scenario.num_aps=2 scenario.num_users=2 drops=4 chunk_drops=1 evaluation.samples=16
    schemes=[6dma,fpa] solver.iterations=5 channel._target_=held.Held backend=torch device=cpu""".split()  # noqa: SIM905
JOBS = ("cluster.executor=slurm", "cluster.shards=2", "cluster.gpus=0", "cluster.cpus=1", "hydra.run.dir=out")


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.2)


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


def queue():
    return ask("squeue", "--noheader", "--array", "--format=%i")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="module", autouse=True)
def slurm():
    path = f"{os.environ['PATH']}:/usr/sbin"
    missing = [name for name in ("slurmctld", "slurmd", "sbatch", "munged") if not shutil.which(name, path=path)]
    assert not missing, "Install Slurm's programs; see the Makefile."
    with tempfile.TemporaryDirectory() as name, pytest.MonkeyPatch.context() as patch:
        home, host, user = Path(name), socket.gethostname().partition(".")[0], getpass.getuser()
        home.chmod(0o755)
        (home / "key").write_bytes(os.urandom(128))
        (home / "key").chmod(0o600)
        settings = {
            "ClusterName": "test",
            "SlurmctldHost": f"{host}(127.0.0.1)",
            "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
            "AuthInfo": f"socket={home}/socket,cred_expire=5",  # A requeued job waits for that long.
            "KillWait": 3,
            "SchedulerParameters": "sched_interval=2",
            "ProctrackType": "proctrack/linuxproc",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU",
            "SlurmdParameters": "config_overrides",
            "MailProg": shutil.which("true"),
            **{f"{who}User": user for who in ("Slurm", "Slurmd")},
            **{f"{daemon}Port": free_port() for daemon in ("Slurmctld", "Slurmd")},
            **{key: home / key for key in ("StateSaveLocation", "SlurmdSpoolDir", "SlurmctldPidFile", "SlurmdPidFile")},
            "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
            "PartitionName": "all Nodes=ALL Default=YES",
        }
        (home / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        for variable in [each for each in os.environ if each.startswith(("SLURM", "SBATCH", "SCANCEL", "SQUEUE"))]:
            patch.delenv(variable)
        patch.setenv("PATH", path)
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        files = [f"--{option}={home}/{option.partition('-')[0]}" for option in ("key-file", "pid-file", "seed-file")]
        daemons = [subprocess.Popen(["munged", "--foreground", "--force", f"--socket={home}/socket", *files])]
        try:
            until((home / "socket").exists, 20)
            daemons += [subprocess.Popen([daemon, "-D"]) for daemon in ("slurmctld", "slurmd")]
            until(lambda: ask("sinfo", "--noheader", "--format=%T") == ["idle"], 60)
            yield
            ask("scancel", "--partition=all")
            until(lambda: not queue(), 60)
        finally:
            for daemon in reversed(daemons):
                daemon.terminate()
                daemon.wait()


@pytest.fixture
def study(process, tmp_path):
    """Return a function that starts the study, and one that checks its end against a study that used no jobs."""
    (tmp_path / "held.py").write_text(MODEL)
    (tmp_path / "mine.yaml").write_text("figures: [cdf]")
    assert process("study", *STUDY, "hydra.run.dir=whole").wait() == 0

    def rates(name):
        return [task["sum_rate"] for task in json.loads((tmp_path / name / "study.json").read_text())["tasks"].values()]

    def start(*overrides, hold=True):
        if hold:
            (tmp_path / "hold").touch()
        child = process("study", *STUDY, *JOBS, *overrides)
        until(lambda: not hold or child.poll() is not None or len([*tmp_path.glob("out/chunks/*/*.npz")]) == 2)
        assert child.poll() is None, child.stdout.read()
        return child

    def finish(child):
        (tmp_path / "hold").unlink(missing_ok=True)
        output = child.communicate(timeout=300)[0]
        assert child.returncode == 0, output
        assert rates("out") == [pytest.approx(each, rel=1e-6) for each in rates("whole")]
        until(lambda: not queue(), 30)
        assert not (tmp_path / "out/chunks").exists()
        return output

    return start, finish


def logs(folder):
    return "".join(log.read_text() for log in folder.glob("out/jobs/*_log.out"))


def test_two_shards_with_their_own_memory_option(study):
    start, finish = study
    assert "8 of 8 chunks" in finish(
        start("+cluster.parameters.slurm_additional_parameters.mem-per-cpu=2G", hold=False)
    )


def test_a_cancelled_job_is_named_and_its_shard_runs_again(study, tmp_path):
    start, finish = study
    child = start()
    ask("scancel", first := min(queue()))
    until(lambda: first not in queue())
    (tmp_path / "hold").unlink()
    assert "Shard 0 failed" in child.communicate(timeout=200)[0]
    assert child.returncode == 2
    assert "3 of 8 chunks" in finish(start(hold=False))


def test_a_requeued_job_goes_on(study, tmp_path):
    start, finish = study
    child = start()
    ask("scontrol", "requeue", min(queue()))
    until(lambda: logs(tmp_path).count("Starting with") == 3)
    finish(child)


def test_a_job_that_runs_out_of_time_requeues_itself(study, tmp_path):
    start, finish = study
    child = start("cluster.timeout_min=1")
    until(lambda: "timed-out" in logs(tmp_path) and logs(tmp_path).count("Starting with") > 2)
    finish(child)


def test_a_killed_submitter_finds_its_jobs_again(study, tmp_path):
    start, finish = study
    (child := start()).kill()
    child.wait()
    again = start()
    while "Waiting for the jobs" not in (line := again.stdout.readline()):
        assert line
    assert "0 of 8 chunks" in finish(again)
    assert logs(tmp_path).count("Starting with") == 2


def test_a_stopped_submitter_cancels_its_jobs(study):
    start, finish = study
    (child := start()).terminate()
    child.wait()
    until(lambda: not queue(), 30)
    again = start(hold=False)
    assert "6 of 8 chunks" in finish(again)


def test_a_sweep_as_an_array_of_jobs_has_the_numbers_of_one_process(tmp_path):
    def solve(frequency):
        return maximize(lambda x, data: (frequency * x["z"]).sin().prod(1), {"z": Box(2, 0, 9)}, effort="quick")

    executor = submitit.SlurmExecutor(tmp_path)
    executor.update_parameters(time=5, mem="2G", setup=["export OMP_NUM_THREADS=1"])
    spread = sweep([1, 2, 3], {"ours": solve}, "Frequency", executor=executor)
    for frequency, solution in zip([1, 2, 3], spread.solutions["ours"], strict=True):
        assert solution.x["z"].tolist() == solve(frequency).x["z"].tolist()
    assert len(list(tmp_path.glob("*_[012]_0_result.pkl"))) == 3
