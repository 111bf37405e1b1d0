"""The API's side of the job store."""

import asyncio
import hashlib
import math
import secrets
import time
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from worker.broker import lane_for
from worker.changes import Changes
from worker.records import PREFIX, SCRIPT, TRANSFER_SECONDS, JobRecord, Submission

# A subscription can die silently, so a waiter looks for itself this often.
_LOOK_AGAIN_SECONDS = 5


class UnknownJobError(Exception):
    """The job never was, has expired, or is another owner's."""


class RepeatConflictError(Exception):
    """The idempotency key belongs to a job with another spec."""


class QueueFullError(Exception):
    """As many jobs wait as the server allows. Nothing was recorded."""


@dataclass(frozen=True)
class Census:
    queued: int
    running: int
    workers: list[str]
    totals: dict[str, float]


def _connect(url: str, **options: Any) -> Redis:
    return Redis.from_pool(BlockingConnectionPool.from_url(url, retry=Retry(NoBackoff(), 1), **options))


async def _pause(changed: asyncio.Event, seconds: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(min(seconds, _LOOK_AGAIN_SECONDS)):
            await changed.wait()


class Jobs:
    def __init__(self, redis_url: str, *, keep_seconds: int, max_queued: int) -> None:
        self._redis = _connect(redis_url)
        self._patient = _connect(redis_url, socket_timeout=TRANSFER_SECONDS)
        self._script = self._redis.register_script(SCRIPT)
        self._changes = Changes(self._redis)
        self._keep_seconds = keep_seconds
        self._max_queued = max_queued
        self._is_closing = False

    @asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        listener = asyncio.create_task(self._changes.listen())
        try:
            yield
        finally:
            while listener.cancel():  # redis-py can swallow a cancellation that comes while it connects
                await asyncio.wait([listener], timeout=0.05)
            await self._redis.aclose()
            await self._patient.aclose()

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
            lane_for(submission.cost_seconds),
        )
        if stored == b"conflict":
            raise RepeatConflictError
        if stored == b"full":
            raise QueueFullError(f"the queue is full: its limit is {self._max_queued:,} waiting jobs.")
        return JobRecord.decode(stored)

    async def read(self, job_id: str, owner: str) -> JobRecord:
        return JobRecord.decode(await self._on_job("read", job_id, owner))

    async def list(self, owner: str, status: str | None, limit: int, before: str | None) -> list[JobRecord]:
        """The owner's jobs, newest first. Raises `UnknownJobError` if `before` never was or has expired."""
        found: list[JobRecord] = []
        while True:
            reply = await self._run("list", owner, status or "", limit - len(found), before or "")
            if reply is None:
                raise UnknownJobError
            before = reply[0].decode()
            found += map(JobRecord.decode, reply[1])
            if not before:
                return found

    async def cancel(self, job_id: str, owner: str) -> JobRecord:
        return JobRecord.decode(await self._on_job("cancel", job_id, owner))

    async def delete(self, job_id: str, owner: str) -> None:
        await self._on_job("delete", job_id, owner)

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

    async def npz(self, job: JobRecord) -> bytes:
        stored = await self._patient.get(f"{PREFIX}npz:{job.id}")
        if not isinstance(stored, bytes):
            raise UnknownJobError
        return stored

    async def json_copy(self, job: JobRecord) -> bytes | None:
        """The result as JSON, which is kept only while it is new, and only if it is small."""
        stored = await self._redis.get(f"{PREFIX}json:{job.id}")
        return stored if isinstance(stored, bytes) else None

    async def census(self) -> Census:
        queued, running, workers, flat = await self._run("census")
        totals = {name.decode(): float(value) for name, value in zip(flat[::2], flat[1::2], strict=True)}
        return Census(queued, running, [name.decode() for name in workers], totals)

    async def _on_job(self, operation: str, job_id: str, owner: str) -> Any:
        if reply := await self._run(operation, job_id, owner):
            return reply
        raise UnknownJobError

    async def _run(self, *arguments: str | bytes | float) -> Any:
        return await self._script(args=arguments)
