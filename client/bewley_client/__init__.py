"""The client of Bewley: `Client(url).solve(spec)`."""

from bewley_client._clients import AsyncClient, Client
from bewley_client._errors import (
    BewleyError,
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
