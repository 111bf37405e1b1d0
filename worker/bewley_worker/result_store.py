"""The result store: its interface, and those in a folder and in Redis. buckets.py has object storage."""

import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from obstore.exceptions import BaseError
from redis import Redis, RedisError

from bewley import SolveError
from bewley_worker import files
from bewley_worker.records import PREFIX, SCRIPT

STORE_ERRORS = (BaseError, OSError, RedisError)
IN_REDIS = "redis"
IDENTITY_FILE = ".bewley-store"
# Below the least that Redis's proto-max-bulk-len can be, and with its header just within a size of allocation.
_PIECE_BYTES = 2**18 - 64


class DamagedIdentityError(FileNotFoundError):
    """The file that should name the store is there, and holds no name."""


class ResultStore(ABC):
    """Named files, each written once and whole: jobs' results, and studies' checkpoints and outcomes.

    Nothing lists them, since Redis knows every file. Any method may raise one of `STORE_ERRORS`, and reading a file
    that is not there raises `FileNotFoundError`.
    """

    def identity(self) -> str:
        """A name that tells this store from any other, by whatever path it is reached. A file in it holds that."""
        if found := re.match(rb"\w{8}", self.read_whole(IDENTITY_FILE)):
            return found[0].decode()
        raise DamagedIdentityError(IDENTITY_FILE)

    def make(self) -> None:  # noqa: B027
        """Make the place itself, if that is ours to do."""

    @abstractmethod
    def put(self, name: str, data: bytes) -> None:
        """Return only once the file is durable."""

    def add(self, name: str, data: bytes) -> None:
        """Put a file that seems to be missing. A store that can hide a file refuses to replace one, if it can."""
        self.put(name, data)

    @abstractmethod
    def read(self, name: str, start: int, end: int) -> bytes:
        """The file's bytes from `start` up to, but not including, `end`."""

    @abstractmethod
    def read_whole(self, name: str) -> bytes:
        """For a small file, which may be empty."""

    @abstractmethod
    def remove(self, name: str) -> None:
        """Remove a file, with whatever an interrupted `put` has left."""


class FolderStore(ResultStore):
    """Files in a folder. obstore's own would not be synced, and it hides those that a crash leaves."""

    def __init__(self, path: Path) -> None:
        self._path, self._may_make = path, True

    def make(self) -> None:
        if self._may_make:  # one that vanishes later may come back, with its files
            self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._may_make = False

    def put(self, name: str, data: bytes) -> None:
        files.write_private(self._path / name, data)

    def read(self, name: str, start: int, end: int) -> bytes:
        with (self._path / name).open("rb") as file:
            file.seek(start)
            if len(found := file.read(end - start)) < end - start:
                raise OSError(f"{file.name} is cut short")
        return found

    def read_whole(self, name: str) -> bytes:
        return (self._path / name).read_bytes()

    def remove(self, name: str) -> None:
        files.remove(self._path / name)


class RedisStore(ResultStore):
    """A file is a hash of pieces, so that no value or buffer is large."""

    def __init__(self, redis: Redis) -> None:
        self._redis, self._script = redis, redis.register_script(SCRIPT)

    def identity(self) -> str:
        return IN_REDIS

    def put(self, name: str, data: bytes) -> None:
        try:
            for index, start in enumerate(range(0, len(data), _PIECE_BYTES)):
                piece = data[start : start + _PIECE_BYTES]
                if not self._script(args=("append", name, index, piece, len(data))):
                    raise SolveError(
                        "too_large",
                        f"the result has {len(data):,} bytes, which this server's Redis cannot hold. "
                        "It needs BEWLEY_RESULTS_URL.",
                    )
        except RedisError:
            self.remove(name)  # or several unfinished files could each wait for the others' room
            raise

    def read(self, name: str, start: int, end: int) -> bytes:
        first = start // _PIECE_BYTES
        indices = range(first, -(-end // _PIECE_BYTES))
        pieces: list[Any] = [self._redis.hget(f"{PREFIX}file:{name}", str(index)) for index in indices]
        if None in pieces:
            raise FileNotFoundError(name)
        return b"".join(pieces)[start - first * _PIECE_BYTES : end - first * _PIECE_BYTES]

    def read_whole(self, name: str) -> bytes:
        return self.read(name, 0, _PIECE_BYTES)

    def remove(self, name: str) -> None:
        self._redis.delete(f"{PREFIX}file:{name}")
