"""Celery's pool of processes, as seen from their parent. Whatever relies on Celery's internals is here.

That is why pyproject.toml holds Celery, Kombu and Billiard to the releases that the tests have run.
"""

import math
import os
import signal
import time
from typing import Any

from celery import Celery
from celery.worker import state
from celery.worker.consumer import Consumer
from kombu.utils.scheduling import round_robin_cycle

from bewley_worker.broker import LONG, QUICK
from bewley_worker.job_store import Attempt
from bewley_worker.limits import Limits

# A job that has run this long is a long one, whatever its estimate said.
_LONG_AFTER_SECONDS = 1.0
_RECONNECT_SECONDS = 0.5
_REAP_SECONDS = 0.2


def _requests() -> dict[Attempt, Any]:
    requests = state.requests.copy().values()  # the main thread changes the original
    return {Attempt(each.args[0], each.id): each for each in requests}


def long_attempts() -> list[Attempt]:
    """The long jobs that this worker has taken, oldest first."""
    requests, cutoff = _requests(), time.time() - _LONG_AFTER_SECONDS
    starts = {attempt: request.time_start or math.inf for attempt, request in requests.items()}
    return [
        attempt
        for attempt in sorted(starts, key=starts.__getitem__)
        if starts[attempt] < cutoff or requests[attempt].delivery_info["routing_key"] == LONG
    ]


class QueueOrder(round_robin_cycle):  # type: ignore[type-arg]
    """Takes from the queues in turn, but from the long one only while a long job may start."""

    # On the class, since kombu makes the instances.
    long_slots = math.inf
    pool: "Pool"

    def consume(self, n: int) -> Any:
        if len(state.requests) >= self.pool.warm():  # a message would wait here, and look lost
            return []
        has_room = len(long_attempts()) < self.long_slots
        return [queue for queue in super().consume(n) if has_room or queue == QUICK]


class _PromptConsumer(Consumer):
    def ensure_connected(self, conn: Any) -> Any:
        """Connect, at short intervals: Celery's own pause between tries grows to 30 s. leases.py logs the outage."""
        pause = {"interval_start": _RECONNECT_SECONDS, "interval_step": 0}
        conn = conn.ensure_connection(callback=state.maybe_shutdown, **pause)
        self.first_connection_attempt = False
        return conn

    def register_with_event_loop(self, hub: Any) -> None:
        """Celery can miss the death of a process, and looks again only after 5 s."""
        super().register_with_event_loop(hub)
        hub.call_repeatedly(_REAP_SECONDS, self.pool.maintain_pool)


class Pool:
    """The solving processes: `limits.workers` for any job, and `limits.quick_workers` more for quick ones."""

    def __init__(self, name: str, broker: Celery, limits: Limits) -> None:
        QueueOrder.long_slots, QueueOrder.pool = limits.workers, self
        broker.conf.broker_transport_options["queue_order_strategy"] = f"{__name__}:{QueueOrder.__name__}"
        broker.conf.bewley_limits = limits  # the configuration is what reaches the processes
        self._worker: Any = broker.Worker(
            hostname=name,
            concurrency=limits.workers + limits.quick_workers,
            consumer_cls=_PromptConsumer,
            queues=[QUICK, LONG],
            quiet=True,
            without_gossip=True,
            without_mingle=True,
            without_heartbeat=True,
        )

    def run(self) -> int:
        """Work until told to stop, and return the exit status."""
        self._worker.start()
        return int(self._worker.exitcode or 0)

    def warm(self) -> int:
        """How many processes have loaded their kernels. Celery's `worker_ready` comes before that."""
        return len(getattr(self._processes, "_fileno_to_inq", ()))

    def running(self) -> dict[Attempt, int]:
        """The pid that runs each attempt."""
        return {attempt: each.worker_pid for attempt, each in _requests().items() if each.worker_pid}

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
