"""For whoever runs the service."""

from fastapi import APIRouter, Depends
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from bewley import __version__
from bewley_service.http.dependencies import JobStore, identify
from bewley_service.http.metrics import CensusMetrics
from bewley_service.http.problems import ProblemError, problems
from bewley_service.http.schemas import Health
from bewley_worker.results import UnreachableError

router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def check_health() -> Health:
    """The API is alive."""
    return Health(version=__version__)


@router.get("/readyz", responses=problems(503))
async def check_readiness(jobs: JobStore) -> Health:
    """Redis, a warm worker and the workers' result store are there, and results can be stored."""
    census = await jobs.census()
    if not (workers := census.workers):
        detail = (
            "no worker is ready. A new one may be compiling its kernels, or waiting for its result store."
        )
        raise ProblemError(503, "unavailable", detail)
    if not await jobs.reaches(workers.values()):
        raise UnreachableError
    if census.stuck == len(workers):
        detail = "every worker is stuck at 'storing': the result store is full, or takes no writes. Their logs say why."
        raise ProblemError(503, "unavailable", detail)
    return Health(version=__version__)


@router.get(
    "/metrics",
    response_class=PlainTextResponse,
    dependencies=[Depends(identify)],
    responses=problems(401, 503),
)
async def get_metrics(jobs: JobStore) -> PlainTextResponse:
    """Prometheus metrics of the whole service. Every API process reports the same ones."""
    census = await jobs.census()
    metrics = CensusMetrics(census, await jobs.reaches(census.workers.values()))
    return PlainTextResponse(generate_latest(metrics), media_type=CONTENT_TYPE_LATEST)
