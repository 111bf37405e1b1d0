"""`bewley solve`: one spec, in this process."""

import json
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import product
from pathlib import Path
from threading import Timer
from typing import Any

import bewley
from bewley import Progress
from bewley.api import document_at, with_data
from bewley.documents.reading import read_document
from bewley.runtime.memory import within_memory
from bewley_client.results import Result, read_result, suffix_of
from bewley_service.cli.changes import change
from bewley_service.errors import CommandError

_QUIET_SECONDS = 1.0
_BAR_AND_CLOCK_CELLS = 14
_STANDARD_INPUT = 0
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")


@within_memory()
def solve_file(
    source: str,
    *,
    as_json: bool,
    out: list[Path],
    changes: list[str],
    data: Path | None,
    compare: Path | None,
    **view: Any,
) -> None:
    for file in out:
        _check_destination(file)
    _protect([_STANDARD_INPUT if source == "-" else source], out)
    for name, choice in (view | {"compare": compare}).items():
        kinds = (".csv",) if name == "table" else (".pdf", ".png", ".svg")
        if choice is not None and not any(file.suffix.lower() in kinds for file in out):
            raise CommandError(f"--{name} needs --out with a name that ends in {' or '.join(kinds)}.")
    with _reading(compare):
        other = compare and read_result(compare)
    if source.lower().endswith(".npz"):
        with _reading(source):
            result = read_result(source)
        if changes or data:
            raise CommandError(f"{source} is solved already. --set and --data need a spec.")
    else:
        given = [f"task.data.series={json.dumps(str(data.absolute()))}"] if data else []
        result = _solved(source, changes + given, out)
    try:
        for file in out:
            result.save(file, compare=other or None, **view)
    except OSError as error:
        raise CommandError(f"cannot write {error.filename}: {error.strerror}.") from None
    except LookupError as error:
        raise CommandError(error.args[0]) from None
    finally:  # the work is not lost
        _show(result, as_json)


def _show(result: Result, as_json: bool) -> None:
    """Standard output may lack some letters, as it does on Windows when it goes to a file."""
    if as_json:
        text = result.to_json().decode()
        print(text if text.isascii() else _NOT_ASCII.sub(lambda found: json.dumps(found[0])[1:-1], text))
    else:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        print(str(result).encode(encoding, "backslashreplace").decode(encoding))


def _solved(source: str, changes: list[str], out: list[Path]) -> Result:
    with _reading(source):
        spec = read_document(sys.stdin.buffer.read()) if source == "-" else document_at(source)
    folder, named = Path(source).parent, _data_files(spec)
    for each in changes:
        change(spec, each)
        named += _data_files(spec)
    _protect([folder / name for name in named], out)
    with _progress_bar() as show:
        return bewley.solve(with_data(spec, folder), show)


def _data_files(spec: Any) -> list[str]:
    for key in ("task", "data", "series"):
        spec = spec.get(key) if isinstance(spec, dict) else None
    return [each for each in (spec if isinstance(spec, list) else [spec]) if isinstance(each, str)]


@contextmanager
def _reading(source: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CommandError(f"cannot read {source}: {error.strerror}.") from None
    except ValueError as error:
        raise CommandError(str(error)) from None


def _check_destination(out: Path) -> None:
    """Before the solve, which may be long."""
    try:
        suffix_of(out)
    except ValueError as error:
        raise CommandError(f"--out: {error}") from None
    if not out.parent.is_dir():
        raise CommandError(f"--out: there is no folder {out.parent}.")


def _protect(inputs: Sequence[Path | str | int], out: list[Path]) -> None:
    """Files are compared, and not names: a link, or another case of a letter, may lead to the same one."""
    for given, file in product(inputs, out):
        with suppress(OSError, ValueError):  # there is no such file
            if file.is_file() and _is_same_file(given, file):
                raise CommandError(f"--out: the result would overwrite the spec or its data, {file}.")


def _is_same_file(given: Path | str | int, file: Path) -> bool:
    if file.stat().st_ino:
        return os.path.samefile(given, file)  # noqa: PTH121, which takes no descriptor
    # Some network drives number all files 0.
    return not isinstance(given, int) and Path(given).resolve() == file.resolve()


@contextmanager
def _progress_bar() -> Iterator[Callable[[Progress], None] | None]:
    """A bar on a terminal's standard error, once the work has proved long."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress as bars
    from rich.console import Console
    from rich.table import Column

    console = Console(stderr=True)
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
