"""Lease renewal: the thread that holds this worker's jobs, and recovers those of workers that died.

It runs in the worker's parent process, where compiled code cannot starve it.
"""

import logging
import math
import time
from typing import Any

from bewley_worker.broker import LONG
from bewley_worker.cleanup import FileCleanup
from bewley_worker.job_store import Attempt, JobStore
from bewley_worker.pool import Pool, long_attempts

_TICK_SECONDS = 0.5
# How long a process has to notice by itself that its job is no longer its own.
_KILL_AFTER_SECONDS = 0.9

log = logging.getLogger("bewley.leases")


class LeaseRenewal:
    """Renews this worker's leases, kills processes that ignore a cancel, and rescues lost jobs."""

    def __init__(self, name: str, pool: Pool, store: JobStore, cleanup: FileCleanup) -> None:
        self._cleanup = cleanup
        self._name = name
        self._pool = pool
        self._store = store
        self._limits = store.limits
        self._stop_at = math.inf
        self._connected_since = time.monotonic()
        self._lost_since: dict[Attempt, float] = {}

    def drain(self, **_: Any) -> None:
        """Let the running jobs go on for a while, then hand back those that have not ended."""
        self._stop_at = min(self._stop_at, time.monotonic() + self._limits.drain_seconds)

    def stop(self) -> None:
        self._stop_at = -math.inf

    def run(self) -> None:
        is_failing = False
        while time.monotonic() < self._stop_at:
            started = time.monotonic()
            try:
                self._tick()
                is_failing = False
            except Exception as error:  # if this thread ended, every lease here would lapse
                if not is_failing:
                    log.warning("cannot renew the leases, and will keep trying: %r", error)
                is_failing = True
            time.sleep(_TICK_SECONDS)
            has_stalled = time.monotonic() - started > max(self._limits.lease_seconds / 2, 2 * _TICK_SECONDS)
            if is_failing or has_stalled:
                self._connected_since = time.monotonic()
        self._hand_back()

    def _tick(self) -> None:
        now = time.monotonic()
        running = self._pool.running()
        self._lost_since = {
            attempt: self._lost_since.get(attempt, now)
            for attempt in running
            if not self._store.renew(attempt)
        }
        for attempt, since in self._lost_since.items():
            if now - since > _KILL_AFTER_SECONDS and self._pool.kill(running[attempt]):
                log.warning("killed a process that did not stop by itself", extra=attempt.fields)

        held = [each for each in long_attempts() if each not in self._lost_since]
        for attempt in held[self._limits.workers :]:
            if self._store.hand_back(attempt, LONG):
                log.info("moved to the queue of long jobs", extra=attempt.fields)

        if store := self._cleanup.identity:
            processes = self._pool.warm() if self._stop_at == math.inf else 0
            self._store.heartbeat(self._name, store, processes, running)
        self._store.prune()
        # After an outage every lease looks lapsed, so their owners first get time to renew them.
        if now - self._connected_since > self._limits.lease_seconds:
            for job_id in self._store.reclaim():
                log.info("queued again, since its process was lost", extra=Attempt(job_id, "").fields)
        for job_id in self._store.resend():
            log.info("sent again, since its message was lost", extra=Attempt(job_id, "").fields)

    def _hand_back(self) -> None:
        running = self._pool.running()
        self._pool.kill_all()
        try:
            for attempt in running:
                if self._store.hand_back(attempt):
                    log.info("handed back unfinished", extra=attempt.fields)
        except Exception as error:
            log.warning("cannot hand the jobs back, so their leases will lapse: %r", error)
