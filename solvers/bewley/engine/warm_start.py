"""What one solve of a study lends to another: its steady states and grids, agents' Jacobians, and a path's plan.

Each part of the engine that can gain from an earlier solve has a `Slot`. Outside `starting_from`, slots are empty.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

_Kept = TypeVar("_Kept")
Lent = Mapping["Slot[Any]", Any]


@dataclass
class WarmStart:
    """One solve's use of what an `earlier` one has `kept`. It only reads that, so the order of solves is no matter."""

    earlier: Lent = field(default_factory=dict)
    reads: frozenset[str] | None = None
    """In a trial, the dotted paths that will be read of its result. A solve whose result is shown has None."""
    kept: dict["Slot[Any]", Any] = field(default_factory=dict)
    has_own_grids: bool = False
    """Whether the earlier grids or steps did not suit, so that it chose others."""


_current = ContextVar[WarmStart | None]("warm_start", default=None)


@contextmanager
def starting_from(warm: WarmStart) -> Iterator[None]:
    outer = _current.set(warm)
    try:
        yield
    finally:
        _current.reset(outer)


def warm_start() -> WarmStart:
    return _current.get() or WarmStart()


def is_lending() -> bool:
    """Whether this solve is one of a study's, so that what it keeps may be used."""
    return _current.get() is not None


class Slot(Generic[_Kept]):
    """A place for one thing that a solve keeps."""

    def recall(self) -> _Kept | None:
        return warm_start().earlier.get(self)

    def keep(self, found: _Kept) -> None:
        warm_start().kept[self] = found

    def only(self, kept: Lent) -> Lent:
        """Of all that a solve has `kept`, just this."""
        return {self: kept[self]} if self in kept else {}
