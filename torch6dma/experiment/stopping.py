"""Ctrl-C and SIGTERM, made sure to stop a command."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

AGAIN_SECONDS = 0.02


@contextmanager
def stoppable() -> Iterator[None]:
    """Turn either signal into a ``KeyboardInterrupt`` that holds its number, and see that it is not lost.

    Python raises it wherever the program is. In a finaliser it is only printed, so there it is raised again a little
    later. In a library's clean-up it may cause another error, which then counts as the stop. It may also leave an
    object half made, whose finaliser fails as late as the program's exit. After a stop, such errors are not printed.
    """
    received: list[int] = []

    def stop(number: int, frame: Any) -> NoReturn:
        received.append(number)
        sys.unraisablehook = after_stop
        raise KeyboardInterrupt(number)

    def after_stop(unraised: Any) -> None:
        if issubclass(unraised.exc_type, KeyboardInterrupt):
            threading.Timer(AGAIN_SECONDS, _thread.interrupt_main, [received[-1]]).start()

    # A shell starts a background job with Ctrl-C ignored, and that stays so.
    numbers = [number for number in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(number) != signal.SIG_IGN]
    before = [signal.signal(number, stop) for number in numbers]
    try:
        yield
    except Exception:
        if received:
            raise KeyboardInterrupt(received[-1]) from None
        raise
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
