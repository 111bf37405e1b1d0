"""Independent parts of one solve, on idle cores. The parts are the same on any number, and so is the result."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import copy_context
from functools import cache
from threading import Lock
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from solvers.cores import usable_cores
from solvers.progress import Monitor

_Found = TypeVar("_Found")
# With fewer nodes than this, threads would mostly wait for Python's lock.
_WORTH_NODES = 4000
_PULSE_SECONDS = 0.1


def thread_count() -> int:
    """NUMBA_NUM_THREADS or OMP_NUM_THREADS, as for other numerical libraries, or else every core."""
    given = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return next((int(text) for text in given if text.isdecimal() and int(text)), usable_cores())


class _Blas:
    """BLAS's own threads change a result's last digits, and slow its small products. So a solve turns them off."""

    def __init__(self) -> None:
        self._libraries = ThreadpoolController().select(user_api="blas").lib_controllers
        self._lock = Lock()
        self._users = 0
        self._counts: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._counts = [(each, n) for each in self._libraries if (n := each.num_threads) > 1]
                for library, _ in self._counts:
                    library.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                for library, count in self._counts:
                    library.set_num_threads(count)


own_threads = cache(_Blas)


def together(parts: Sequence[Callable[[], _Found]], nodes: int, monitor: Monitor) -> list[_Found]:
    """What each part returns, for a problem of so many `nodes`. The first runs in this thread."""
    count = min(thread_count(), len(parts)) if nodes >= _WORTH_NODES and monitor.is_leading else 1
    if count < 2:
        return [part() for part in parts]
    with ThreadPoolExecutor(count - 1) as pool, monitor.with_helpers():
        futures = [pool.submit(copy_context().run, part) for part in parts[1:]]
        found = {0: parts[0]()}
        # Take on whatever the others have not yet begun.
        for index, future in reversed(list(enumerate(futures, 1))):
            found |= {index: parts[index]()} if future.cancel() else {}
        while wait([each for each in futures if not each.cancelled()], _PULSE_SECONDS).not_done:
            monitor.pulse()
        return [found[k] if k in found else futures[k - 1].result() for k in range(len(parts))]
