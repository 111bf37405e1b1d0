"""The client of Bewley: `Client(url).solve(spec)`."""

from typing import TYPE_CHECKING, Any

from bewley_client._jobs import Job, Plot
from bewley_client.errors import (
    BewleyError,
    IndeterminateError,
    InvalidSpecError,
    JobCancelledError,
    NewerResultError,
    NoSolutionError,
    NotConvergedError,
    NotFoundError,
    SolveError,
    UnauthorizedError,
    UnavailableError,
    WaitTimeoutError,
)
from bewley_client.progress import Progress
from bewley_client.results import Result

if TYPE_CHECKING:
    from bewley_client._clients import AsyncClient, Client

__all__ = [
    "AsyncClient",
    "BewleyError",
    "Client",
    "IndeterminateError",
    "InvalidSpecError",
    "Job",
    "JobCancelledError",
    "NewerResultError",
    "NoSolutionError",
    "NotConvergedError",
    "NotFoundError",
    "Plot",
    "Progress",
    "Result",
    "SolveError",
    "UnauthorizedError",
    "UnavailableError",
    "WaitTimeoutError",
]


def __getattr__(name: str) -> Any:
    """httpx is slow to load, and a result that was solved in this process has no need of it."""
    if name not in ("AsyncClient", "Client"):
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from bewley_client import _clients

    return getattr(_clients, name)


def __dir__() -> list[str]:
    return __all__
