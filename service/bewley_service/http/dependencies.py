"""What routes take from a request: the job store, the caller and the spec."""

from typing import Annotated

from fastapi import Depends, Request
from fastapi.security import HTTPBearer

from bewley_service.http.admission import Admission
from bewley_service.http.keys import NO_KEY, Keys
from bewley_service.http.problems import ProblemError
from bewley_worker.jobs import Jobs
from bewley_worker.records import Submission


async def _jobs(request: Request) -> Jobs:
    jobs: Jobs = request.app.state.jobs
    return jobs


async def _root(request: Request) -> str:
    return str(request.scope.get("root_path", ""))


class _Identify(HTTPBearer):
    async def __call__(self, request: Request) -> str:  # type: ignore[override]
        """The owner of the caller's jobs."""
        keys: Keys = request.app.state.keys
        if not keys:
            return NO_KEY
        token = await super().__call__(request)
        if token is None:
            raise ProblemError(401, "unauthorized", "add the header 'Authorization: Bearer <your API key>'.")
        if (owner := keys.owner_of(token.credentials)) is None:
            raise ProblemError(401, "unauthorized", "this server does not know that API key.")
        return owner


identify = _Identify(
    scheme_name="HTTPBearer",
    auto_error=False,
    description="Needed only where the server has API keys.",
)


async def _posted_spec(request: Request) -> Submission:
    # A second guard against other origins' pages: a browser must ask before it sends this type.
    media_type = request.headers.get("content-type", "").partition(";")[0].strip().lower()
    if media_type != "application/json":
        raise ProblemError(415, "unsupported_media_type", "add the header 'Content-Type: application/json'.")
    admission: Admission = request.app.state.admission
    return await admission.admit(request)


JobStore = Annotated[Jobs, Depends(_jobs)]
Owner = Annotated[str, Depends(identify)]
PostedSpec = Annotated[Submission, Depends(_posted_spec)]
Root = Annotated[str, Depends(_root)]
