"""The FastAPI application. It checks specs and keeps jobs, and never solves."""

from fastapi import Depends, FastAPI
from fastapi.responses import RedirectResponse
from fastapi_offline import FastAPIOffline

from service.dependencies import identify
from service.openapi import complete_openapi
from service.problems import answer_errors, problems
from service.routes import health, specs
from service.routes import jobs as job_routes
from service.settings import Settings
from solvers import __version__
from worker.jobs import Jobs


def create_app(settings: Settings, jobs: Jobs) -> FastAPI:
    app = FastAPIOffline(
        title="Bewley",
        summary="Solves continuous-time heterogeneous-agent economies.",
        version=__version__,
        redoc_url=None,
        lifespan=lambda _: jobs.connected(),
        generate_unique_id_function=lambda route: route.name,
        swagger_ui_parameters={"validatorUrl": None},  # or the page would call a public validator
    )
    app.state.settings, app.state.jobs = settings, jobs
    for router in (job_routes.router, specs.router):
        app.include_router(router, prefix="/v1", dependencies=[Depends(identify)], responses=problems(401))
    app.include_router(health.router)
    app.add_api_route("/", lambda: RedirectResponse("docs"), include_in_schema=False)
    answer_errors(app)
    complete_openapi(app)
    return app
