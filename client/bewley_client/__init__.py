"""The client of Bewley: `Client(url).solve(spec)`."""

from bewley_client._clients import AsyncClient, Client
from bewley_client._errors import (
    BewleyError,
    IndeterminateError,
    InvalidSpecError,
    JobCancelledError,
    NoSolutionError,
    NotConvergedError,
    NotFoundError,
    SolveError,
    UnauthorizedError,
    UnavailableError,
    WaitTimeoutError,
)
from bewley_client._values import Job, Plot, Progress, Result

__all__ = [
    "AsyncClient",
    "BewleyError",
    "Client",
    "IndeterminateError",
    "InvalidSpecError",
    "Job",
    "JobCancelledError",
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
