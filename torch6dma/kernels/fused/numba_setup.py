"""Numba's cache and threads, chosen on purpose."""

import os
import sys
import threading
import warnings

import numba
import torch


def _can_cache() -> bool:
    try:
        numba.njit(cache=True)(_can_cache)
    except RuntimeError:
        warnings.warn(
            "No folder is writable for Numba's cache, so the kernels are compiled in every run. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=1,
        )
        return False
    return True


CACHE = _can_cache()


class Threads:
    """On Linux the kernels use OpenMP, whose threads they share with torch. Two runtimes clash on macOS, so elsewhere
    they use Numba's own pool. NUMBA_THREADING_LAYER overrides both.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()  # Numba's own pool aborts on concurrent calls
        self.started = self.forked = False
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._after_fork)

    def start(self) -> None:
        if self.started:
            return
        if sys.platform != "linux" and numba.config.THREADING_LAYER == "default":
            numba.config.THREADING_LAYER = "workqueue"
        threads, self.started = torch.get_num_threads(), True
        numba.get_num_threads()
        if torch.get_num_threads() != threads:  # Starting resets the OpenMP runtime.
            torch.set_num_threads(threads)

    def _after_fork(self) -> None:
        """GNU OpenMP's threads do not survive a fork: Numba would abort, and torch would hang."""
        self.lock = threading.Lock()
        if self.started:
            self.forked = True
            torch.set_num_threads(1)

    @property
    def count(self) -> int:
        return 1 if self.forked else min(torch.get_num_threads(), numba.config.NUMBA_NUM_THREADS)


THREADS = Threads()
