"""A worker's side of the job store."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import orjson

from bewley import Progress, SolveError
from bewley_client.results import Result
from bewley_worker.connections import connect
from bewley_worker.limits import Limits
from bewley_worker.records import SCRIPT, Failure
from bewley_worker.results import File, Results


@dataclass(frozen=True)
class Attempt:
    """One try at a job. The token is the id of the Celery message, which parent and child both know."""

    job_id: str
    token: str

    @property
    def fields(self) -> dict[str, str]:
        """What the log says of it. The id of a sweep's part is JOB.INDEX."""
        return dict(zip(("job", "part"), self.job_id.split("."), strict=False))


class Claim(NamedTuple):
    spec: bytes
    parts: int
    solved: list[File]
    """The parts, for the attempt that joins them."""


class Solved(NamedTuple):
    """A file to commit. A part of a sweep has no headline."""

    data: bytes
    headline: bytes = b""


class Store:
    """A method that returns a bool says whether the attempt still held its job."""

    def __init__(self, redis_url: str, results_url: str | None, limits: Limits) -> None:
        self.limits, redis = limits, connect(redis_url)
        self._script = redis.register_script(SCRIPT)
        self.results = Results(redis, results_url)

    def claim(self, attempt: Attempt) -> Claim | None:
        """Take the job. Returns None if it is taken, ended or gone."""
        if not (found := self._as(attempt, "claim", self.limits.lease_seconds)):
            return None
        return Claim(found[0], found[1], [File.parse(each.decode()) for each in found[2]])

    def report(self, attempt: Attempt, progress: Progress) -> bool:
        return bool(self._as(attempt, "report", orjson.dumps(progress, option=orjson.OPT_SERIALIZE_NUMPY)))

    def packed(self, result: Result) -> Solved:
        npz, limit = result.to_npz(), self.limits.max_result_bytes
        if len(npz) > limit:
            raise SolveError(
                "too_large", f"the result has {len(npz):,} bytes; this server's limit is {limit:,}."
            )
        headline = result.headline()
        with suppress(KeyError):
            headline["warnings"] = result["warnings"]
        return Solved(npz, orjson.dumps(headline))

    def write(self, attempt: Attempt, solved: Solved, *, is_retry: bool = False) -> File | None:
        """Write the file, uncommitted. Returns None if the attempt no longer holds its job."""
        name = f"{attempt.token}.{'npz' if solved.headline else 'json'}"
        try:
            file = File(self.results.identity(afresh=is_retry), name, len(solved.data))
        except Exception:
            if self._as(attempt, "intend", "", 1):
                raise
            return None
        if not self._as(attempt, "intend", str(file), int(is_retry)):
            return None
        self.results.own.put(name, solved.data)
        return file

    def succeed(self, attempt: Attempt, file: File, headline: bytes) -> bool:
        return bool(self._as(attempt, "succeed", str(file), headline))

    def fail(self, attempt: Attempt, failure: Failure) -> bool:
        return bool(self._as(attempt, "fail", failure.code, failure.model_dump_json()))

    def renew(self, attempt: Attempt) -> bool:
        """Extend the lease, or end the job if it is past its time limit."""
        return bool(self._as(attempt, "renew", self.limits.lease_seconds, f"{self.limits.max_job_seconds:g}"))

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

    def remove_unwanted(self, store: str) -> bool:
        """Remove some of the files that are expired, deleted or never committed, and say whether there were any."""
        if entries := self._run("unwanted", store):
            # Checked afresh, since in an empty mount point every file would seem gone.
            shelf = self.results.shelf(store, afresh=True)
            for entry in entries:
                shelf.remove(entry.decode().partition(":")[0])
            self._run("removed", store, *entries)
        return bool(entries)

    def attend(self, worker_name: str, store: str, processes: int, running: Iterable[Attempt] = ()) -> None:
        """Say how many of the worker's processes take jobs, and which jobs it has. With none it leaves."""
        slots = min(processes, self.limits.workers)  # the further ones take no long job
        self._run(
            "attend", f"{worker_name} {store}", int(processes > 0), slots, *(each.job_id for each in running)
        )

    def _as(self, attempt: Attempt, operation: str, *arguments: str | bytes | float) -> Any:
        return self._run(operation, attempt.job_id, attempt.token, *arguments)

    def _run(self, *arguments: str | bytes | float) -> Any:
        return self._script(args=arguments)
