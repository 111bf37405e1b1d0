"""`bewley solve`: one spec, in this process."""

import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from threading import Timer

from rich import progress as bars
from rich.console import Console
from rich.table import Column

from service.cli.summary import print_summary
from service.errors import CommandError
from service.plots import render
from service.reading import read_spec
from solvers import Progress, Result, solve

_WRITERS: dict[str, Callable[[Result], bytes]] = {
    ".npz": Result.to_npz,
    ".json": Result.to_json,
    ".png": lambda result: render(result, "png"),
    ".svg": lambda result: render(result, "svg"),
}
_QUIET_SECONDS = 1.0
_BAR_AND_CLOCK_CELLS = 14


def solve_file(source: str, *, as_json: bool, out: Path | None) -> None:
    if out is not None:
        _check_destination(out)
    try:
        data = sys.stdin.buffer.read() if source == "-" else Path(source).read_bytes()
    except OSError as error:
        raise CommandError(f"cannot read {source}: {error.strerror}.") from None
    spec = read_spec(data, Path(source).suffix)
    if out is not None and source != "-" and out.exists() and out.samefile(source):
        raise CommandError(f"--out: the result would overwrite the spec, {source}.")
    with _interruptible(), _progress_bar() as show:
        result = solve(spec, show)
    if out is not None:
        try:
            out.write_bytes(_WRITERS[out.suffix.lower()](result))
        except OSError as error:
            raise CommandError(f"cannot write {out}: {error.strerror}.") from None
    if as_json:
        print(result.to_json().decode())
    else:
        print_summary(result)


def _check_destination(out: Path) -> None:
    """Before the solve, which may be long."""
    if out.suffix.lower() not in _WRITERS:
        raise CommandError(f"--out: the name must end in one of {', '.join(_WRITERS)}.")
    if not out.parent.is_dir():
        raise CommandError(f"--out: there is no folder {out.parent}.")


@contextmanager
def _interruptible() -> Iterator[None]:
    """Ctrl-C inside compiled code or an import comes out as some other error, which would read as a bug."""
    presses: list[int] = []

    def interrupt(number: int, _: object) -> None:
        presses.append(number)
        raise KeyboardInterrupt

    previous = signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
        if presses:
            raise KeyboardInterrupt


@contextmanager
def _progress_bar() -> Iterator[Callable[[Progress], None] | None]:
    """A bar on a terminal's standard error, once the work has proved long."""
    console = Console(stderr=True)
    if not console.is_terminal:
        yield None
        return
    # On a narrow terminal the words are cut short, and the clock stays whole.
    words = Column(no_wrap=True, max_width=max(console.width - _BAR_AND_CLOCK_CELLS, 1))
    columns = (
        bars.TextColumn("{task.description}", markup=False, table_column=words),
        bars.BarColumn(),
        bars.TimeElapsedColumn(table_column=Column(no_wrap=True)),
    )
    bar = bars.Progress(*columns, console=console, transient=True, redirect_stdout=False)
    task = bar.add_task("loading the solvers", total=None)

    def show(progress: Progress) -> None:
        residual = "" if progress.residual is None else f", residual {progress.residual:.1e}"
        bar.update(task, description=progress.stage + residual, total=1, completed=progress.fraction)

    timer = Timer(_QUIET_SECONDS, bar.start)
    timer.start()
    try:
        yield show
    finally:
        timer.cancel()
        timer.join()
        bar.stop()
