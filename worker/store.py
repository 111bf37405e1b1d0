"""A worker's side of the job store."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import orjson
from redis import Redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from solvers import Progress, Result, SolveError
from worker.limits import Limits
from worker.records import SCRIPT, TRANSFER_SECONDS, Failure

# Turning npz into JSON takes about as long as a small solve, so a small result is stored as both.
_JSON_COPY_BYTES = 256 * 1024


@dataclass(frozen=True)
class Attempt:
    """One try at a job. The token is the id of the Celery message, which parent and child both know."""

    job_id: str
    token: str


class Store:
    """A method that returns a bool says whether the attempt still held its job."""

    def __init__(self, redis_url: str, limits: Limits) -> None:
        self._limits = limits
        self._script = Redis.from_url(redis_url, retry=Retry(NoBackoff(), 1)).register_script(SCRIPT)
        self._patient = Redis.from_url(redis_url, socket_timeout=TRANSFER_SECONDS)

    def claim(self, attempt: Attempt) -> bytes | None:
        """The spec, unless the job is taken, ended or gone."""
        spec: bytes | None = self._as(attempt, "claim", self._limits.lease_seconds)
        return spec

    def report(self, attempt: Attempt, progress: Progress) -> bool:
        return bool(self._as(attempt, "report", orjson.dumps(progress, option=orjson.OPT_SERIALIZE_NUMPY)))

    def succeed(self, attempt: Attempt, result: Result) -> bool:
        npz, limit = result.to_npz(), self._limits.max_result_bytes
        if len(npz) > limit:
            raise SolveError(
                "too_large", f"the result has {len(npz):,} bytes; this server's limit is {limit:,}."
            )
        json_copy = result.to_json() if len(npz) <= _JSON_COPY_BYTES else b""
        headline = result.headline()
        with suppress(KeyError):
            headline["warnings"] = result["warnings"]
        arguments = ("succeed", attempt.job_id, attempt.token, orjson.dumps(headline), npz, json_copy)
        return bool(self._script(args=arguments, client=self._patient))

    def fail(self, attempt: Attempt, failure: Failure) -> bool:
        return bool(self._as(attempt, "fail", failure.code, failure.model_dump_json()))

    def renew(self, attempt: Attempt) -> bool:
        """Extend the lease, or end the job if it is past its time limit."""
        return bool(
            self._as(attempt, "renew", self._limits.lease_seconds, f"{self._limits.max_job_seconds:g}")
        )

    def hand_back(self, attempt: Attempt, lane: str = "") -> bool:
        """Queue the job again if the attempt still holds it, in its own lane unless another is named."""
        return bool(self._as(attempt, "hand_back", lane))

    def reclaim(self) -> list[str]:
        """Queue again the jobs whose lease has ended, and name them."""
        return [job_id.decode() for job_id in self._run("reclaim")]

    def resend(self) -> list[str]:
        """Send again the queued jobs whose message is gone, and name them."""
        return [job_id.decode() for job_id in self._run("resend")]

    def prune(self) -> None:
        """Take expired jobs off their owners' lists."""
        self._run("prune")

    def attend(self, worker_name: str, *, is_available: bool) -> None:
        self._run("attend", worker_name, int(is_available))

    def _as(self, attempt: Attempt, operation: str, *arguments: str | bytes | float) -> Any:
        return self._run(operation, attempt.job_id, attempt.token, *arguments)

    def _run(self, *arguments: str | bytes | float) -> Any:
        return self._script(args=arguments)
