"""Submitting specs, following jobs and fetching results."""

from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from typing import Annotated, Any
from urllib.parse import urlencode

from anyio import to_thread
from fastapi import APIRouter, Depends, Header, Path, Query, Request, Response
from fastapi.responses import StreamingResponse
from fastapi.sse import EventSourceResponse, ServerSentEvent
from redis import RedisError

from bewley_service.http.callers import while_caller_waits
from bewley_service.http.dependencies import JobStore, Owner, PostedSpec, Root
from bewley_service.http.openapi import SPEC_BODY
from bewley_service.http.problems import ProblemError, problems
from bewley_service.http.schemas import JobBody, JobList, ResultBody
from bewley_service.http.streaming import StreamedResult
from bewley_worker.jobs import Jobs, UnknownJobError
from bewley_worker.records import JobRecord, Status
from bewley_worker.results import Reader

router = APIRouter(tags=["jobs"], responses=problems(503))

JobId = Annotated[str, Path(alias="id")]
Wait = Annotated[
    float,
    Query(ge=0, le=600, allow_inf_nan=False, description="How many seconds to wait for the job to end."),
]
Fields = Annotated[
    list[str] | None,
    Query(description="Only these groups or leaves, comma-separated, as in `prices,policies.saving`."),
]
IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        min_length=1,
        max_length=255,
        description="Sending the same key and spec again gives the first job, for as long as that is kept.",
    ),
]

NPZ = "application/octet-stream"
# Proxies commonly give up after 60 s, and their error would not name the job.
_PROXY_SECONDS, _SAFE_SECONDS = 60, 57
# Each name is compared with every other.
_MOST_FIELDS = 1000
_ACCEPTED: dict[int | str, dict[str, Any]] = {
    202: {
        "model": JobBody,
        "description": "The job.",
        "headers": {"Location": {"description": "The job's path.", "schema": {"type": "string"}}},
    }
}


async def _named_job(job_id: JobId, jobs: JobStore, owner: Owner) -> JobRecord:
    return await jobs.read(job_id, owner)


NamedJob = Annotated[JobRecord, Depends(_named_job)]


@router.post(
    "/solve",
    response_model=ResultBody,
    responses=_ACCEPTED | problems(409, 413, 415, 422, 429),
    openapi_extra=SPEC_BODY,
)
async def solve(
    jobs: JobStore,
    owner: Owner,
    spec: PostedSpec,
    root: Root,
    wait: Wait = 60,
    fields: Fields = None,
    key: IdempotencyKey = None,
) -> Response:
    """Queue a spec and wait for its result. If the wait ends first, the job goes on and the reply is 202."""
    job = await jobs.submit(spec, owner, key, _held(wait))
    if not job.has_ended:
        return _accepted(job, root)
    if job.error:
        raise ProblemError.of(422, job.error, job.id)
    response = await get_result(jobs, job, fields)
    response.headers["Content-Location"] = JobBody.of(job, root).links.result
    return response


@router.post(
    "/jobs", status_code=202, responses=_ACCEPTED | problems(409, 413, 415, 422, 429), openapi_extra=SPEC_BODY
)
async def submit_job(
    jobs: JobStore, owner: Owner, spec: PostedSpec, root: Root, key: IdempotencyKey = None
) -> Response:
    """Queue a spec."""
    return _accepted(await jobs.submit(spec, owner, key), root)


@router.get("/jobs", responses=problems(404, 422))
async def list_jobs(
    request: Request,
    jobs: JobStore,
    owner: Owner,
    root: Root,
    status: Status | None = None,
    limit: Annotated[int, Query(ge=1, le=200)] = 50,
    before: Annotated[str | None, Query(description="Only jobs older than the one with this id.")] = None,
) -> JobList:
    """The caller's jobs, newest first."""
    async with while_caller_waits(request):  # a rare status takes a look at every job
        found, is_full = await jobs.list(owner, status, limit, before)
    rest = None
    if is_full:
        query = {"limit": limit, "before": found[-1].id} | ({"status": status} if status else {})
        rest = f"{root}/v1/jobs?{urlencode(query)}"
    return JobList(jobs=[JobBody.of(job, root) for job in found], next=rest)


@router.get("/jobs/{id}", responses=problems(404, 422))
async def get_job(job_id: JobId, jobs: JobStore, owner: Owner, root: Root, wait: Wait = 0) -> JobBody:
    """The job, as soon as it has ended or `wait` seconds have passed."""
    return JobBody.of(await jobs.wait(job_id, owner, _held(wait)), root)


@router.get("/jobs/{id}/result", response_model=ResultBody, responses=problems(404, 409, 422))
async def get_result(jobs: JobStore, job: NamedJob, fields: Fields = None) -> Response:
    """The result as JSON."""
    return await to_thread.run_sync(_as_json, jobs, job, fields)


@router.get(
    "/jobs/{id}/result.npz",
    response_class=Response,
    responses={200: {"content": {NPZ: {"schema": {"type": "string", "format": "binary"}}}}}
    | problems(404, 409, 422),
)
async def get_result_npz(jobs: JobStore, job: NamedJob, fields: Fields = None) -> Response:
    """The result as a NumPy archive, with its leaves under dotted keys."""
    return await to_thread.run_sync(_as_npz, jobs, job, fields)


@router.get("/jobs/{id}/events", response_class=EventSourceResponse, responses=problems(404))
async def follow_job(
    jobs: JobStore, owner: Owner, job: NamedJob, root: Root
) -> AsyncIterator[ServerSentEvent]:
    """Server-sent events whose data is the job: `progress` at each change, and `end` once it has ended."""
    # The status line has gone out by now. A caller who connects again learns why the stream stopped.
    with suppress(UnknownJobError, RedisError):
        async with aclosing(jobs.watch(job.id, owner)) as states:
            async for state in states:
                yield ServerSentEvent(
                    event="end" if state.has_ended else "progress", data=JobBody.of(state, root)
                )


@router.post("/jobs/{id}/cancel", responses=problems(404))
async def cancel_job(job_id: JobId, jobs: JobStore, owner: Owner, root: Root) -> JobBody:
    """Stop the job. One that has already ended stays as it is."""
    return JobBody.of(await jobs.cancel(job_id, owner), root)


@router.delete("/jobs/{id}", status_code=204, responses=problems(404))
async def delete_job(job_id: JobId, jobs: JobStore, owner: Owner) -> None:
    """Stop the job, and forget it and its result."""
    await jobs.delete(job_id, owner)


def _held(wait: float) -> float:
    """The seconds for which a request is really held: a wait of about a minute ends before a proxy's timeout."""
    return min(wait, _SAFE_SECONDS) if wait <= _PROXY_SECONDS else wait


def _accepted(record: JobRecord, root: str) -> Response:
    job = JobBody.of(record, root)
    return Response(job.model_dump_json(), 202, {"Location": job.links.self}, "application/json")


def stored_result(jobs: Jobs, job: JobRecord) -> Reader:
    """The job's npz file, or else a ProblemError that says why there is none. This blocks."""
    if job.error:
        raise ProblemError.of(409, job.error, job.id)
    if job.status == "cancelled":
        raise ProblemError(409, "cancelled", "the job was cancelled.", job=job.id)
    if not job.has_ended:
        raise ProblemError(409, "not_ready", f"the job is still {job.status}.", job=job.id)
    return jobs.open(job)


def _as_json(jobs: Jobs, job: JobRecord, fields: list[str] | None) -> Response:
    result = _selected(job, stored_result(jobs, job), fields)
    if result.is_loaded:
        return Response(result.to_json(), media_type="application/json")
    return StreamingResponse(result.json_chunks(), media_type="application/json")


def _as_npz(jobs: Jobs, job: JobRecord, fields: list[str] | None) -> Response:
    file = stored_result(jobs, job)
    headers = {"Content-Disposition": f'attachment; filename="{job.id}.npz"'}
    if not fields:
        return StreamingResponse(file.chunks(), 200, headers | {"Content-Length": str(file.size)}, NPZ)
    result = _selected(job, file, fields)
    if result.is_loaded:
        return Response(result.to_npz(), 200, headers, NPZ)
    return StreamingResponse(result.npz_chunks(), 200, headers, NPZ)


def _selected(job: JobRecord, file: Reader, fields: list[str] | None) -> StreamedResult:
    names = [name.strip() for name in ",".join(fields or ()).split(",") if name.strip()]
    if len(names) > _MOST_FIELDS:
        detail = f"fields: names more than {_MOST_FIELDS:,}. Name their groups instead."
        raise ProblemError(422, "invalid_request", detail, job=job.id)
    result = StreamedResult.open(file)
    try:
        return result.select(names) if names else result
    except KeyError as error:
        raise ProblemError(422, "invalid_request", f"fields: {error.args[0]}", job=job.id) from None
