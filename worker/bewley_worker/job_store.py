"""A worker's side of the job store."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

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
    def part(self) -> int | None:
        """A part of a study's round is a job of its own, with the id JOB.INDEX."""
        index = self.job_id.partition(".")[2]
        return int(index) if index else None

    @property
    def fields(self) -> dict[str, str]:
        """What the log says of it."""
        return dict(zip(("job", "part"), self.job_id.split("."), strict=False))


class Claim(NamedTuple):
    """What an attempt needs of its job's record."""

    spec: bytes
    restarts: int
    """How often the job's study has had to start over."""
    checkpoint: File | None
    """The study's state and the present round's trials, once it has begun a round."""
    batches: int
    """How many batches that round has. Its part with this index joins them."""
    outcomes: list[File]
    """The file of each batch, for the part that joins them."""


class Output(NamedTuple):
    """A file that an attempt leaves, and the operation of jobs.lua that commits it, with its further arguments."""

    data: bytes
    suffix: str
    operation: str
    arguments: tuple[bytes | float, ...] = ()

    @classmethod
    def of_result(cls, result: Result, most_bytes: int) -> Self:
        """The job's result, which ends it. Raises `SolveError` if it is too large."""
        npz = result.to_npz()
        if len(npz) > most_bytes:
            raise SolveError(
                "too_large", f"the result has {len(npz):,} bytes; this server's limit is {most_bytes:,}."
            )
        headline = result.headline()
        with suppress(KeyError):
            headline["warnings"] = result["warnings"]
        return cls(npz, "npz", "succeed", (orjson.dumps(headline),))

    @classmethod
    def of_round(cls, checkpoint: bytes, batches: int, progress: float) -> Self:
        """A checkpoint, which begins a round of so many `batches`. At its end the job has made that `progress`."""
        return cls(checkpoint, "json", "begin_round", (batches, float(progress)))

    @classmethod
    def of_batch(cls, outcomes: bytes) -> Self:
        """The outcomes of one batch of a round."""
        return cls(outcomes, "json", "end_batch")


class JobStore:
    """The operations of jobs.lua that a worker calls, each of which is atomic.

    An attempt `claim`s a job, which gives it a lease that must be renewed. It ends with `write` and then `commit`, or
    with `fail`. Once the lease has lapsed, or the job was cancelled, the attempt changes nothing: a method that takes
    an attempt and returns a bool says whether it still held its job.
    """

    def __init__(self, redis_url: str, results_url: str | None, limits: Limits) -> None:
        self.limits, redis = limits, connect(redis_url)
        self._script = redis.register_script(SCRIPT)
        self.results = Results(redis, results_url)

    def claim(self, attempt: Attempt) -> Claim | None:
        """Take the job. Returns None if it is taken, ended or gone."""
        if not (found := self._as(attempt, "claim", self.limits.lease_seconds)):
            return None
        spec, restarts, checkpoint, batches, outcomes = found
        files = [File.parse(each.decode()) for each in outcomes]
        return Claim(spec, restarts, File.parse(checkpoint.decode()) if checkpoint else None, batches, files)

    def report(self, attempt: Attempt, progress: Progress) -> bool:
        """Show the attempt's progress in the job's record."""
        return bool(self._as(attempt, "report", orjson.dumps(progress, option=orjson.OPT_SERIALIZE_NUMPY)))

    def write(self, attempt: Attempt, output: Output, *, is_retry: bool = False) -> File | None:
        """Write the file, uncommitted. Returns None if the attempt no longer holds its job."""
        name = f"{attempt.token}.{output.suffix}"
        try:
            file = File(self.results.identity(afresh=is_retry), name, len(output.data))
        except Exception:
            if self._as(attempt, "begin_write", "", 1):
                raise
            return None
        if not self._as(attempt, "begin_write", str(file), int(is_retry)):
            return None
        self.results.own.put(name, output.data)
        return file

    def commit(self, attempt: Attempt, output: Output, file: File) -> bool:
        """Enter the written `file` in the record, which ends the attempt."""
        return bool(self._as(attempt, output.operation, str(file), *output.arguments))

    def start_over(self, attempt: Attempt) -> bool:
        """Drop all that the job's study has done, and queue the job again."""
        return bool(self._as(attempt, "start_over"))

    def fail(self, attempt: Attempt, failure: Failure) -> bool:
        """End the whole job, with all its parts."""
        return bool(self._as(attempt, "fail", failure.code, failure.model_dump_json()))

    def renew(self, attempt: Attempt) -> bool:
        """Extend the lease, or end the job if it is past its time limit."""
        return bool(self._as(attempt, "renew", self.limits.lease_seconds, f"{self.limits.max_job_seconds:g}"))

    def hand_back(self, attempt: Attempt, queue: str = "") -> bool:
        """Queue the job again if the attempt still holds it, in its own queue unless another is named."""
        return bool(self._as(attempt, "hand_back", queue))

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
            result_store = self.results.store_named(store, afresh=True)
            for entry in entries:
                result_store.remove(entry.decode().partition(":")[0])
            self._run("removed", store, *entries)
        return bool(entries)

    def heartbeat(
        self, worker_name: str, store: str, processes: int, running: Iterable[Attempt] = ()
    ) -> None:
        """Say how many of the worker's processes take jobs, and which jobs it has. With none it leaves."""
        slots = min(processes, self.limits.workers)  # the further ones take no long job
        job_ids = [each.job_id for each in running]
        self._run("heartbeat", f"{worker_name} {store}", int(processes > 0), slots, *job_ids)

    def _as(self, attempt: Attempt, operation: str, *arguments: str | bytes | float) -> Any:
        return self._run(operation, attempt.job_id, attempt.token, *arguments)

    def _run(self, *arguments: str | bytes | float) -> Any:
        return self._script(args=arguments)
