"""The threads of one solve, which run independent tasks (`together`) and the parts of large kernels (`parts_for`).

Work is cut up by its size alone, so a result does not depend on the number of threads.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from functools import cache, cached_property
from threading import Lock, get_ident
from typing import TypeVar

import numpy as np
from threadpoolctl import LibController, ThreadpoolController

from bewley.numerics.work_sharing import poll_board
from bewley.runtime.cores import usable_cores
from bewley.runtime.progress import Monitor, pulse

_Found = TypeVar("_Found")
# With fewer nodes than this, threads would mostly wait for each other.
_WORTH_NODES = 4000
# The arrays of a kernel's part with so many nodes fit in one core's cache.
_PART_NODES = 8000
# The fewest parts of a kernel that is shared. Sweeps have only two, so more threads than this would add little.
_FEWEST_PARTS = 4
# While it waits, the main thread checks the time limit after so many parts, or so long a sleep.
_PULSE_PARTS, _PULSE_SECONDS = 200, 0.005
# If the main thread gets less than this share of a core over the first interval, the machine counts as busy for the
# second.
_OWN_CORE, _LOOK_SECONDS, _BUSY_SECONDS = 0.8, 0.05, 0.4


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
        self._counts: list[tuple[LibController, int]] = []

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


_blas = cache(_Blas)


class _Load:
    """Whether cores are idle, judged by how much CPU time the main thread gets."""

    def __init__(self) -> None:
        self._main_thread, self._busy_until = get_ident(), 0.0
        self._since, self._used = time.perf_counter(), time.thread_time()

    def is_light(self) -> bool:
        if (now := time.perf_counter()) > self._since + _LOOK_SECONDS and get_ident() == self._main_thread:
            used = time.thread_time()
            if used - self._used < _OWN_CORE * (now - self._since):
                self._busy_until = now + _BUSY_SECONDS
            self._since, self._used = now, used
        return now > self._busy_until


class _Helpers:
    """One solve's helper threads. They start when first needed, and poll the thread board when they have no task."""

    def __init__(self) -> None:
        self._calls, self._polling = np.zeros(1, np.int64), set[Future[bool]]()
        self._load = _Load()

    @cached_property
    def size(self) -> int:
        return thread_count() - 1

    @cached_property
    def _pool(self) -> ThreadPoolExecutor:
        return ThreadPoolExecutor(self.size)

    def start_polling(self) -> None:
        """Have idle helpers poll the board, unless the machine is busy."""
        # A helper that loses its core in the middle of a part holds everyone up.
        if not (self.size and self._load.is_light()):
            if self._polling:
                self.stop_polling()
            return
        for _ in range(len(self._polling), min(self.size, _FEWEST_PARTS - 1)):
            self._polling.add(future := self._pool.submit(poll_board, self._calls, self._heard, sys.maxsize))
            future.add_done_callback(self._polling.discard)

    @property
    def _heard(self) -> int:
        return int(self._calls[0])

    def stop_polling(self, _: object = None) -> None:
        """Make every thread stop polling the board."""
        self._calls += 1

    def begin(self, part: Callable[[], _Found]) -> Future[_Found]:
        future = self._pool.submit(copy_context().run, part)
        self.stop_polling()
        return future

    def wait(self, future: Future[_Found], monitor: Monitor) -> None:
        """Wait for a task, and meanwhile run the parts of kernels that it posts."""
        future.add_done_callback(self.stop_polling)
        while True:
            heard = self._heard
            if future.done():
                # So far this thread may have waited for Python's lock, and not for a core.
                self._load = _Load()
                return
            if poll_board(self._calls, heard, _PULSE_PARTS):
                wait([future], _PULSE_SECONDS)
            monitor.pulse()

    def shut_down(self) -> None:
        if "_pool" in vars(self):
            self.stop_polling()
            self._pool.shutdown(cancel_futures=True)


_helpers = ContextVar[_Helpers | None]("helpers", default=None)


@contextmanager
def own_threads() -> Iterator[None]:
    """Give one solve its helper threads, and limit BLAS to one thread, while it lasts."""
    helpers = _Helpers()
    outer = _helpers.set(helpers)
    with _blas():
        try:
            yield
        finally:
            helpers.shut_down()
            _helpers.reset(outer)


def parts_for(nodes: int) -> int:
    """Into how many parts a kernel should cut so many `nodes`. If several, idle threads now stand by for them.

    Every large kernel asks this first, so it is also where the solve can be ended between two of them.
    """
    if nodes < _WORTH_NODES:
        return 1
    pulse()
    if helpers := _helpers.get():
        helpers.start_polling()
    return _FEWEST_PARTS * -(-nodes // (_FEWEST_PARTS * _PART_NODES))


def together(parts: Sequence[Callable[[], _Found]], nodes: int, monitor: Monitor) -> list[_Found]:
    """What each part returns, for a problem of so many `nodes`. The first runs in this thread."""
    helpers = _helpers.get()
    if nodes < _WORTH_NODES or not (helpers and helpers.size and monitor.is_leading):
        return [part() for part in parts]
    futures = list[Future[_Found]]()
    try:
        with monitor.with_helpers():
            futures += map(helpers.begin, parts[1:])
            found = {0: parts[0]()}
            # Take on whatever the others have not yet begun.
            for index, future in reversed(list(enumerate(futures, 1))):
                if future.cancel():
                    found[index] = parts[index]()
            for future in futures:
                helpers.wait(future, monitor)
    finally:
        wait([each for each in futures if not each.cancel()])
    return [found[k] if k in found else futures[k - 1].result() for k in range(len(parts))]
