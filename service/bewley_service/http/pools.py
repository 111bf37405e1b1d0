"""Processes for the API's work whose size a caller controls. Unlike a thread, a process can be limited and killed.

Each runs a module that calls `answer_requests`, and is kept for the next request, since it is slow to start.
"""

import asyncio
import logging
import os
import signal
import struct
import sys
from collections.abc import Callable
from contextlib import suppress

from bewley.runtime.memory import is_lack_of_memory
from bewley_worker.logs import configure_logging

# Before each message: its kind and its length.
_HEAD = struct.Struct("<cQ")
_DATA, _NO_MEMORY, _BUG = b"d", b"m", b"b"
# Each BLAS thread's buffer counts as memory, and Rust hangs if it has none left for a backtrace.
_ENVIRONMENT = {"OPENBLAS_NUM_THREADS": "1", "RUST_BACKTRACE": "0"}
_START_SECONDS = 120
_IDLE_SECONDS = 300
# How long after its time limit a process ends itself, should the API have been killed meanwhile.
_ORPHAN_SECONDS = 5

Process = asyncio.subprocess.Process

log = logging.getLogger("bewley.api")


class ProcessPool:
    """A request may take `seconds`, and a process `max_bytes` of memory. The caller limits how many run at once."""

    def __init__(self, module: str, *arguments: str, seconds: int, max_bytes: int) -> None:
        self._command = (sys.executable, "-P", "-m", module, str(seconds), str(max_bytes), *arguments)
        self._seconds = seconds
        # Each with the timer that retires it.
        self._idle: dict[Process, asyncio.TimerHandle | None] = {}
        self._alive: set[Process] = set()
        self._starting: set[Process] = set()
        self._kept_idle = 0

    async def keep_warm(self, count: int) -> None:
        """Start processes ahead of the next requests until `count` are idle, and never retire the last so many."""
        self._kept_idle = max(self._kept_idle, count)
        while len(self._idle) < count:
            self._idle[await self._spawn()] = None

    async def start(self, request: bytes) -> "asyncio.Task[bytes]":
        """The reply, once a process is ready to work on it. Cancelling the task kills that process.

        The task raises TimeoutError or MemoryError at a limit.
        """
        process = await self._take()
        reply = asyncio.create_task(self._answer(process, request))
        reply.add_done_callback(lambda _: self._kill(process) if reply.cancelled() else None)
        return reply

    async def close(self) -> None:
        for process in (processes := list(self._alive)):
            self._kill(process)
        for process in processes:
            await process.wait()

    async def _answer(self, process: Process, request: bytes) -> bytes:
        async with asyncio.timeout(self._seconds):
            try:
                return await self._exchange(process, request)
            except MemoryError:  # which may be the fault of what it did before, or of a kill from outside
                return await self._exchange(await self._ready(await self._spawn()), request)

    async def _exchange(self, process: Process, request: bytes) -> bytes:
        assert process.stdin is not None
        try:
            if process.stdin.is_closing():
                raise BrokenPipeError
            process.stdin.writelines((_HEAD.pack(_DATA, len(request)), request))
            kind, reply = await _receive(process)
        except (asyncio.IncompleteReadError, ConnectionError):
            kind = _NO_MEMORY  # compiled code aborts where Python would raise MemoryError
        except BaseException:
            self._kill(process)
            raise
        if kind != _DATA:
            self._kill(process)
            raise MemoryError if kind == _NO_MEMORY else RuntimeError("a process of the API has met a bug")
        self._idle[process] = asyncio.get_running_loop().call_later(_IDLE_SECONDS, self._retire, process)
        return reply

    async def _take(self) -> Process:
        while self._idle:
            process, timer = self._idle.popitem()
            if timer:
                timer.cancel()
            if process.returncode is None:
                return await self._ready(process)
            self._kill(process)
        return await self._ready(await self._spawn())

    async def _spawn(self) -> Process:
        process = await asyncio.create_subprocess_exec(
            *self._command,
            stdin=asyncio.subprocess.PIPE,
            stdout=asyncio.subprocess.PIPE,
            env=os.environ | _ENVIRONMENT,
            start_new_session=True,  # out of reach of Ctrl-C
        )
        self._alive.add(process)
        self._starting.add(process)
        return process

    async def _ready(self, process: Process) -> Process:
        if process in self._starting:
            try:
                async with asyncio.timeout(_START_SECONDS):
                    await _receive(process)
            except BaseException as error:
                self._kill(process)
                if isinstance(error, Exception):  # no fault of the request's
                    raise RuntimeError("a process of the API did not start") from error
                raise
            self._starting.remove(process)
        return process

    def _retire(self, process: Process) -> None:
        if len(self._idle) > self._kept_idle:
            self._kill(process)

    def _kill(self, process: Process) -> None:
        self._idle.pop(process, None)
        self._alive.discard(process)
        self._starting.discard(process)
        with suppress(ProcessLookupError):
            process.kill()


async def _receive(process: Process) -> tuple[bytes, bytes]:
    assert process.stdout is not None
    kind, length = _HEAD.unpack(await process.stdout.readexactly(_HEAD.size))
    return kind, await process.stdout.readexactly(length)


def answer_requests(answer: Callable[..., bytes]) -> None:
    """The life of a pool's process. `answer` takes a request, and then the pool's `arguments`."""
    import resource

    seconds, max_bytes, *arguments = sys.argv[1:]
    configure_logging()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    if sys.platform == "linux":  # elsewhere the limit leaves out mapped memory
        with suppress(ValueError):  # there is a lower limit already
            resource.setrlimit(resource.RLIMIT_DATA, (int(max_bytes), int(max_bytes)))
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what a library prints must not end up in a reply

    kind, reply = _DATA, b""  # the first says that it is ready
    with suppress(BrokenPipeError), replies:
        while True:
            replies.writelines((_HEAD.pack(kind, len(reply)), reply))
            replies.flush()
            signal.alarm(0)
            if len(head := requests.read(_HEAD.size)) < _HEAD.size:
                return
            signal.alarm(int(seconds) + _ORPHAN_SECONDS)
            try:
                kind, reply = _DATA, answer(requests.read(_HEAD.unpack(head)[1]), *arguments)
            except BaseException as error:  # a library in Rust panics when it has no memory
                kind, reply = _NO_MEMORY if is_lack_of_memory(error) else _BUG, b""
                if kind == _BUG:
                    log.exception("met a bug")
