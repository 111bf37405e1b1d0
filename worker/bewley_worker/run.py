"""A worker: a Celery pool and its leases."""

import os
import socket
from contextlib import suppress
from threading import Thread

from celery import signals
from redis import RedisError

from bewley_worker.broker import create_broker
from bewley_worker.cleanup import FileCleanup
from bewley_worker.job_store import JobStore
from bewley_worker.leases import LeaseRenewal
from bewley_worker.limits import Limits
from bewley_worker.pool import Pool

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
    name, store = worker_name(os.getpid()), JobStore(redis_url, results_url, limits)
    pool = Pool(name, create_broker(redis_url, results_url), limits)
    cleanup = FileCleanup(store, advertises=advertises)
    leases = LeaseRenewal(name, pool, store, cleanup)
    Thread(target=cleanup.run, name="cleanup", daemon=True).start()
    signals.worker_shutting_down.connect(leases.drain)
    thread = Thread(target=leases.run, name="leases", daemon=True)
    thread.start()
    try:
        return pool.run()
    finally:
        leases.stop()
        thread.join()
        with suppress(RedisError):
            store.heartbeat(name, cleanup.identity, processes=0)
