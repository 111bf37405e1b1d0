"""A worker: a Celery pool and its keeper."""

import os
import socket
from contextlib import suppress
from threading import Thread

from celery import signals
from redis import RedisError

from bewley_worker.broker import create_broker
from bewley_worker.janitor import Janitor
from bewley_worker.keeper import Keeper
from bewley_worker.limits import Limits
from bewley_worker.pool import Pool
from bewley_worker.store import Store

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def worker_name(pid: int) -> str:
    return f"{pid}@{socket.gethostname()}"


def run_worker(redis_url: str, results_url: str | None, limits: Limits, *, advertises: bool) -> int:
    """Solve jobs until SIGTERM or Ctrl-C, and return the exit status."""
    for variable in _THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")  # the processes already fill the cores
    name, store = worker_name(os.getpid()), Store(redis_url, results_url, limits)
    pool = Pool(name, create_broker(redis_url, results_url), limits)
    janitor = Janitor(store, advertises=advertises)
    keeper = Keeper(name, pool, store, janitor, limits)
    Thread(target=janitor.run, name="janitor", daemon=True).start()
    signals.worker_shutting_down.connect(keeper.drain)
    thread = Thread(target=keeper.run, name="keeper", daemon=True)
    thread.start()
    try:
        return pool.run()
    finally:
        keeper.stop()
        thread.join()
        with suppress(RedisError):
            store.attend(name, janitor.identity, processes=0)
