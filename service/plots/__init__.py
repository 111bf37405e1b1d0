"""A picture of any result. Its panels follow from what the result holds, not from the model's name."""

from pathlib import Path
from typing import Literal

from solvers import Result

__all__ = ["Format", "NoSnapshotError", "render", "render_npz"]

Format = Literal["png", "svg"]


class NoSnapshotError(LookupError):
    """The result has no snapshot with that index."""


def render(result: Result, kind: Format, snapshot: int | None = None) -> bytes:
    """The file's bytes. With `snapshot`, that date of a transition, on axes that fit all of its dates."""
    from service.plots.figure import draw  # loads matplotlib, which the API's own process never needs
    from service.plots.space import snapshot_dates

    count = len(snapshot_dates(result))
    if snapshot is not None and not 0 <= snapshot < count:
        held = f"its snapshots are 0 to {count - 1}" if count else "it has none. Set task.snapshots"
        raise NoSnapshotError(f"the result has no snapshot {snapshot}: {held}.")
    return draw(result, kind, snapshot)


def render_npz(path: str, kind: Format, snapshot: int | None) -> bytes:
    """`render` for another process, which then also does the unpacking."""
    return render(Result.from_npz(Path(path).read_bytes()), kind, snapshot)
