"""Whether Slurm jobs have ended, and cancelling them.

submitit takes a suspended job for ended, and a preempted or unknown one for running.
"""

import subprocess
import time
from collections.abc import Mapping
from pathlib import Path

# From the job state codes in the manual of squeue. In any other state a job may still run.
ENDED = (
    "BOOT_FAIL",
    "CANCELLED",
    "COMPLETED",
    "DEADLINE",
    "FAILED",
    "NODE_FAIL",
    "OUT_OF_MEMORY",
    "PREEMPTED",
    "TIMEOUT",
)
GONE = "no longer queued"
UNKNOWN = "unknown to squeue and sacct"
REQUEUE_SECONDS = 15.0  # for a job that has ended to come back
SILENT_SECONDS = 90.0  # for a job that Slurm does not report on to show a sign of life
QUERY_SECONDS = (1.0, 30.0)  # between queries, at first and at most


def _ask(*command: str) -> dict[str, str] | None:
    """Return each job's state from lines of ``id|state``, or None if the command fails."""
    try:
        answer = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if answer.returncode:
        return {} if "Invalid job id" in answer.stderr else None
    states = {}
    for job, state, *_ in (line.split("|") for line in answer.stdout.splitlines() if "|" in line):
        array, _, span = job.partition("_[")  # pending tasks, as in 12_[0-3,5%2]
        limits = [part.split("-") for part in span.rstrip("]").partition("%")[0].split(",")] if span else []
        for name in [f"{array}_{i}" for ends in limits for i in range(int(ends[0]), int(ends[-1]) + 1)] or [job]:
            states[name] = state.strip().split(" ")[0].rstrip("+")
    return states


class Watch:
    """``heartbeats`` maps each job's identifier to a file that it touches while it runs.

    ``cluster`` is the one that the jobs were sent to, if it is not the local one.
    """

    def __init__(self, heartbeats: Mapping[str, str], cluster: str | None = None) -> None:
        self.where = [f"--clusters={cluster}"] if cluster else []
        self.heartbeats = heartbeats
        self.started = time.monotonic()
        self.asked = -float("inf")
        self.seen: dict[str, tuple[str, float, float]] = {}  # the state, the heartbeat, and since when

    def ending(self, job: str) -> str | None:
        """Return how a job ended, or None while it may still do work."""
        now = time.monotonic()
        if now - self.asked >= min(QUERY_SECONDS[0] + (now - self.started) / 20, QUERY_SECONDS[1]):
            self._update()
        state, _, since = self.seen[job]
        patience = SILENT_SECONDS if state == UNKNOWN else REQUEUE_SECONDS
        return state if state in (*ENDED, GONE, UNKNOWN) and self.asked - since >= patience else None

    def cancel(self, *filters: str) -> None:
        _ask("scancel", *self.where, *filters, *self.heartbeats)

    def _update(self) -> None:
        jobs = ",".join({job.partition("_")[0] for job in self.heartbeats})
        self.asked = time.monotonic()
        queued = _ask("squeue", *self.where, "--noheader", "--array", "--format=%i|%T", "-j", jobs)
        recorded = _ask("sacct", *self.where, "-o", "JobID,State,NodeList", "--parsable2", "-j", jobs) or {}
        for job, path in self.heartbeats.items():
            state = (queued or {}).get(job) or recorded.get(job, UNKNOWN)
            if queued is not None and job not in queued and state not in ENDED:
                state = GONE
            status = state, Path(path).stat().st_mtime
            if self.seen.get(job, ())[:2] != status:
                self.seen[job] = (*status, self.asked)
