"""A result's pictures and tables. Making one holds the interpreter's lock and the result, so other processes do it."""

import asyncio
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Annotated, Any

from anyio import to_thread
from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import StreamingResponse

from bewley_client.results.plots import PlotOptions
from bewley_service.http import exporter
from bewley_service.http.callers import while_caller_waits
from bewley_service.http.dependencies import JobStore, Owner
from bewley_service.http.pools import ProcessPool
from bewley_service.http.problems import ProblemError, problems
from bewley_service.http.routes.jobs import NamedJob, stored_result
from bewley_worker.jobs import Jobs
from bewley_worker.records import JobRecord

router = APIRouter(tags=["jobs"], responses=problems(404, 409, 422, 503))

_MEDIA_TYPES = {"png": "image/png", "svg": "image/svg+xml", "pdf": "application/pdf", "csv": "text/csv"}
_AT_ONCE = 2
# Room for the table of the largest result that the defaults allow.
_EXPORT_SECONDS = 300
# What Python and matplotlib need before any result, with a margin.
_IDLE_BYTES = 2**30


class Exporters:
    def __init__(self, max_job_bytes: int) -> None:
        """An export may take as much memory as the solve could."""
        self.pool = ProcessPool(
            exporter.__name__, seconds=_EXPORT_SECONDS, max_bytes=_IDLE_BYTES + max_job_bytes
        )
        self.turns = asyncio.Semaphore(_AT_ONCE)


def _file(kind: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {_MEDIA_TYPES[kind]: {"schema": {"type": "string", "format": "binary"}}}}}


def _add_plot(kind: str) -> None:
    @router.get(
        f"/jobs/{{id}}/plot.{kind}", name=f"get_plot_{kind}", response_class=Response, responses=_file(kind)
    )
    async def get_plot(
        request: Request,
        jobs: JobStore,
        owner: Owner,
        job: NamedJob,
        snapshot: Annotated[
            int | None, Query(ge=0, description="Draw this one of a transition's snapshots.")
        ] = None,
        panel: Annotated[
            str | None, Query(description="Only this panel, by its title or its number from 0.")
        ] = None,
        columns: Annotated[int, Query(ge=1, le=6, description="How many panels stand side by side.")] = 3,
        compare: Annotated[
            str | None, Query(description="The id of a job whose curves are drawn too, dashed.")
        ] = None,
    ) -> Response:
        """A picture of the result, with the panels that suit its model and task."""
        others = [await jobs.read(compare, owner)] if compare else []
        return await _exported(request, jobs, [job, *others], kind, PlotOptions(panel, snapshot, columns))


for _kind in ("png", "svg", "pdf"):
    _add_plot(_kind)


@router.get("/jobs/{id}/result.csv", response_class=Response, responses=_file("csv"))
async def get_result_csv(
    request: Request,
    jobs: JobStore,
    job: NamedJob,
    table: Annotated[str | None, Query(description="Such as `states`, `paths` or `aggregates`.")] = None,
) -> Response:
    """One table of the result: by default what its task adds, or else the arrays over the grid."""
    return await _exported(request, jobs, [job], "csv", table)


async def _exported(
    request: Request, jobs: Jobs, records: list[JobRecord], kind: str, choice: PlotOptions | str | None
) -> Response:
    def copy(record: JobRecord, path: Path) -> None:
        with path.open("wb") as file:
            file.writelines(stored_result(jobs, record).chunks())

    exporters: Exporters = request.app.state.exporters
    async with while_caller_waits(request), exporters.turns:
        with TemporaryDirectory() as folder:
            sources = [Path(folder, f"{k}.npz") for k in range(len(records))]
            target = Path(folder, f"out.{kind}")
            for record, path in zip(records, sources, strict=True):
                await to_thread.run_sync(copy, record, path)
            order = exporter.Export(sources=sources, target=target, choice=choice)
            try:
                reply = await exporters.pool.start(order.model_dump_json().encode())
                refusal = (await reply).decode()
            except (TimeoutError, MemoryError) as error:
                limit = "memory" if isinstance(error, MemoryError) else f"{_EXPORT_SECONDS} s"
                detail = f"the {kind} needs more than this server's {limit}. Download the npz, and make it from that."
                raise ProblemError(422, "too_large", detail, job=records[0].id) from None
            if refusal:
                raise ProblemError(422, "invalid_request", refusal, job=records[0].id)
            size, file = target.stat().st_size, target.open("rb")  # which outlasts its name
    return StreamingResponse(_chunks(file), 200, {"Content-Length": str(size)}, _MEDIA_TYPES[kind])


def _chunks(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        yield from iter(partial(file.read, 2**20), b"")
