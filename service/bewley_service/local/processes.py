"""Child processes that do not outlive the launcher."""

import logging
import os
import signal
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

from celery.platforms import set_pdeathsig  # type: ignore[attr-defined]

Process = subprocess.Popen[bytes]

# A part that dies as it starts is tried again no more often than this.
_RESTART_SECONDS = 2

log = logging.getLogger("bewley.serve")


@contextmanager
def child(command: Sequence[str], *, patience: float, **options: Any) -> Iterator[Process]:
    """Run `command` during the block; then SIGTERM, and after `patience` seconds SIGKILL to its group."""
    process = subprocess.Popen(
        command,
        # Ctrl-C then reaches only the launcher, which stops the parts in order.
        start_new_session=True,
        preexec_fn=lambda: set_pdeathsig("SIGKILL"),  # on Linux, for when the launcher itself is killed
        **options,
    )
    try:
        yield process
    finally:
        try:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(patience)
        finally:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()


class Restartable:
    """A child that can be started anew after it has died."""

    def __init__(self, name: str, start: Callable[[], AbstractContextManager[Process]]) -> None:
        self._name, self._start, self._stack = name, start, ExitStack()
        self._started = time.monotonic()
        self.process = self._stack.enter_context(start())

    def restart_if_dead(self) -> None:
        if self.process.poll() is None or time.monotonic() < self._started + _RESTART_SECONDS:
            return
        log.warning("the %s ended with status %d, and is started again", self._name, self.process.returncode)
        self.close()  # whatever it has left behind
        self._started = time.monotonic()
        try:
            self.process = self._stack.enter_context(self._start())
        except OSError as error:
            log.error("cannot start the %s: %s", self._name, error)

    def close(self) -> None:
        self._stack.close()
