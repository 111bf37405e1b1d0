"""The service's files, which hold users' specs and results: private, and whole or absent."""

import os
import stat
from contextlib import suppress
from pathlib import Path


def write_private(path: Path, data: bytes) -> None:
    """Return once `path` holds `data` durably. Until then, and after a failure, it is as it was."""
    draft, mode = _draft_of(path), 0o666 & _rights_in(path.parent)
    draft.unlink(missing_ok=True)
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError:
        draft.unlink(missing_ok=True)  # or several drafts could each wait for the others' room
        raise
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def remove(path: Path) -> None:
    """Remove a file, with whatever a crash in `write_private` has left."""
    for each in (path, _draft_of(path)):
        each.unlink(missing_ok=True)


def private_folder(path: Path) -> Path:
    """Make a folder of the service's own, or close one that is open to other users."""
    path.mkdir(mode=0o700, exist_ok=True)
    mode = stat.S_IMODE(path.stat().st_mode)
    # It may be another owner's, such as a mounted volume. Each new file is still private.
    with suppress(PermissionError):
        path.chmod(mode & (_rights_in(path) | stat.S_ISGID))
    return path


def _rights_in(folder: Path) -> int:
    """A group may be every user, as on macOS. So it gets rights only where the set-group-ID bit says to share."""
    return 0o770 if folder.stat().st_mode & stat.S_ISGID else 0o700


def _draft_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.part")
