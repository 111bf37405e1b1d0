"""Every error as application/problem+json."""

import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, Self

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from redis import RedisError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match

from bewley import SolveError
from bewley_client.text import printable
from bewley_service.http.schemas import ProblemBody
from bewley_worker.jobs import QueueFullError, RepeatConflictError, UnknownJobError
from bewley_worker.records import Failure, NewerFormatError
from bewley_worker.results import UnreachableError

MEDIA_TYPE = "application/problem+json"

_MEANINGS = {
    401: "The server has API keys, and the request has none of them.",
    403: "The request comes from a web page of another origin, or names a host that is not allowed.",
    404: "There is no such thing, or no longer.",
    409: "The request conflicts with the state of a job.",
    413: "The body is too large.",
    415: "The body is not marked as JSON.",
    422: "The spec or a parameter is faulty, or the spec has no result.",
    429: "The queue is full. Try again after `Retry-After` seconds.",
    503: "The job store or the workers are away. Try again after `Retry-After` seconds.",
}
_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "2"}, 503: {"Retry-After": "1"}}

log = logging.getLogger("bewley.api")


class ProblemError(Exception):
    def __init__(self, status: int, code: str, detail: str, **more: Any) -> None:
        super().__init__(detail)
        self.problem = ProblemBody(
            status=status, title=HTTPStatus(status).phrase, code=code, detail=printable(detail), **more
        )

    @classmethod
    def of(cls, status: int, failure: Failure | SolveError, job: str | None = None) -> Self:
        return cls(status, failure.code, failure.detail, errors=failure.errors, job=job)

    def response(self, headers: Mapping[str, str] | None = None) -> Response:
        status = self.problem.status
        return Response(self.problem.model_dump_json(), status, headers or _HEADERS.get(status), MEDIA_TYPE)


def problems(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """These errors as a route's `responses`."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    responses: dict[int | str, dict[str, Any]] = {
        status: {"description": _MEANINGS[status], "content": content} for status in statuses
    }
    for status in _HEADERS.keys() & statuses:
        header = {"required": True, "schema": {"type": "string"}}
        responses[status]["headers"] = dict.fromkeys(_HEADERS[status], header)
    return responses | {"default": {"description": "Any other error.", "content": content}}


def answer_errors(app: FastAPI) -> None:
    expected = (ProblemError, SolveError, RequestValidationError, HTTPException, ClientDisconnect)
    of_the_store = (UnknownJobError, QueueFullError, RepeatConflictError, NewerFormatError, RedisError)
    for kind in (*expected, *of_the_store, UnreachableError, Exception):
        app.add_exception_handler(kind, _respond)


async def _respond(request: Request, error: Exception) -> Response:
    problem = _explain(request, error)
    return problem.response({"Allow": _allowed(request)} if problem.problem.status == 405 else None)


def _allowed(request: Request) -> str:
    """The router names only the methods of the first route with the path."""
    methods = []
    for method in ("GET", "POST", "DELETE"):
        scope = {**request.scope, "method": method}
        if any(route.matches(scope)[0] == Match.FULL for route in request.app.routes):
            methods.append(method)
    return ", ".join(sorted(methods + ["HEAD"] * ("GET" in methods)))


def _explain(request: Request, error: Exception) -> ProblemError:
    match error:
        case ProblemError():
            return error
        case SolveError():
            return ProblemError.of(422, error)
        case RequestValidationError():
            detail = " ".join(f"{fault['loc'][-1]}: {fault['msg']}." for fault in error.errors())
            return ProblemError(422, "invalid_request", detail)
        case HTTPException():
            status = HTTPStatus(error.status_code)
            detail = (
                f"there is no route {request.method} {request.scope['path'][:200]}. /docs lists the routes."
            )
            return ProblemError(status, status.name.lower(), detail)
        case ClientDisconnect():
            return ProblemError(400, "invalid_request", "the body was cut short.")
        case UnknownJobError():
            return ProblemError(
                404, "not_found", "there is no such job. It may have expired or been deleted."
            )
        case RepeatConflictError():
            detail = "this Idempotency-Key was used for another spec. Give each spec its own key."
            return ProblemError(409, "idempotency_conflict", detail)
        case QueueFullError():
            return ProblemError(429, "queue_full", str(error))
        case NewerFormatError() | UnreachableError():
            return ProblemError(503, "unavailable", str(error))
        case RedisError():
            log.warning("the job store failed: %r", error)
            return ProblemError(503, "unavailable", "the job store cannot be reached, or is full.")
        case _:
            return ProblemError(500, "internal_error", "a bug in Bewley. The server's log has the details.")
