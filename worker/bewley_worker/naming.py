"""Gives a result store its name, when it is new or the file with its name is lost or damaged."""

import logging
import secrets
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

from redis import Redis

from bewley_worker.records import PREFIX
from bewley_worker.result_store import IDENTITY_FILE, STORE_ERRORS, DamagedIdentityError, ResultStore

_PROBE = ".bewley-probe"
# The lock outlasts a few slow requests, and one whose holder was killed delays a start by no more.
_LOCK_SECONDS, _WAIT_SECONDS = 30, 5
# Of a store's newest files, some may be still unwritten or just deleted.
_FILES_TRIED = 20

log = logging.getLogger("bewley.store")


def name_store(store: ResultStore, redis: Redis, earlier_names: Iterable[str]) -> str:
    """The store's name, which a job's record uses to say where its result lies.

    A second name would orphan the results under the first. So workers take turns under a lock in Redis, as not
    every store can refuse to overwrite, and a store that has the files of one of `earlier_names` gets that again.
    """
    with redis.lock(f"{PREFIX}naming", timeout=_LOCK_SECONDS, blocking_timeout=_WAIT_SECONDS):
        _require_readable(store)
        try:
            return store.identity()
        except FileNotFoundError as error:
            write = store.put if isinstance(error, DamagedIdentityError) else store.add
        earlier = next((each for each in earlier_names if _has_files_of(each, store, redis)), None)
        write(IDENTITY_FILE, (earlier or secrets.token_hex(4)).encode())
        if earlier:
            log.warning(
                "the result store's %s was lost or damaged, and has been written again", IDENTITY_FILE
            )
        return store.identity()


def _require_readable(store: ResultStore) -> None:
    """Where reading is denied, a file that is there seems to be missing too."""
    store.put(_PROBE, b"?")
    try:
        store.read_whole(_PROBE)
    finally:
        with suppress(*STORE_ERRORS):
            store.remove(_PROBE)


def _has_files_of(name: str, store: ResultStore, redis: Redis) -> bool:
    entries: Any = redis.zrevrange(f"{PREFIX}files:{name}", 0, _FILES_TRIED - 1)
    for entry in entries:
        with suppress(FileNotFoundError):
            store.read(entry.decode().partition(":")[0], 0, 1)
            return True
    return False
