"""For whoever runs the service."""

from fastapi import APIRouter, Depends
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from service.http.dependencies import JobStore, identify
from service.http.metrics import CensusMetrics
from service.http.problems import ProblemError, problems
from service.http.schemas import Health
from solvers import __version__

router = APIRouter(tags=["operations"])


@router.get("/healthz")
async def check_health() -> Health:
    """The API is alive."""
    return Health(version=__version__)


@router.get("/readyz", responses=problems(503))
async def check_readiness(jobs: JobStore) -> Health:
    """Redis and a warm worker are there."""
    if not (await jobs.census()).workers:
        raise ProblemError(
            503, "unavailable", "no worker is ready. A new one may still be compiling its kernels."
        )
    return Health(version=__version__)


@router.get(
    "/metrics",
    response_class=PlainTextResponse,
    dependencies=[Depends(identify)],
    responses=problems(401, 503),
)
async def get_metrics(jobs: JobStore) -> PlainTextResponse:
    """Prometheus metrics of the whole service. Every API process reports the same ones."""
    return PlainTextResponse(
        generate_latest(CensusMetrics(await jobs.census())), media_type=CONTENT_TYPE_LATEST
    )
