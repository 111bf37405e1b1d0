"""What a pool process does with a message: claim the job, solve it, commit the outcome."""

import logging
import time
from contextlib import suppress
from functools import cache
from typing import Any

import orjson
from celery import Task, current_app, shared_task, signals
from redis import exceptions as redis_errors

from solvers import Progress, Result, SolveError, solve
from worker.broker import TASK_NAME
from worker.limits import cap_memory
from worker.logs import configure_logging
from worker.records import Failure
from worker.store import Attempt, Store

_REPORT_SECONDS = 0.1
_RETRY_SECONDS = 0.5
_OUTAGE = (redis_errors.ConnectionError, redis_errors.TimeoutError)

log = logging.getLogger("bewley.worker")
_store_at = cache(Store)


class _DisownedError(Exception):
    """The job was cancelled, deleted or given to another worker."""


@signals.setup_logging.connect
def _keep_our_logging(**_: Any) -> None:
    configure_logging()


@signals.worker_process_init.connect
def _warm_up(**_: Any) -> None:
    from solvers.warmup import warm_up  # loads numba, which the parent does not need

    warm_up()
    cap_memory(current_app.conf.bewley_limits.max_job_bytes)
    log.info("warm")


@shared_task(name=TASK_NAME, bind=True)
def run_job(task: "Task[[str], None]", job_id: str) -> None:
    store = _store_at(task.app.conf.broker_read_url, task.app.conf.bewley_limits)
    attempt = Attempt(job_id, str(task.request.id))
    spec = None
    with suppress(*_OUTAGE):  # a keeper will send the job again
        spec = store.claim(attempt)
    if spec is None:
        return
    log.info("started", extra={"job": job_id})
    started = time.perf_counter()
    try:
        outcome = _commit(store, attempt, _solve(store, attempt, spec))
    except _DisownedError:
        outcome = "stopped"
    seconds = round(time.perf_counter() - started, 4)
    log.info("ended", extra={"job": job_id, "outcome": outcome, "seconds": seconds})


def _solve(store: Store, attempt: Attempt, spec: bytes) -> Result | Failure:
    due = time.monotonic() + _REPORT_SECONDS

    def report(progress: Progress) -> None:
        nonlocal due
        if time.monotonic() < due:
            return
        with suppress(redis_errors.RedisError):  # an outage is no reason to drop the work
            if not store.report(attempt, progress):
                raise _DisownedError
        due = time.monotonic() + _REPORT_SECONDS

    try:
        return solve(orjson.loads(spec), report)
    except _DisownedError:
        raise
    except Exception as error:
        return _failure(attempt, error)


def _commit(store: Store, attempt: Attempt, outcome: Result | Failure) -> str:
    """Store the outcome, however long Redis is away, and name it."""
    while True:
        try:
            if isinstance(outcome, Failure):
                name, is_held = outcome.code, store.fail(attempt, outcome)
            else:
                name, is_held = "succeeded", store.succeed(attempt, outcome)
        except _OUTAGE:
            time.sleep(_RETRY_SECONDS)
        except Exception as error:
            if isinstance(outcome, Failure):
                raise
            outcome = _failure(attempt, error)
        else:
            return name if is_held else "stopped"


def _failure(attempt: Attempt, error: Exception) -> Failure:
    if isinstance(error, SolveError):
        return Failure.of(error)
    if isinstance(error, MemoryError):
        return Failure(
            code="too_large",
            detail="the solve needs more memory than this server gives a job. Try a smaller grid.",
        )
    if isinstance(error, redis_errors.OutOfMemoryError):
        return Failure(code="too_large", detail="the job store has no room for the result.")
    log.error("met a bug", exc_info=error, extra={"job": attempt.job_id})
    detail = f"a bug in Bewley ({type(error).__name__}). The worker's log has it under this job's id."
    return Failure(code="internal_error", detail=detail)
