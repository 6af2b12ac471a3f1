"""Entry points. Each turns Hydra overrides into a plain dictionary, and every expected failure into one message."""

import argparse
import gc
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

from torch6dma import version
from torch6dma.errors import InputError
from torch6dma.version import code_name

from .arguments import for_shell, prepared, rejoined, trimmed
from .catalog import catalog
from .misspelling import check_typed
from .stopping import stoppable

SAVED_WORK = ("chunks/*/*.npz", "checkpoint.safetensors")


def __getattr__(name: str) -> Path:
    """``CONF`` is the folder for Hydra. It loads torch, so it waits until Ctrl-C has a handler."""
    if name != "CONF":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from .schema import register

    register()
    return version.CONF


def _fail(message: str, code: int) -> NoReturn:
    print(message, file=sys.stderr)
    sys.exit(code)


def _stopped(stop: KeyboardInterrupt, advice: str = "") -> NoReturn:
    _fail(f"Stopped.{advice}", 128 + (stop.args[0] if stop.args else signal.SIGINT))


def _resuming(folder: Path | None) -> str:
    if folder is None:
        return ""
    if not any(next(folder.glob(pattern), None) for pattern in SAVED_WORK):
        return " No work had been saved yet."
    return f" Finished work is saved. To resume, repeat the command with {for_shell(f'hydra.run.dir={folder}')}"


@contextmanager
def _plain_failures(folder: Path | None = None) -> Iterator[None]:
    said: set[str] = set()  # Python forgets what it has shown whenever a library changes the filters.

    def once(message: Warning | str, *_: Any) -> str:
        text = "" if str(message) in said else f"Warning: {message}\n"
        said.add(str(message))
        return text

    warnings.formatwarning = once  # type: ignore[assignment]
    # TensorBoard's writer thread hands its OSError to the main thread as well, where it is reported once.
    threading.excepthook = lambda info: None if info.exc_type is OSError else threading.__excepthook__(info)
    try:
        with stoppable():
            yield
    except InputError as error:
        _fail(f"Error: {error}", 2)
    except OmegaConfBaseException as error:
        _fail(f"Error: {' '.join(str(error).split())}", 2)
    except OSError as error:
        _fail(f"Error: {error}.{_resuming(folder)}", 1)
    except KeyboardInterrupt as stop:
        _stopped(stop, _resuming(folder))
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not any(
            text in str(error) for text in ("out of memory", "allocate memory")
        ):
            raise
        _fail(f"Error: out of memory. Set a lower memory_gb.{_resuming(folder)}", 1)


@contextmanager
def _loading() -> Iterator[None]:
    """Libraries make a million objects that live to the end. Keep Python's garbage collector from walking them."""
    if "torch6dma.api" in sys.modules:  # They are loaded, and the process is someone else's.
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _hydra_command(name: str, config_name: str, module: str) -> Callable[[], None]:
    def task(config: DictConfig) -> float | None:
        folder = Path(HydraConfig.get().runtime.output_dir)
        try:
            with _plain_failures(folder):
                import_module("torch6dma.experiment.configured").forget_files()
                import_module("torch6dma.experiment.own_classes").find_in_working_folder()
                main = import_module(f"torch6dma.experiment.{module}").main
                return main(
                    OmegaConf.to_container(config, resolve=True, throw_on_missing=True, enum_to_str=True), folder
                )
        finally:
            with suppress(OSError):
                folder.rmdir()  # Hydra made it; it is empty if the command was refused.

    def command() -> None:
        try:
            if "--version" in sys.argv[1:]:  # Hydra would print its own.
                print(f"torch6dma {code_name()}")
                return
            with _hydra_failures(), stoppable():
                with _loading():
                    commands = catalog()
                if {"-h", "--help"} & set(sys.argv[1:]):
                    program = f"python {sys.argv[0]}" if sys.argv[0].endswith(".py") else Path(sys.argv[0]).name
                    sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
                    print(commands[name].help.replace("{program}", program), flush=True)
                    return
                check_typed(name, arguments := rejoined(sys.argv[1:]), commands)
                sys.argv[1:] = prepared(arguments)
                with _loading():
                    conf = __getattr__("CONF")
                    import_module(f"torch6dma.experiment.{module}")
                hydra.main(str(conf), config_name, version_base="1.3")(task)()
        except InputError as error:
            _fail(f"Error: {error}", 2)
        except KeyboardInterrupt as stop:
            _stopped(stop)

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
        _fail(f"Error: {trimmed(error)} (--help lists the settings)", 2)


run = _hydra_command("run", "run", "run")
policy = _hydra_command("policy", "train_policy", "train_policy")
study = _hydra_command("study", "run_study", "study")
score = _hydra_command("score", "score", "score")


def report() -> None:
    parser = argparse.ArgumentParser(description="Draw a run's or a study's figures again from its saved results.")
    parser.add_argument("--version", action="version", version=f"torch6dma {code_name()}")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--size", default="column", help="column or two-column, of an IEEE page, or slide")
    options = parser.parse_args()
    with _plain_failures():
        from torch6dma.report import redraw

        print(f"Wrote {redraw(options.folder, options.size)}")


def check() -> None:
    parser = argparse.ArgumentParser(description="Compare each backend with the CPU's formulas, and time it.")
    parser.add_argument("--version", action="version", version=f"torch6dma {code_name()}")
    parser.add_argument("--device", default="auto", help="auto, cpu, cuda or cuda:N")
    parser.add_argument("--drops", type=int, help="drops a step; by default 200 with a GPU and 32 without")
    parser.add_argument("--no-compile", action="store_true", help="leave out backend=compiled, which takes minutes")
    options = parser.parse_args()
    with _plain_failures():
        from .check import main

        sys.exit(main(options.device, options.drops, not options.no_compile))


def gallery() -> None:
    parser = argparse.ArgumentParser(description="List the gallery's examples, run one here, or copy one to change it.")
    parser.add_argument("--version", action="version", version=f"torch6dma {code_name()}")
    parser.add_argument("name", nargs="?", help="without it, all are listed")
    parser.add_argument("--copy", action="store_true", help="copy the example into this folder, and do not run it")
    options, arguments = parser.parse_known_args()
    if (options.name is None and options.copy) or (arguments and (options.name is None or options.copy)):
        parser.error("give an example's name, and then either --copy or the example's own arguments")
    with _plain_failures():
        from .gallery import copy_example, listing, run_example

        if options.name is None:
            sys.stdout.reconfigure(errors="replace")  # type: ignore[union-attr]
            print(listing())
        elif options.copy:
            print("Wrote", ", ".join(map(str, copy_example(options.name))))
        else:
            run_example(options.name, arguments)
