"""What a running solve tells its caller, and the limits that it runs under."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from threading import get_ident
from typing import Any

from bewley.errors import SolveError
from bewley.runtime.interrupts import call_unguarded, held, release_signals
from bewley_client.progress import Progress

# The seconds without a report after which an inner loop makes one, so that a listener sees that the solve lives.
_SILENCE = 0.5
# A kernel that can go in stretches pulses after so many multiplications, which take a twentieth of a second or less.
PULSE_PRODUCTS = 200_000_000


_STARTING = Progress("starting", 0.0)


class Stopped(BaseException):
    """Carries an exception past the solver's own handlers, which would take it for a failed trial, and past numba's."""

    def __init__(self, reason: Exception) -> None:
        self.reason = reason


class _Holding:
    """Sets a context variable inside a `with`. Searches enter one at every trial, where a generator would be slow."""

    def __init__(self, variable: ContextVar[Any], value: object) -> None:
        self._variable, self._value = variable, value

    def __enter__(self) -> None:
        self._outer = self._variable.set(self._value)

    def __exit__(self, *_: object) -> None:
        self._variable.reset(self._outer)


class Monitor:
    """Carries a solve's tolerances, counts its iterations, reports them and enforces the time limit.

    Args:
        listener: Called with a `Progress` as the solve goes on. An exception that it raises ends the solve.
        tolerance: The residual at which an iteration has converged. `within` and `roughly` change it for a block.
        max_iterations: How many iterations one loop may take.
        time_limit: The seconds, from now, after which the solve fails as `timeout`.
        most_bytes: The largest result that the caller can store, so that a task can refuse a larger one early.
    """

    def __init__(
        self,
        listener: Callable[[Progress], object] | None = None,
        *,
        tolerance: float = 1e-8,
        max_iterations: int = 200,
        time_limit: float | None = None,
        most_bytes: float = math.inf,
    ) -> None:
        self.most_bytes = most_bytes
        # Each thread has its own tolerance. Only the one that leads counts the progress, and calls the listener.
        self._tolerance, self._leader = ContextVar("tolerance", default=tolerance), get_ident()
        self._has_helpers = self._is_abandoned = False
        self.max_iterations = max_iterations
        self.iterations = defaultdict[str, int](int)
        self._listener = listener
        self._time_limit = time_limit
        self._is_watched = listener is not None or time_limit is not None
        self._started = time.perf_counter()
        self._span, self._reported, self._entered, self._latest = (0.0, 1.0), 0.0, 0.0, _STARTING

    def running(self) -> AbstractContextManager[None]:
        """For the length of the solve. Code that was given no monitor can then call `pulse`."""
        return _Holding(_running, self)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    @property
    def tolerance(self) -> float:
        return self._tolerance.get()

    @property
    def is_leading(self) -> bool:
        """Whether this thread may take helpers."""
        return get_ident() == self._leader and not self._has_helpers

    @contextmanager
    def with_helpers(self) -> Iterator[None]:
        """If the work inside fails or is stopped, they stop too."""
        self._has_helpers, self._is_abandoned = True, False
        try:
            yield
        finally:
            self._has_helpers, self._is_abandoned = False, True

    def _is_helper(self) -> bool:
        if (is_helper := get_ident() != self._leader) and self._is_abandoned:
            raise Stopped(RuntimeError("the solve has ended"))
        return is_helper

    @contextmanager
    def part(self, start: float, end: float) -> Iterator[None]:
        """Count the work inside as the stretch from `start` to `end` of the enclosing part."""
        if self._is_helper():
            yield
            return
        (low, high), outer = self._span, (self._span, self._entered)
        self._span = (low + start * (high - low), low + end * (high - low))
        self._entered = self.seconds
        try:
            yield
        finally:
            self._span, self._entered = outer

    def within(self, tolerance: float) -> AbstractContextManager[None]:
        return _Holding(self._tolerance, tolerance)

    def roughly(self, tolerance: float) -> AbstractContextManager[None]:
        """Loosen the tolerance, for work that only gives other work its start."""
        return self.within(max(self.tolerance, tolerance))

    @staticmethod
    def tolerate(error: SolveError) -> None:
        """Pass over an error of work that the solve can do without. Running out of time is still raised."""
        if error.code == "timeout":
            raise error

    @contextmanager
    def optional(self) -> Iterator[None]:
        try:
            yield
        except SolveError as error:
            self.tolerate(error)

    @contextmanager
    def unless_unconverged(self) -> Iterator[None]:
        """Pass over a failure to converge, which another grid may mend. Errors about the economy are still raised."""
        try:
            yield
        except SolveError as error:
            if error.code != "not_converged":
                raise

    def step(self, stage: str, residual: float | None = None) -> None:
        """Report one iteration of `stage`."""
        self.iterations[stage] += 1
        if not self._is_helper() and (self._is_watched or held):
            self._report(stage, residual)

    def count(self, loop: str, residual: float | None = None) -> None:
        """Count one iteration of an inner loop. It is reported only if the outer one has been silent for long."""
        self.iterations[loop] += 1
        if not self._is_helper() and (self._is_watched or held):
            is_due = self.seconds > self._reported + _SILENCE
            if residual is not None and (self._latest.stage == loop or is_due):
                self._report(loop, residual)
            elif is_due:
                self._report(self._latest.stage, self._latest.residual)
            else:
                self.pulse()

    def _report(self, stage: str, residual: float | None) -> None:
        # How long a part will take is not known, so the share creeps toward its end.
        (low, high), spent = self._span, self.seconds - self._entered
        fraction = max(low + (high - low) * spent / (spent + self._entered + 5), self._latest.fraction or 0.0)
        self._latest = Progress(stage, fraction, self.iterations.get(stage, 0), residual)
        self._reported = self.seconds
        self.pulse()

    def keep_alive(self) -> None:
        """A `pulse` that may come very often: the listener hears of it only after a silence."""
        if self._is_helper() or not (self._is_watched or held):
            return
        if self.seconds > self._reported + _SILENCE:
            self._report(self._latest.stage, self._latest.residual)
        else:
            check_signals()
            self.check_clock()

    def check_clock(self) -> None:
        if self._time_limit is not None and self.seconds > self._time_limit:
            message = f"the solve was still at the stage '{self._latest.stage}' after {self._time_limit:g} s."
            raise SolveError.at("solver.time_limit", message, "timeout")

    def pulse(self) -> None:
        """Give Ctrl-C, the time limit and the caller a chance to end the solve."""
        if self._is_helper():
            return
        check_signals()
        self.check_clock()
        if self._listener is not None:
            try:
                call_unguarded(self._listener, self._latest)
            except Exception as error:
                raise Stopped(error) from None


_running = ContextVar[Monitor | None]("running", default=None)


def pulse() -> None:
    """Let the running solve be ended here. Work that may last a second, and counts no iterations, calls it."""
    try:
        if monitor := _running.get():
            monitor.keep_alive()
    except SolveError as error:
        raise Stopped(error) from None


def check_signals() -> None:
    try:
        release_signals()
    except Exception as error:
        raise Stopped(error) from None


def check_limits() -> None:
    """A pulse from inside the compiler, where the listener is not called and an error would be taken for numba's."""
    check_signals()
    try:
        if monitor := _running.get():
            monitor.check_clock()
    except SolveError as error:
        raise Stopped(error) from None
