"""Child processes that do not outlive the launcher."""

import os
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

from celery.platforms import set_pdeathsig  # type: ignore[attr-defined]

Process = subprocess.Popen[bytes]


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
