"""What a running solve tells its caller, and the limits that it runs under."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from solvers.errors import SolveError


@dataclass(frozen=True, slots=True)
class Progress:
    """The stage of a solve, the share of the work that is done, and the stage's latest residual."""

    stage: str
    fraction: float | None = None
    iteration: int | None = None
    residual: float | None = None


class Monitor:
    """Carries a solve's tolerances, counts its iterations, reports them and enforces the time limit."""

    def __init__(
        self,
        listener: Callable[[Progress], object] | None = None,
        *,
        tolerance: float = 1e-8,
        max_iterations: int = 200,
        time_limit: float | None = None,
    ) -> None:
        self.tolerance = tolerance
        self.max_iterations = max_iterations
        self.iterations: Counter[str] = Counter()
        self._listener = listener
        self._time_limit = time_limit
        self._is_watched = listener is not None or time_limit is not None
        self._started = time.perf_counter()
        self._span = (0.0, 1.0)
        self._latest = Progress("starting", 0.0)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @contextmanager
    def part(self, start: float, end: float) -> Iterator[None]:
        """Count the work inside as the stretch from `start` to `end` of the enclosing part."""
        low, high = outer = self._span
        self._span = (low + start * (high - low), low + end * (high - low))
        try:
            yield
        finally:
            self._span = outer

    @contextmanager
    def roughly(self, tolerance: float) -> Iterator[None]:
        """Loosen the tolerance, for work that only gives other work its start."""
        exact, self.tolerance = self.tolerance, max(self.tolerance, tolerance)
        try:
            yield
        finally:
            self.tolerance = exact

    @staticmethod
    def tolerate(error: SolveError) -> None:
        """For work that may fail without failing the solve: only running out of time is passed on."""
        if error.code == "timeout":
            raise error

    def step(self, stage: str, residual: float | None = None) -> None:
        """Report one iteration of `stage`."""
        if self._is_watched:
            fraction = max(self._span[0], self._latest.fraction or 0.0)
            self._latest = Progress(stage, fraction, self.iterations[stage] + 1, residual)
        self.count(stage)

    def count(self, loop: str) -> None:
        """Count one iteration of an inner loop, and give the time limit and the caller a chance to end the solve."""
        self.iterations[loop] += 1
        if self._time_limit is not None and self.seconds > self._time_limit:
            message = f"the solve was still at the stage '{self._latest.stage}' after {self._time_limit:g} s."
            raise SolveError.at("solver.time_limit", message, "timeout")
        if self._listener is not None:
            self._listener(self._latest)
