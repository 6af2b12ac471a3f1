"""The command that trains a policy."""

import time
from pathlib import Path

from torch6dma.backends import BACKENDS, choose_device
from torch6dma.design import Panel
from torch6dma.errors import check_choice, check_count
from torch6dma.policy import Architecture, save_policy
from torch6dma.policy.training import Trainer, Training

from .board import Board
from .console import Progress
from .folder import claim
from .job import Config
from .settings import build, check_flag

WEIGHTS, CHECKPOINT = "policy.safetensors", "checkpoint.safetensors"
LOG_EVERY = 20


def main(config: Config, folder: Path) -> None:
    values = dict(config["policy"])
    validate_every, checkpoint_every = values.pop("validate_every"), values.pop("checkpoint_every")
    check_count("policy.validate_every", validate_every)
    check_count("policy.checkpoint_every", checkpoint_every)
    check_choice("backend", config["backend"], BACKENDS)
    check_flag("overwrite", config["overwrite"])
    architecture = Architecture(*(values.pop(key) for key in ("width", "layers", "moves")))
    panel = build(Panel, "array", config["array"])
    settings = build(Training, "policy", values, seed=config["seed"], architecture=architecture, panel=panel)
    trainer = Trainer(settings, choose_device(config["device"], config["backend"]), config["backend"])

    with claim(folder, "training", {**config, "overwrite": None}, config, (WEIGHTS, CHECKPOINT, "tensorboard")):
        if (folder / CHECKPOINT).exists():
            trainer.load_checkpoint(folder / CHECKPOINT)
            print(f"Resuming from step {trainer.taken}.", flush=True)
        started, gains = time.perf_counter(), ""
        with Board(folder / "tensorboard") as board, Progress(settings.steps) as progress:
            writer = board.writer(".")
            while trainer.taken < settings.steps:
                metrics, step = trainer.step(), trainer.taken
                scalars = (
                    {f"train/{name}": value.item() for name, value in metrics.items()} if step % LOG_EVERY == 0 else {}
                )
                if step % validate_every == 0 or step == settings.steps:
                    validation = trainer.validate()
                    scalars.update({f"validation_gain/{name}": gain for name, gain in validation.items()})
                    gains = ", ".join(f"{name} {gain:+.2f}" for name, gain in validation.items())
                for name, value in scalars.items():
                    writer.add_scalar(name, value, step)
                if step % checkpoint_every == 0 and step < settings.steps:
                    trainer.save_checkpoint(folder / CHECKPOINT)
                progress.update(step, f"step {step} {gains}")
        save_policy(folder / WEIGHTS, trainer.policy, trainer.record())
        (folder / CHECKPOINT).unlink(missing_ok=True)
    print(f"Validation gain over fpa in bit/s/Hz: {gains}. Training took {time.perf_counter() - started:.0f} s.")
    print(f"Use it with policy.weights={folder / WEIGHTS}")
