"""Which result store has a job's file, and reading it from there without holding it whole."""

import io
import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self
from urllib.parse import unquote, urlsplit

from redis import Redis

from bewley_worker.buckets import SCHEMES, BucketStore
from bewley_worker.naming import name_store
from bewley_worker.records import PREFIX
from bewley_worker.result_store import IN_REDIS, STORE_ERRORS, FolderStore, RedisStore, ResultStore

_FOLDERS = f"{PREFIX}folders"
_BUFFER_BYTES = 2**21
# How long the store's name is trusted without another look, since requests to it may cost money.
_TRUST_SECONDS = 5


class UnreachableError(OSError):
    """This process has no way to the store."""

    def __init__(self) -> None:
        super().__init__(
            "the workers' result store is away, or is not the one that this process has. "
            "Give the API and the workers the same BEWLEY_RESULTS_URL."
        )


class File(NamedTuple):
    """A stored file as a job's record names it: its store's identity, its name there, and its bytes."""

    store: str
    name: str
    size: int

    def __str__(self) -> str:
        return f"{self.store}:{self.name}:{self.size}"

    @classmethod
    def parse(cls, text: str) -> Self:
        store, name, size = text.split(":")
        return cls(store, name, int(size))


def result_store_at(url: str) -> ResultStore:
    """The store at a path, or at a URL whose query has its options. Raises ValueError with a text that quotes none."""
    if "://" not in url:
        return FolderStore(Path(url).expanduser().absolute())
    parts = urlsplit(url)
    if parts.scheme in SCHEMES:
        return BucketStore(parts)
    if parts.scheme != "file":
        schemes = ", ".join(f"{each}://" for each in ("file", *SCHEMES))
        raise ValueError(f"must be a folder, or start with one of {schemes}")
    if parts.netloc not in ("", "localhost"):
        raise ValueError("must have three slashes before a folder's whole path, as in file:///data/results")
    return FolderStore(Path(unquote(parts.path)))


class Results:
    """Writes to the store at `url`, or else to Redis. Reads from either, and from the folder of any `bewley serve`."""

    def __init__(self, redis: Redis, url: str | None) -> None:
        self._redis, self._url = redis, url
        self._known: dict[str, ResultStore] = {IN_REDIS: RedisStore(redis)}
        self.own = result_store_at(url) if url else self._known[IN_REDIS]
        self._identity, self._trusted_until = "", -math.inf

    def identity(self, *, afresh: bool = False) -> str:
        """The name of its own store, which it gives to one that has none."""
        if afresh or time.monotonic() > self._trusted_until:
            self.own.make()
            try:
                self._identity = self.own.identity()
            except FileNotFoundError:
                used: Any = self._redis.smembers(f"{PREFIX}stores")
                earlier = {*self.stores(), *(each.decode() for each in used)} - {IN_REDIS}
                self._identity = name_store(self.own, self._redis, earlier)
            self._trusted_until = time.monotonic() + _TRUST_SECONDS
        self._known[self._identity] = self.own
        return self._identity

    def advertise(self) -> None:
        """Tell Redis its folder, so that an API which was given only the Redis URL finds one that nobody chose."""
        if self._redis.hget(_FOLDERS, identity := self.identity()) != str(self._url).encode():
            self._redis.hset(_FOLDERS, identity, str(self._url))

    def stores(self) -> set[str]:
        """The stores that it may be able to reach."""
        advertised: Any = self._redis.hkeys(_FOLDERS)
        return {*self._known, *(each.decode() for each in advertised)}

    def store_named(self, store: str, *, afresh: bool = False) -> ResultStore:
        """Raises `UnreachableError` if no store that this process can reach has that identity."""
        if store == IN_REDIS or (store in self._known and not afresh):
            return self._known[store]
        folder: Any = self._redis.hget(_FOLDERS, store)
        for result_store in (self.own, *([result_store_at(folder.decode())] if folder else [])):
            with suppress(*STORE_ERRORS):
                if result_store.identity() == store:
                    self._known[store] = result_store
                    return result_store
        raise UnreachableError

    def open(self, job_id: str, file: File | None) -> "Reader":
        """A record without a file is in format 1, and its result is one value in Redis."""
        if file:
            return Reader(partial(self.store_named(file.store).read, file.name), file.size)
        redis: Any = self._redis
        key = f"{PREFIX}npz:{job_id}"
        return Reader(lambda start, end: redis.getrange(key, start, end - 1), redis.strlen(key))

    def remove(self, file: File) -> None:
        self.store_named(file.store).remove(file.name)


class Reader(io.RawIOBase):
    """A stored file, of which one stretch at a time is in memory. The first is read at once, to fail early."""

    def __init__(self, read: Callable[[int, int], bytes], size: int) -> None:
        self._read, self.size = read, size
        self._position = self._start = 0
        self._held = self._fetch()

    def _fetch(self) -> bytes:
        if not (found := self._read(self._start, min(self._start + _BUFFER_BYTES, self.size))):
            raise FileNotFoundError
        return found

    def chunks(self) -> Iterator[bytes]:
        return iter(partial(self.read, _BUFFER_BYTES), b"")

    def read(self, size: int | None = -1) -> bytes:
        end = self.size if size is None or size < 0 else min(self._position + size, self.size)
        pieces = []
        while self._position < end:
            if not 0 <= self._position - self._start < len(self._held):
                self._start = self._position
                self._held = self._fetch()
            pieces.append(self._held[self._position - self._start : end - self._start])
            self._position += len(pieces[-1])
        return b"".join(pieces)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self.size)[whence])
        return self._position

    def seekable(self) -> bool:
        return True
