"""Entry points. Each turns Hydra overrides into a plain dictionary, and every expected failure into one message."""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from torch6dma.errors import InputError

_PACKAGE = Path(__file__).resolve().parents[1]
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"  # a wheel, or a checkout


def _fail(message: str, code: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(code)


def _terminate(number: int, frame: Any) -> NoReturn:
    raise KeyboardInterrupt(number)


@contextmanager
def _plain_failures(folder: Path | None = None) -> Iterator[None]:
    resume = f" Finished work is saved. To resume, repeat the command with hydra.run.dir={folder}" if folder else ""
    warnings.formatwarning = lambda message, *_: f"Warning: {message}\n"
    signal.signal(signal.SIGTERM, _terminate)
    # TensorBoard's writer thread hands its OSError to the main thread as well, where it is reported once.
    threading.excepthook = lambda info: None if info.exc_type is OSError else threading.__excepthook__(info)
    try:
        yield
    except InputError as error:
        _fail(f"Error: {error}", 2)
    except OmegaConfBaseException as error:
        _fail(f"Error: {' '.join(str(error).split())}", 2)
    except OSError as error:
        _fail(f"Error: {error}.{resume}", 1)
    except KeyboardInterrupt as stop:
        _fail(f"Stopped.{resume}", 128 + (stop.args[0] if stop.args else signal.SIGINT))
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(
            text in str(error) for text in ("out of memory", "allocate memory")
        ):
            raise
        _fail("Error: out of memory. Set a lower memory_gb, with a new run folder.", 1)


def _hydra_command(config_name: str, module: str) -> Callable[[], None]:
    def task(config: DictConfig) -> None:
        folder = Path(HydraConfig.get().runtime.output_dir)
        try:
            with _plain_failures(folder):
                # Imported late, so that --help and a mistyped override do not wait for torch.
                main = import_module(f"torch6dma.experiment.{module}").main
                main(OmegaConf.to_container(config, resolve=True, throw_on_missing=True), folder)
        finally:
            with suppress(OSError):
                folder.rmdir()  # Hydra made it; it is empty if the command was refused.

    def command() -> None:
        try:
            with _hydra_failures():
                hydra.main(str(CONF), config_name, version_base="1.3")(task)()
        except KeyboardInterrupt:
            _fail("Stopped.", 130)

    return command


@contextmanager
def _hydra_failures() -> Iterator[None]:
    """Have Hydra raise its errors, which it would print with a traceback, and report them in a line or two."""
    asked = os.environ.get("HYDRA_FULL_ERROR") == "1"
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        yield
    except BrokenPipeError:  # as in --help | head
        sys.exit(1)
    except (HydraException, OmegaConfBaseException, OSError, YAMLError) as error:
        if asked:
            raise
        text = str(error).split("Config search path")[0]
        if "To append to your config" in text:
            text = text.split("To append to your config")[0] + " There is no such setting, or not with these groups."
        cause = "" if error.__cause__ is None or "Could not" in text else f" {error.__cause__}"
        _fail(f"Error: {' '.join((text + cause).split())} (--help lists the settings)", 2)


run = _hydra_command("run", "run")
policy = _hydra_command("train_policy", "train_policy")
study = _hydra_command("run_study", "study")
score = _hydra_command("score", "score")


def report() -> None:
    parser = argparse.ArgumentParser(description="Draw a run's or a study's figures again from its saved results.")
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    with _plain_failures():
        from torch6dma.report import redraw

        print(f"Wrote {redraw(folder)}")
