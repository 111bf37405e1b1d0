"""Celery's pool of processes, as seen from their parent. Whatever relies on Celery's internals is here."""

import os
import signal
from typing import Any

from celery.worker import state

from worker.store import Attempt


class Pool:
    def __init__(self, celery_worker: Any) -> None:
        self._worker = celery_worker

    def is_warm(self) -> bool:
        """Whether some process has loaded its kernels. Celery's `worker_ready` comes before that."""
        return bool(getattr(self._processes, "_fileno_to_inq", None))

    def running(self) -> dict[Attempt, int]:
        """The pid that runs each attempt."""
        requests = state.requests.copy().values()  # the main thread changes the original
        return {Attempt(each.args[0], each.id): each.worker_pid for each in requests if each.worker_pid}

    def kill(self, pid: int) -> bool:
        if pid not in self._pids():
            return False
        try:
            os.kill(pid, signal.SIGKILL)
        except ProcessLookupError:
            return False
        return True

    def kill_all(self) -> None:
        for pid in self._pids():
            self.kill(pid)

    @property
    def _processes(self) -> Any:
        return getattr(self._worker.pool, "_pool", None)

    def _pids(self) -> list[int]:
        return [process.pid for process in list(getattr(self._processes, "_pool", ()))]
