"""One tree of errors."""

from collections.abc import Iterable, Mapping
from typing import Any

from bewley_client.text import printable


class BewleyError(Exception):
    """A `code` for programs, a `detail` for people, the faulty fields in `errors`, and any `job_id`."""

    def __init__(
        self, code: str, detail: str, errors: Iterable[dict[str, str]] = (), job_id: str | None = None
    ) -> None:
        self.code = code
        self.detail = printable(detail)
        super().__init__(code, self.detail)
        self.errors = list(errors)
        self.job_id = job_id

    def __str__(self) -> str:
        return self.detail


class SolveError(BewleyError):
    """The spec has no result."""


class InvalidSpecError(SolveError):
    """The spec is faulty."""


class NoSolutionError(SolveError):
    """The economics has no solution."""


class IndeterminateError(SolveError):
    """The economics has many solutions, and nothing chooses among them."""


class NotConvergedError(SolveError):
    """The solver did not reach its tolerance."""


class JobCancelledError(BewleyError):
    """The job was cancelled."""


class NotFoundError(BewleyError):
    """The job never was, has expired, or belongs to another API key."""


class UnauthorizedError(BewleyError):
    """The API key is missing or unknown."""


class UnavailableError(BewleyError):
    """The service did not answer or had no room, even after retries."""


class WaitTimeoutError(BewleyError):
    """The wait is over, and the job goes on."""


class NewerResultError(BewleyError, ValueError):
    """The result was stored by a later release."""


_BY_CODE: dict[str, type[BewleyError]] = {
    "invalid_spec": InvalidSpecError,
    "no_solution": NoSolutionError,
    "indeterminate": IndeterminateError,
    "not_converged": NotConvergedError,
    "too_large": SolveError,
    "timeout": SolveError,
    "worker_lost": SolveError,
    "cancelled": JobCancelledError,
    "not_found": NotFoundError,
    "unauthorized": UnauthorizedError,
    "queue_full": UnavailableError,
    "unavailable": UnavailableError,
}


def error_from(problem: Mapping[str, Any], job_id: str | None) -> BewleyError:
    kind = _BY_CODE.get(problem["code"], BewleyError)
    return kind(problem["code"], problem["detail"], problem.get("errors", ()), job_id)
