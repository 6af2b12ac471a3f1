"""The settings that belong to a command and not to the library."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from torch6dma.comparison import Errors
from torch6dma.errors import check_count
from torch6dma.settings import Settings, setting

JOBS = "cluster.executor"
SLURM = "cluster.executor=slurm"


@dataclass(frozen=True)
class Output(Settings):
    overwrite: bool = setting(False, "Replace what the run folder holds")


@dataclass(frozen=True)
class ScoreOptions(Settings):
    design: str | None = setting(None, "The design file to score")
    design_drop: str | int | None = setting(None, "Use the pose of the drop with this label for every drop")
    errors: Errors = field(default_factory=Errors)


@dataclass(frozen=True)
class Cluster(Settings):
    section = "cluster"
    executor: str | None = setting(None, "Where shards run; null is this process", choices=("local", "slurm"))
    shards: int = setting(8, "The jobs that the chunks are dealt to", 1)
    only: Sequence[int] | None = setting(None, "Run just these shards, as in [3]", 0)
    gpus: int = setting(1, "GPUs a job; 0 is for CPU nodes", 0, 1, needs=JOBS)
    cpus: int = setting(2, "Cores a job", 1, needs=JOBS)
    host_memory_gb: float | None = setting(None, "Memory a job; null is what its settings need", 0.1, needs=SLURM)
    timeout_min: int = setting(120, "A job's time limit in minutes", 1, needs=JOBS)
    partition: str | None = setting(None, "The Slurm partition", needs=SLURM)
    parameters: Mapping[str, Any] = setting(
        {}, "More for submitit, as in +cluster.parameters.slurm_account=NAME", needs=JOBS
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for shard in self.only or []:
            check_count("An entry of cluster.only", shard, 0, self.shards - 1)


@dataclass(frozen=True)
class StudyOptions(Settings):
    study_file: str | None = setting(None, "Your own study, in place of a preset")
    cluster: Cluster = field(default_factory=Cluster)


@dataclass(frozen=True)
class TrainingOptions(Settings):
    section = "policy"
    validate_every: int = setting(2000, "Steps between validations", 1)
    checkpoint_every: int = setting(500, "Steps between checkpoints", 1)


SMOKE = {"steps": 60, "drops": 8, "width": 16, "validation_drops": 4, "validate_every": 30, "checkpoint_every": 10}
UNROLLED = {"kind": "unrolled", "heads": 6, "trial_moves": 6, "moves": 18}
TRIALS = {"steps": 8000, "drops": 16, "samples": 32, "fit_samples": 48, "lr": 3e-3, "validate_every": 1000}
POLICY_PRESETS: dict[str, tuple[str, Mapping[str, Any]]] = {
    "shipped": ("The policy as it is shipped, with the values below; the default", {**UNROLLED, **TRIALS}),
    "full": ("A message-passing network in its place", {}),
    "smoke": ("A few seconds, to check an installation", SMOKE),
}
