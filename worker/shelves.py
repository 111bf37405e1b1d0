"""Where files lie: in a folder, in object storage, or in Redis. Every method may raise one of `STORE_ERRORS`."""

import os
import secrets
from abc import ABC, abstractmethod
from contextlib import suppress
from datetime import timedelta
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import obstore.store
from obstore.exceptions import AlreadyExistsError, BaseError, NotSupportedError
from redis import Redis, RedisError

from solvers import SolveError
from worker.records import PREFIX, SCRIPT

STORE_ERRORS = (BaseError, OSError, RedisError)
IN_REDIS = "redis"
_MARK, _MARK_BYTES = ".bewley-store", 8
_SCHEMES = ("file", "s3", "gs", "az", "abfs", "abfss")
# Below the least that Redis's proto-max-bulk-len can be, and with its header just within a size of allocation.
_PIECE_BYTES = 2**18 - 64


class Shelf(ABC):
    def identity(self, *, create: bool = False) -> str:
        """A name that tells this store from any other, by whatever path it is reached. A file in it holds that."""
        try:
            return self.read(_MARK, 0, _MARK_BYTES).decode()
        except FileNotFoundError:
            if not create:
                raise
        with suppress(AlreadyExistsError, FileExistsError):
            self.put(_MARK, secrets.token_hex(_MARK_BYTES // 2).encode(), is_new=True)
        return self.identity()

    @abstractmethod
    def put(self, name: str, data: bytes, *, is_new: bool = False) -> None:
        """Return only once the file is durable. If it `is_new`, one that is there already stays."""

    @abstractmethod
    def read(self, name: str, start: int, end: int) -> bytes: ...

    @abstractmethod
    def remove(self, name: str) -> None:
        """Remove a file, with whatever an interrupted `put` has left."""


class Bucket(Shelf):
    def __init__(self, store: Any) -> None:
        self._store = store

    def put(self, name: str, data: bytes, *, is_new: bool = False) -> None:
        if is_new:
            with suppress(NotSupportedError, NotImplementedError):
                self._store.put(name, data, mode="create")
                return
        # In one request, since the parts of an abandoned upload would be kept, unseen.
        self._store.put(name, data, use_multipart=False)

    def read(self, name: str, start: int, end: int) -> bytes:
        return bytes(self._store.get_range(name, start=start, end=end))

    def remove(self, name: str) -> None:
        with suppress(FileNotFoundError):
            self._store.delete(name)


class Folder(Shelf):
    """Files in a folder. obstore's own would not be synced, and it hides those that a crash leaves."""

    def __init__(self, path: Path) -> None:
        self._path, self._may_make = path, True

    def identity(self, *, create: bool = False) -> str:
        if create and self._may_make:  # one that vanishes later may come back, with its files
            self._path.mkdir(parents=True, exist_ok=True)
            self._may_make = False
        return super().identity(create=create)

    def put(self, name: str, data: bytes, *, is_new: bool = False) -> None:
        path = self._path / name
        try:
            with path.open("xb" if is_new else "wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            if not isinstance(error, FileExistsError):
                # Or several unfinished files could each wait for the others' room.
                path.unlink(missing_ok=True)
            raise
        folder = os.open(self._path, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    def read(self, name: str, start: int, end: int) -> bytes:
        with (self._path / name).open("rb", buffering=0) as file:
            if len(found := os.pread(file.fileno(), end - start, start)) < end - start:
                raise OSError(f"{file.name} is cut short")
        return found

    def remove(self, name: str) -> None:
        (self._path / name).unlink(missing_ok=True)


class RedisShelf(Shelf):
    """A file is a hash of pieces, so that no value or buffer is large."""

    def __init__(self, redis: Redis) -> None:
        self._redis, self._script = redis, redis.register_script(SCRIPT)

    def identity(self, *, create: bool = False) -> str:
        return IN_REDIS

    def put(self, name: str, data: bytes, *, is_new: bool = False) -> None:
        try:
            for index, start in enumerate(range(0, len(data), _PIECE_BYTES)):
                if not self._script(
                    args=("append", name, index, data[start : start + _PIECE_BYTES], len(data))
                ):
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
        pieces: list[Any] = [
            self._redis.hget(f"{PREFIX}file:{name}", str(index))
            for index in range(first, -(-end // _PIECE_BYTES))
        ]
        if None in pieces:
            raise FileNotFoundError(name)
        return b"".join(pieces)[start - first * _PIECE_BYTES : end - first * _PIECE_BYTES]

    def remove(self, name: str) -> None:
        self._redis.delete(f"{PREFIX}file:{name}")


def shelf_at(url: str) -> Shelf:
    """The store at a path, or at a URL whose query has its options. Raises ValueError with a text that quotes none."""
    if "://" not in url:
        return Folder(Path(url).expanduser().absolute())
    parts = urlsplit(url)
    if parts.scheme not in _SCHEMES:
        raise ValueError(
            f"must be a folder, or start with one of {', '.join(f'{each}://' for each in _SCHEMES)}"
        )
    if parts.scheme == "file":
        if parts.netloc not in ("", "localhost"):
            raise ValueError(
                "must have three slashes before a folder's whole path, as in file:///data/results"
            )
        return Folder(Path(unquote(parts.path)))
    config: Any = dict(parse_qsl(parts.query))
    endpoint = (
        config.get("endpoint") or os.environ.get("AWS_ENDPOINT_URL") or os.environ.get("AWS_ENDPOINT", "")
    )
    options: dict[str, Any] = {
        "client_options": {"allow_http": endpoint.startswith("http:"), "timeout": timedelta(minutes=10)},
        # Those who call try again themselves, and say meanwhile what they wait for.
        "retry_config": {"max_retries": 1, "retry_timeout": timedelta(seconds=5)},
    }
    try:
        return Bucket(
            obstore.store.from_url(parts._replace(query="").geturl(), config=config or None, **options)
        )
    except (BaseError, TypeError, ValueError) as error:
        raise ValueError(f"cannot be used: {str(error).splitlines()[0].rstrip('.')}") from None
