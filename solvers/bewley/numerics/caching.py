"""Compiled kernels on disk. The cache only saves time: no state of it, or of another process, may end a solve."""

import logging
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from threading import Event, Thread
from typing import Any

from numba.core import caching, serialize
from numba.core.runtime import rtsys

from bewley.runtime.progress import check_limits

# A process renews its claim to a kernel at the first interval. A claim older than the second is that of a suspended or
# dead process.
_RENEWAL_SECONDS, _STALE_SECONDS = 0.5, 3.0
# No kernel takes so long to compile, so a process that is still at it is stuck.
_PATIENCE_SECONDS = 120.0
_LOOK_SECONDS = 0.05


class _Files(caching.IndexDataCacheFile):  # type: ignore[misc]
    """An entry carries its key and a checksum, and is missing unless both are right.

    Damaged machine code would otherwise be run. So would another signature's, since numba writes the index before the
    entry, and two processes may choose the same name for theirs.
    """

    def _load_index(self) -> Any:
        with suppress(Exception):  # damage can raise any error
            return dict(super()._load_index())
        return {}

    def _checksum(self, key: Any, content: bytes) -> int:
        return zlib.crc32(content, zlib.crc32(repr((self._version, self._source_stamp, key)).encode()))

    def save(self, key: Any, data: Any) -> None:
        content = serialize.dumps(data)
        super().save(key, (self._checksum(key, content), content))

    def load(self, key: Any) -> Any:
        with suppress(Exception):
            checksum, content = super().load(key)
            if checksum == self._checksum(key, content):
                return serialize.loads(content)
        return None


class KernelCache(caching.FunctionCache):  # type: ignore[misc]
    """Raises RuntimeError if there is no folder to write in."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        name = self._impl.filename_base
        self._cache_file = _Files(self.cache_path, name, self._impl.locator.get_source_stamp())
        self.claim = Path(self.cache_path, f"{name}.claim")

    def lists(self, signature: Any, context: Any) -> bool:
        return self._index_key(signature, context.codegen()) in self._cache_file._load_index()

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first import its whole compiler, which takes longer than the loading. Code needs only the runtime.
        rtsys.initialize(context)
        return self._load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as error:
            _say_once(
                f"The compiled solvers could not be saved ({error.strerror}), and will be compiled again."
            )


@cache
def _say_once(message: str) -> None:
    logging.getLogger("bewley.compiler").warning(message)


@contextmanager
def claimed(claim: Path) -> Iterator[None]:
    """Wait while another process compiles a kernel, and so find its work in the cache; and have others wait for us.

    The `claim` is a file whose time is renewed. A lock would not do: a suspended process keeps its locks.
    """
    with suppress(OSError):
        _wait_for(claim)
    done = Event()

    def renew() -> None:
        while not done.wait(_RENEWAL_SECONDS):
            with suppress(OSError):
                claim.touch()

    renewer = Thread(target=renew, daemon=True)
    renewer.start()
    try:
        yield
    finally:
        done.set()
        renewer.join()
        with suppress(OSError):
            claim.unlink()


def _wait_for(claim: Path) -> None:
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < deadline:
        with suppress(FileExistsError):
            return claim.touch(exist_ok=False)
        with suppress(FileNotFoundError):
            if abs(time.time() - claim.stat().st_mtime) > _STALE_SECONDS:
                return claim.touch()
        check_limits()
        time.sleep(_LOOK_SECONDS)
    return None
