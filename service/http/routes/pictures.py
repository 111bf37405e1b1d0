"""A result's picture. Drawing holds the interpreter's lock, so other processes do it."""

from tempfile import NamedTemporaryFile
from typing import Annotated, Any

from anyio import CapacityLimiter, to_process, to_thread
from fastapi import APIRouter, Query, Response

from service.http.dependencies import JobStore
from service.http.problems import ProblemError, problems
from service.http.routes.jobs import NamedJob, stored_result
from service.plots import Format, NoSnapshotError, render_npz

router = APIRouter(tags=["jobs"], responses=problems(404, 409, 422, 503))

Snapshot = Annotated[
    int | None,
    Query(ge=0, description="Draw this one of a transition's snapshots, from 0, on axes that fit them all."),
]

PNG = "image/png"
_MEDIA_TYPES = {"png": PNG, "svg": "image/svg+xml"}
_PAINTERS = CapacityLimiter(2)


def _picture(kind: Format) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {_MEDIA_TYPES[kind]: {"schema": {"type": "string", "format": "binary"}}}}}


@router.get("/jobs/{id}/plot.png", response_class=Response, responses=_picture("png"))
async def get_plot_png(jobs: JobStore, job: NamedJob, snapshot: Snapshot = None) -> Response:
    """A picture of the result, with the panels that suit its model and task."""
    return await _plot(jobs, job, "png", snapshot)


@router.get("/jobs/{id}/plot.svg", response_class=Response, responses=_picture("svg"))
async def get_plot_svg(jobs: JobStore, job: NamedJob, snapshot: Snapshot = None) -> Response:
    """The same picture as a vector drawing."""
    return await _plot(jobs, job, "svg", snapshot)


async def _plot(jobs: JobStore, job: NamedJob, kind: Format, snapshot: int | None) -> Response:
    # The result is fetched only once a painter is free, and reaches it as a file.
    async with _PAINTERS:
        with NamedTemporaryFile() as copy:
            await to_thread.run_sync(lambda: copy.writelines(stored_result(jobs, job).chunks()))
            copy.flush()
            try:
                picture = await to_process.run_sync(render_npz, copy.name, kind, snapshot, cancellable=True)
            except NoSnapshotError as error:
                raise ProblemError(422, "invalid_request", f"snapshot: {error}", job=job.id) from None
    return Response(picture, media_type=_MEDIA_TYPES[kind])
