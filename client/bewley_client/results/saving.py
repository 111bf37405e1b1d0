"""The one way in which a user's file is written: whole, or not at all."""

import os
import shutil
import stat
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

_STANDARD_STREAMS = (1, 2)


def save_whole(path: Path, chunks: Iterable[bytes]) -> None:
    """Write `chunks` as the file at `path`. If that fails, an earlier file is kept, and the OSError names `path`.

    A draft is written first and then renamed. The file keeps its permissions, owner and links, as if it had been opened
    for writing. A pipe or a device has nothing to keep, and is written directly.
    """
    try:
        try:
            old = path.stat()
        except FileNotFoundError:
            old = None
        stream = _stream(path, old) if old else None
        if stream is None:
            _save_by_draft(path.resolve(), old, chunks)
        else:
            with open(stream, "wb", closefd=stream is path) as file:
                file.writelines(chunks)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def _stream(path: Path, found: os.stat_result) -> Path | int | None:
    """What to open if `path` is no ordinary file. A link to /dev/stdout is none, even if that goes to a file."""
    for number in _STANDARD_STREAMS if path.is_symlink() else ():
        with suppress(OSError):  # it may be closed
            if os.path.samestat(found, os.fstat(number)):
                return number
    return None if stat.S_ISREG(found.st_mode) else path


def _save_by_draft(target: Path, old: os.stat_result | None, chunks: Iterable[bytes]) -> None:
    is_renamed = old is None or (old.st_nlink == 1 and os.access(target.parent, os.W_OK))
    if old:
        os.close(os.open(target, os.O_WRONLY))  # renaming would pass over a file's being read-only
    folder = target.parent if is_renamed else Path(tempfile.gettempdir())
    draft = folder / f".bewley-{os.urandom(8).hex()}.tmp"
    try:
        draft.touch(0o600 if old else 0o666, exist_ok=False)
        with draft.open("wb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())
        if old is None:
            draft.replace(target)
        elif not (is_renamed and _takes_place(draft, target, old)):
            _copy_over(draft, target, old.st_size)
    finally:
        with suppress(OSError):
            draft.unlink()


def _takes_place(draft: Path, target: Path, old: os.stat_result) -> bool:
    """False if the file is another user's, or is mounted by itself, as in a container."""
    try:
        own = draft.stat()
        if (own.st_uid, own.st_gid) != (old.st_uid, old.st_gid):  # never so on Windows
            os.chown(draft, old.st_uid, old.st_gid)
        shutil.copystat(target, draft)
        os.utime(draft)
        draft.replace(target)
    except OSError:
        return False
    return True


def _copy_over(draft: Path, target: Path, old_size: int) -> None:
    """For a file that cannot be replaced. It grows first, so a full disk shows before any old byte is changed."""
    with draft.open("rb") as new:
        try:
            with target.open("ab") as file:
                new.seek(old_size)
                shutil.copyfileobj(new, file)
        except BaseException:
            os.truncate(target, old_size)
            raise
        with target.open("r+b") as file:
            new.seek(0)
            shutil.copyfileobj(new, file)
            file.truncate()
