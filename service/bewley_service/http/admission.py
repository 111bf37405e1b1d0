"""From a posted body to a spec that this server takes, within limits, and without stalling other requests.

A short spec can be costly to check, so every one is checked by another process.
"""

import asyncio
from contextlib import ExitStack
from typing import cast

from fastapi import Request

from bewley import SolveError
from bewley.errors import ErrorCode
from bewley_service.http import checker
from bewley_service.http.callers import while_caller_waits
from bewley_service.http.pools import ProcessPool
from bewley_service.http.problems import ProblemError
from bewley_service.settings import Settings
from bewley_worker.records import Failure, Submission

# A check is slow if its body is longer than this, or once it has taken this long. Most take a millisecond.
_LONG_BYTES, _QUICK_SECONDS = 128 * 1024, 1
_QUICK_CHECKS = _SLOW_CHECKS = 2
_CHECK_SECONDS, _CHECK_BYTES = 30, 2**30
# The long bodies that arrive or wait for their check may together be this many times the longest.
_BODIES_HELD = 16
# As proxies do. A caller who falls silent would otherwise keep that room.
_SILENT_SECONDS = 60


class Admission:
    """Reads and checks posted specs, a few at a time. Slow checks take turns of their own, beside the quick ones."""

    def __init__(self, settings: Settings) -> None:
        self.pool = ProcessPool(
            checker.__name__, str(settings.max_cost_seconds), seconds=_CHECK_SECONDS, max_bytes=_CHECK_BYTES
        )
        self._quick, self._slow = asyncio.Semaphore(_QUICK_CHECKS), asyncio.Semaphore(_SLOW_CHECKS)
        self._max_body_bytes = settings.max_body_bytes
        self._bytes_free = _BODIES_HELD * settings.max_body_bytes

    async def warm_up(self) -> None:
        """A process takes half a second to start, for which no quick check should wait."""
        await self.pool.keep_warm(_QUICK_CHECKS)

    async def admit(self, request: Request) -> Submission:
        """The request's spec, ready to be queued. Raises SolveError or ProblemError."""
        with ExitStack() as stack:
            body = await self._read(request, stack)
            try:
                outcome = checker.OUTCOME.validate_json(await self._check(request, body, stack))
            except TimeoutError:
                raise _too_costly(f"{_CHECK_SECONDS} s") from None
            except MemoryError:
                raise _too_costly(f"{_CHECK_BYTES // 2**20:,} MiB of memory") from None
        if isinstance(outcome, Failure):
            raise SolveError(cast(ErrorCode, outcome.code), outcome.detail, map(dict, outcome.errors))
        return outcome

    async def _read(self, request: Request, stack: ExitStack) -> bytes:
        self._require_short(int(request.headers.get("content-length", 0)))
        body, taken = bytearray(), 0

        @stack.callback
        def give_back() -> None:
            self._bytes_free += taken

        try:
            async with asyncio.timeout(_SILENT_SECONDS) as silence:
                async for chunk in request.stream():
                    silence.reschedule(asyncio.get_running_loop().time() + _SILENT_SECONDS)
                    body += chunk
                    self._require_short(len(body))
                    if len(body) > _LONG_BYTES:
                        if len(chunk) > self._bytes_free:
                            raise ProblemError(503, "unavailable", "too many long specs wait to be checked.")
                        self._bytes_free, taken = self._bytes_free - len(chunk), taken + len(chunk)
        except TimeoutError:
            raise ProblemError(408, "invalid_request", f"the body stalled for {_SILENT_SECONDS} s.") from None
        return bytes(body)

    def _require_short(self, length: int) -> None:
        if length > self._max_body_bytes:
            detail = f"the body is longer than this server's limit of {self._max_body_bytes:,} bytes."
            raise ProblemError(413, "too_large", detail)

    async def _check(self, request: Request, body: bytes, stack: ExitStack) -> bytes:
        """A check that takes long makes way for quick ones: it goes on as a slow one, or starts anew in its turn."""
        reply = None
        if len(body) <= _LONG_BYTES:
            async with self._quick:
                reply = await self.pool.start(body)
                stack.callback(reply.cancel)
                await asyncio.wait([reply], timeout=_QUICK_SECONDS)
                if reply.done():
                    return reply.result()
                await self.pool.keep_warm(1)
            if self._slow.locked() and reply.cancel():
                reply = None
        async with while_caller_waits(request), self._slow:
            return await (reply or await self.pool.start(body))


def _too_costly(limit: str) -> SolveError:
    return SolveError.at((), f"takes more than {limit} to check.", "too_large")
