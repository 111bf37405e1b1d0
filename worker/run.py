"""A worker: a Celery pool and its keeper."""

import os
import socket
from contextlib import suppress
from threading import Thread

from celery import signals
from redis import RedisError

from worker.broker import create_broker
from worker.keeper import Keeper
from worker.pool import Pool
from worker.store import Store

_THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)


def worker_name(pid: int) -> str:
    return f"{pid}@{socket.gethostname()}"


def run_worker(redis_url: str, *, processes: int, drain_seconds: float) -> int:
    """Solve jobs until SIGTERM or Ctrl-C, and return the exit status."""
    for variable in _THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")  # the processes already fill the cores
    name, broker, store = worker_name(os.getpid()), create_broker(redis_url), Store(redis_url)
    celery_worker = broker.Worker(
        hostname=name,
        concurrency=processes,
        quiet=True,
        without_gossip=True,
        without_mingle=True,
        without_heartbeat=True,
    )
    keeper = Keeper(name, Pool(celery_worker), store, broker, drain_seconds)
    signals.worker_shutting_down.connect(keeper.drain)
    thread = Thread(target=keeper.run, name="keeper", daemon=True)
    thread.start()
    try:
        celery_worker.start()
    finally:
        keeper.stop()
        thread.join()
        with suppress(RedisError):
            store.attend(name, is_available=False)
    return int(celery_worker.exitcode or 0)
