"""The API's side of the job store."""

import asyncio
import hashlib
import math
import secrets
import time
from collections.abc import AsyncGenerator, AsyncIterator, Iterable
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from anyio import to_thread
from redis import RedisError

from bewley import SolveError
from bewley_worker.broker import queue_for
from bewley_worker.changes import Changes
from bewley_worker.connections import connect, connect_async
from bewley_worker.records import SCRIPT, JobRecord, Submission
from bewley_worker.result_store import IN_REDIS, STORE_ERRORS
from bewley_worker.results import File, Reader, Results, UnreachableError

# A subscription can die silently, so a waiter looks for itself this often.
_LOOK_AGAIN_SECONDS = 5
_STORE_SECONDS = 2
# Redis's limits on a value cannot be lower.
_SAFE_BYTES = 10**6
# A page of jobs ends once it has this much, since a large economy has a long headline.
_PAGE_BYTES = 2**21


class UnknownJobError(Exception):
    """The job never was, has expired, or is another owner's."""


class RepeatConflictError(Exception):
    """The idempotency key belongs to a job with another spec."""


class QueueFullError(Exception):
    """As many jobs wait as the server allows. Nothing was recorded."""


class Page(NamedTuple):
    jobs: list[JobRecord]
    is_full: bool
    """Whether more jobs may follow."""


@dataclass(frozen=True)
class Census:
    """The counts behind /readyz and /metrics. The parts of a study count as jobs."""

    queued: int
    running: int
    storing: int
    workers: dict[str, str]
    """The result store of each."""
    stuck: int
    """How many of them can start no job, since their processes wait to store results."""
    totals: dict[str, float]


async def _pause(changed: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(min(seconds, _LOOK_AGAIN_SECONDS)):
            await changed.wait()


class Jobs:
    """Submits, reads, waits for, cancels and deletes jobs, through jobs.lua. Use it inside `connected`.

    Each job has an `owner`, who alone can see it: for any other, a method raises `UnknownJobError`. An ended job is
    kept for `keep_seconds`, and each of the two queues takes at most `max_queued`.
    """

    def __init__(
        self, redis_url: str, results_url: str | None, *, keep_seconds: int, max_queued: int
    ) -> None:
        self._redis = connect_async(redis_url)
        self._results = Results(connect(redis_url), results_url)
        self._script = self._redis.register_script(SCRIPT)
        self._changes = Changes(self._redis)
        self._keep_seconds = keep_seconds
        self._max_queued = max_queued
        self._is_closing = False
        self._looks: dict[frozenset[str], asyncio.Future[bool]] = {}

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        listener = asyncio.create_task(self._changes.listen())
        try:
            yield
        finally:
            while listener.cancel():  # redis-py can swallow a cancellation that comes while it connects
                await asyncio.wait([listener], timeout=0.05)
            await self._redis.aclose()

    def release_waiters(self) -> None:
        """End every wait as if its time were up, so that the server can stop."""
        self._is_closing = True
        self._changes.wake_all()

    async def submit(
        self, submission: Submission, owner: str, idempotency_key: str | None, seconds: float = 0
    ) -> JobRecord:
        """The job, as soon as it has ended or `seconds` have passed."""
        job_id = secrets.token_hex(16)
        # Listening from before the job exists saves a first look at it.
        with self._changes.of(job_id, only_end=True) as ended:
            job = await self._record(job_id, submission, owner, idempotency_key)
            if job.has_ended or not seconds:
                return job
            deadline = time.monotonic() + seconds
            if job.id == job_id and not self._is_closing:
                await _pause(ended, seconds)
        return await self.wait(job.id, owner, deadline - time.monotonic())

    async def _record(
        self, job_id: str, submission: Submission, owner: str, idempotency_key: str | None
    ) -> JobRecord:
        size = len(submission.spec.encode())
        if size > _SAFE_BYTES and size > (limit := await self._largest_value()):
            message = f"has {size:,} bytes, and this server's Redis takes {limit:,}."
            raise SolveError.at((), message, "too_large")
        stored = await self._run(
            "submit",
            job_id,
            owner,
            submission.spec,
            submission.fingerprint,
            submission.model,
            submission.task,
            submission.time_limit or "",
            self._keep_seconds,
            hashlib.sha256(idempotency_key.encode()).hexdigest() if idempotency_key else "",
            self._max_queued,
            queue_for(submission.cost_seconds),
        )
        if stored == b"conflict":
            raise RepeatConflictError
        if stored == b"full":
            raise QueueFullError(f"the queue is full: its limit is {self._max_queued:,} waiting jobs.")
        return JobRecord.decode(stored)

    async def _largest_value(self) -> float:
        """The most bytes that Redis takes in a value.

        At more it drops the connection, which would look like an outage.
        """
        with suppress(RedisError, ValueError):  # a hosted server may not say
            limits = await self._redis.config_get("proto-max-bulk-len", "client-query-buffer-limit")
            return min(int(str(each)) for each in limits.values()) - 4096
        return math.inf

    async def read(self, job_id: str, owner: str) -> JobRecord:
        return JobRecord.decode(await self._on_job("read", job_id, owner))

    async def list(self, owner: str, status: str | None, limit: int, before: str | None) -> Page:
        """The owner's jobs, newest first. Raises `UnknownJobError` if `before` never was or has expired."""
        found: list[JobRecord] = []
        room = _PAGE_BYTES
        while True:
            reply = await self._run("list", owner, status or "", limit - len(found), room, before or "")
            if reply is None:
                raise UnknownJobError
            before = reply[0].decode()
            found += map(JobRecord.decode, reply[1])
            room -= sum(map(len, reply[1]))
            if not before:
                return Page(found, len(found) == limit or room <= 0)

    async def cancel(self, job_id: str, owner: str) -> JobRecord:
        return JobRecord.decode(await self._on_job("cancel", job_id, owner))

    async def delete(self, job_id: str, owner: str) -> None:
        if file := JobRecord.decode(await self._on_job("delete", job_id, owner)).file:
            with suppress(*STORE_ERRORS):  # a worker will remove it
                async with asyncio.timeout(_STORE_SECONDS):
                    await to_thread.run_sync(self._results.remove, File.parse(file), abandon_on_cancel=True)

    async def watch(
        self, job_id: str, owner: str, seconds: float = math.inf, *, only_end: bool = False
    ) -> AsyncGenerator[JobRecord]:
        """The job as it is now and after each change, until it ends or the time is up."""
        deadline, previous = time.monotonic() + seconds, None
        with self._changes.of(job_id, only_end=only_end) as changed:
            while True:
                changed.clear()
                job = await self.read(job_id, owner)
                if job != previous:
                    yield job
                previous, left = job, deadline - time.monotonic()
                if job.has_ended or left <= 0 or self._is_closing:
                    return
                await _pause(changed, left)

    async def wait(self, job_id: str, owner: str, seconds: float) -> JobRecord:
        async with aclosing(self.watch(job_id, owner, seconds, only_end=True)) as states:
            async for state in states:
                latest = state
        return latest

    def open(self, job: JobRecord) -> Reader:
        """The result's npz. This blocks."""
        file = File.parse(job.file) if job.file else None
        try:
            return self._results.open(job.id, file)
        except FileNotFoundError:
            # This raises if it is the whole store that is gone.
            self._results.store_named(file.store if file else IN_REDIS, afresh=True)
            raise UnknownJobError from None
        except STORE_ERRORS as error:
            raise UnreachableError from error

    async def reaches(self, stores: Iterable[str]) -> bool:
        """Callers share a look that is under way, or a store that hangs would hold a thread for each of them."""
        if (names := frozenset(stores)) not in self._looks:
            look = to_thread.run_sync(self._look, names, abandon_on_cancel=True)
            self._looks[names] = asyncio.ensure_future(look)
            self._looks[names].add_done_callback(lambda _: self._looks.pop(names))
        done, _ = await asyncio.wait([self._looks[names]], timeout=_STORE_SECONDS)
        return any(look.result() for look in done)

    def _look(self, stores: Iterable[str]) -> bool:
        with suppress(*STORE_ERRORS):
            for store in stores:
                self._results.store_named(store, afresh=True)
            return True
        return False

    async def census(self) -> Census:
        queued, running, storing, workers, stuck, flat = await self._run("census")
        totals = {name.decode(): float(value) for name, value in zip(flat[::2], flat[1::2], strict=True)}
        stores = {
            name: store or IN_REDIS for name, _, store in (each.decode().partition(" ") for each in workers)
        }
        return Census(queued, running, storing, stores, len(stuck), totals)

    async def _on_job(self, operation: str, job_id: str, owner: str) -> Any:
        if reply := await self._run(operation, job_id, owner):
            return reply
        raise UnknownJobError

    async def _run(self, *arguments: str | bytes | float) -> Any:
        return await self._script(args=arguments)
