"""What a pool process does with a message: claim the job, solve it, commit the outcome."""

import logging
import os
import random
import time
from contextlib import suppress
from functools import cache
from typing import Any

import orjson
from celery import Task, current_app, shared_task, signals
from redis import RedisError

from bewley import Progress, SolveError
from bewley.models.validation import parse_spec
from bewley.runtime.memory import is_lack_of_memory
from bewley.studies.study import shared_through
from bewley_worker.broker import TASK_NAME
from bewley_worker.job_store import Attempt, Claim, JobStore, Output
from bewley_worker.limits import cap_memory
from bewley_worker.logs import configure_logging, first_line
from bewley_worker.records import Failure
from bewley_worker.result_store import STORE_ERRORS
from bewley_worker.rounds import CheckpointLostError, Rounds, Suspended

_REPORT_SECONDS = 0.1
_RETRY_SECONDS = 0.5
_RESTART_SECONDS = 2

log = logging.getLogger("bewley.worker")
_store_at = cache(JobStore)


class _LeaseLostError(Exception):
    """The job was cancelled, deleted or given to another worker."""


@signals.setup_logging.connect
def _keep_our_logging(**_: Any) -> None:
    configure_logging()


@signals.worker_process_init.connect
def _warm_up(**_: Any) -> None:
    try:
        from bewley.warmup import warm_up  # loads numba, which the parent does not need

        warm_up()
        cap_memory(current_app.conf.bewley_limits.max_job_bytes)
    except Exception:  # Celery would log it, and count the process as ready
        log.exception("cannot solve, so this process ends and another will try")
        time.sleep(_RESTART_SECONDS)
        os._exit(1)
    log.info("warm")


@shared_task(name=TASK_NAME, bind=True)
def run_job(task: "Task[[str], None]", job_id: str) -> None:
    """One attempt at a job, or at a part of one. A message for a job that is not queued does nothing."""
    store = _store_at(*task.app.conf.bewley_urls, task.app.conf.bewley_limits)
    attempt, claim = Attempt(job_id, str(task.request.id)), None
    with suppress(RedisError):  # a worker will send the job again
        claim = store.claim(attempt)
    if claim is None:
        return
    log.info("started", extra=attempt.fields)
    started = time.perf_counter()
    try:
        outcome = _commit(store, attempt, _outcome(store, attempt, claim))
    except _LeaseLostError:
        outcome = "stopped"
    except CheckpointLostError:
        outcome = "started_over"
        with suppress(RedisError):  # the lease will lapse, and the next attempt come here too
            store.start_over(attempt)
    seconds = round(time.perf_counter() - started, 4)
    log.info("ended", extra={**attempt.fields, "outcome": outcome, "seconds": seconds})


def _outcome(store: JobStore, attempt: Attempt, claim: Claim) -> Output | Failure:
    try:
        return _solve(store, attempt, claim)
    except (_LeaseLostError, CheckpointLostError, SystemExit, KeyboardInterrupt):
        raise
    except BaseException as error:  # a library in Rust panics when it has no memory
        return _failure(attempt, error)


def _solve(store: JobStore, attempt: Attempt, claim: Claim) -> Output:
    """The job's result, or the file that one step of its study leaves."""
    from bewley.running import run

    due = time.monotonic() + _REPORT_SECONDS

    def report(progress: Progress) -> None:
        nonlocal due
        if time.monotonic() < due:
            return
        with suppress(RedisError):  # an outage is no reason to drop the work
            if not store.report(attempt, progress):
                raise _LeaseLostError
        due = time.monotonic() + _REPORT_SECONDS

    spec = parse_spec(orjson.loads(claim.spec))
    rounds, most_bytes = Rounds(store.results, attempt, claim), store.limits.max_result_bytes
    try:
        with shared_through(rounds):
            result = run(spec, report, most_bytes)
    except Suspended as suspended:
        return suspended.output
    result["diagnostics"]["seconds"] += rounds.earlier_seconds
    return Output.of_result(result, most_bytes)


def _commit(store: JobStore, attempt: Attempt, outcome: Output | Failure) -> str:
    """Store the outcome, however long Redis or the result store is away or full, and name it."""
    file, is_retry = None, False
    while True:
        try:
            if isinstance(outcome, Failure):
                return outcome.code if store.fail(attempt, outcome) else "stopped"
            file = file or store.write(attempt, outcome, is_retry=is_retry)
            return "succeeded" if file and store.commit(attempt, outcome, file) else "stopped"
        except STORE_ERRORS as error:
            if not is_retry:
                log.warning("waits to commit: %s", first_line(error), extra=attempt.fields)
            is_retry = True
            time.sleep(_RETRY_SECONDS * random.uniform(0.5, 1.5))
        except Exception as error:
            if isinstance(outcome, Failure):
                raise
            outcome = _failure(attempt, error)


def _failure(attempt: Attempt, error: BaseException) -> Failure:
    if isinstance(error, SolveError):
        return Failure.of(error)
    if is_lack_of_memory(error):
        detail = "the solve needs more memory than this server gives a job. Try a smaller grid."
        return Failure(code="too_large", detail=detail)
    log.error("met a bug", exc_info=error, extra=attempt.fields)
    detail = f"a bug in Bewley ({type(error).__name__}). The worker's log has it under this job's id."
    return Failure(code="internal_error", detail=detail)
