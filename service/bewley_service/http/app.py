"""The FastAPI application. It checks specs and keeps jobs, and never solves."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import Depends, FastAPI
from fastapi_offline import FastAPIOffline
from starlette.middleware.gzip import DEFAULT_EXCLUDED_CONTENT_TYPES, GZipMiddleware

from bewley import __version__
from bewley_service.http.admission import Admission
from bewley_service.http.dependencies import identify
from bewley_service.http.keys import Keys
from bewley_service.http.openapi import complete_openapi
from bewley_service.http.origins import OriginGuard
from bewley_service.http.problems import answer_errors, problems
from bewley_service.http.proxies import BehindProxy
from bewley_service.http.routes import exports, health, page, specs
from bewley_service.http.routes import jobs as job_routes
from bewley_service.settings import Settings
from bewley_worker.jobs import Jobs


def create_app(settings: Settings, jobs: Jobs, keys: Keys) -> FastAPI:
    admission, exporters = Admission(settings), exports.Exporters(settings.max_job_bytes)

    @asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        await admission.warm_up()
        try:
            async with jobs.connected():
                yield
        finally:
            await admission.pool.close()
            await exporters.pool.close()

    app = FastAPIOffline(
        title="Bewley",
        summary="Solves continuous-time heterogeneous-agent economies.",
        version=__version__,
        redoc_url=None,
        lifespan=lifespan,
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},  # or the page would call a public validator
    )
    app.state.jobs, app.state.keys = jobs, keys
    app.state.admission, app.state.exporters = admission, exporters
    refusals = problems(401, 403)
    app.include_router(job_routes.router, prefix="/v1", responses=refusals)  # each route takes its `Owner`
    app.include_router(exports.router, prefix="/v1", responses=refusals)
    app.include_router(specs.router, prefix="/v1", dependencies=[Depends(identify)], responses=refusals)
    app.include_router(health.router)
    app.include_router(page.router)
    # Digits gain little from a higher level, and binary floats little from any.
    plain = (*DEFAULT_EXCLUDED_CONTENT_TYPES, job_routes.NPZ)
    app.add_middleware(GZipMiddleware, minimum_size=4096, compresslevel=1, exclude_content_types=plain)
    app.add_middleware(OriginGuard, settings, has_keys=bool(keys))
    app.add_middleware(BehindProxy, settings.root_path)
    answer_errors(app)
    complete_openapi(app)
    return app
