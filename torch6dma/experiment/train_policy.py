"""The command that trains a policy."""

import time
import warnings
from pathlib import Path

from torch6dma.backends import choose_device
from torch6dma.policy import Architecture, save_policy
from torch6dma.policy.training.trainer import Trainer, Training
from torch6dma.presentation.console import Progress
from torch6dma.settings import own_settings, restore, unmet_needs, values_of

from .arguments import for_shell
from .board import Board
from .configured import Config, typed_keys, without_later_defaults
from .folder import claim, first_placement, first_settings
from .options import Output, TrainingOptions
from .schema import GROUPS, PLAIN, check_keys

WEIGHTS = "policy.safetensors"
CHECKPOINT = "checkpoint.safetensors"
LOG_EVERY = 20


def main(config: Config, folder: Path) -> None:
    check_keys(config, [*PLAIN["policy"], *GROUPS["policy"]["full"].settings])
    began = first_settings(folder, config)
    if "policy.steps" in began and "policy.kind" not in began and "policy" not in typed_keys():
        # A training of the message-passing network goes on as that, though it is not the default.
        own = {name: value for name, value in config["policy"].items() if f"policy.{name}" in typed_keys()}
        config["policy"] = {**GROUPS["policy"]["full"].values, **own}
    settings = restore(Training, config)
    every = restore(TrainingOptions, config)
    config["overwrite"] = restore(Output, config).overwrite
    for key, reason in unmet_needs(own_settings(Architecture), values_of(settings)).items():
        if key in typed_keys():
            warnings.warn(f"{key} has no effect {reason}.", stacklevel=1)
    trainer = Trainer(settings, choose_device(config["device"], config["backend"]), config["backend"])

    with claim(
        folder,
        "training",
        without_later_defaults({**config, **first_placement(folder, config), "overwrite": None}),
        config,
        (WEIGHTS, CHECKPOINT, "tensorboard"),
    ):
        if (folder / CHECKPOINT).exists():
            trainer.load_checkpoint(folder / CHECKPOINT)
            print(f"Resuming from step {trainer.taken}, with {settings.steps - trainer.taken} left.", flush=True)
        started = time.perf_counter()
        gains = ""
        with Board(folder / "tensorboard") as board, Progress(settings.steps) as progress:
            writer = board.writer(".")
            while trainer.taken < settings.steps:
                metrics = trainer.step()
                step = trainer.taken
                scalars = (
                    {f"train/{name}": value.item() for name, value in metrics.items()} if step % LOG_EVERY == 0 else {}
                )
                if step % every.validate_every == 0 or step == settings.steps:
                    validation = trainer.validate()
                    scalars.update({f"validation_gain/{name}": gain for name, gain in validation.items()})
                    gains = ", ".join(f"{name} {gain:+.2f}" for name, gain in validation.items())
                for name, value in scalars.items():
                    writer.add_scalar(name, value, step)
                if step % every.checkpoint_every == 0 and step < settings.steps:
                    trainer.save_checkpoint(folder / CHECKPOINT)
                progress.update(step, f"step {step} {gains}")
        save_policy(folder / WEIGHTS, trainer.policy, trainer.record())
        (folder / CHECKPOINT).unlink(missing_ok=True)
    print(f"Validation gain over fpa in bit/s/Hz: {gains}. Training took {time.perf_counter() - started:.0f} s.")
    print("Use it with", for_shell(f"policy.weights={folder / WEIGHTS}"))
