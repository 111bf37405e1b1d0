"""The data folder of `bewley serve`. It may be the user's own and open to others, so each part of ours is private."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from bewley_service.errors import CommandError
from bewley_worker.files import private_folder, write_private

KEY_FILE = "api-key"
_KEY_BYTES = 24
# What is safe in a header and a link, and too long to guess.
_KEY = re.compile(rb"[\w-]{32,}")


@contextmanager
def using(folder: Path) -> Iterator[None]:
    """Make the folder if it is missing. A failure to use it in the block ends the command."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        yield
    except OSError as error:
        raise CommandError(f"cannot keep data in {folder}: {error.strerror}.") from None


def open_private(path: Path) -> IO[str]:
    path.touch(0o600)
    _close_to_others(path)
    return path.open("w")


def results_folder(folder: Path) -> str:
    with using(folder):
        return str(private_folder(folder / "results").absolute())


def kept_key(folder: Path) -> str:
    """The server's own API key, which is made at the first call."""
    path = folder / KEY_FILE
    with using(folder):
        if not (path.exists() and path.read_bytes().strip()):
            write_private(path, f"{secrets.token_hex(_KEY_BYTES)}\n".encode())
        _close_to_others(path)
        key = path.read_bytes().strip()
    if not _KEY.fullmatch(key):
        raise CommandError(
            f"{path} holds no key of 32 or more letters and digits. Delete it to get a new one."
        )
    return key.decode()


def _close_to_others(path: Path) -> None:
    with suppress(PermissionError):  # a file system without owners
        path.chmod(0o600)
