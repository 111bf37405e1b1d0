"""How far a solve is, and a bar that shows it with no library, in terminals and notebooks."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Progress:
    """The stage of a solve, the share of the work that is done, and the stage's latest residual."""

    stage: str
    fraction: float | None = None
    iteration: int | None = None
    residual: float | None = None


Listener = Callable[[Progress], object]

_CELLS = 24
_LINE = 78


@contextmanager
def listener_for(progress: Listener | bool | None) -> Iterator[Listener | None]:
    if progress is not True:
        yield progress or None
        return
    is_drawn = False

    def draw(state: Progress) -> None:
        nonlocal is_drawn
        is_drawn, fraction = True, state.fraction or 0.0
        residual = "" if state.residual is None else f", residual {state.residual:.1e}"
        _overwrite(f"[{'#' * round(fraction * _CELLS):<{_CELLS}}] {fraction:4.0%} {state.stage}{residual}")

    try:
        yield draw
    finally:
        if is_drawn:
            _overwrite("", end="\r")


def _overwrite(line: str, end: str = "") -> None:
    print(f"\r{line:<{_LINE}.{_LINE}}", end=end, file=sys.stderr, flush=True)
