"""Solving in this process, from whatever names a spec, into a result that can show and save itself."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bewley.documents.reading import read_document
from bewley.errors import SolveError
from bewley.example_specs import example_names, load_example
from bewley.models.validation import parse_spec
from bewley.runtime.interrupts import SafeSignals
from bewley.runtime.memory import within_memory
from bewley.specs import Request
from bewley_client.datafiles.cells import DataError
from bewley_client.datafiles.series import with_series
from bewley_client.progress import Progress
from bewley_client.results import Result
from bewley_client.text import nearest, suggest

Source = Mapping[str, Any] | Request | str | os.PathLike[str]


def solve(spec: Source, progress: Callable[[Progress], object] | None = None) -> Result:
    """Solve a spec: a dict, the path of a file, or the name of an example. Raises `SolveError` if there is no result.

    `progress` is called at every iteration. An exception that it raises ends the solve.
    """
    given = read_spec(spec) if isinstance(spec, str | os.PathLike) else with_data(spec, Path())
    with SafeSignals(), within_memory():
        checked = parse_spec(given)
        from bewley.running import run  # loads numba, which a process that only validates never needs

        return run(checked, progress)


def example(name: str) -> dict[str, Any]:
    """The spec of an example, to solve or to change."""
    if name not in example_names():
        raise KeyError(f"there is no example {name!r}. {suggest(name, example_names())}")
    return load_example(name)


def examples() -> dict[str, str]:
    """The description of each example, by its name."""
    return {name: load_example(name)["description"] for name in example_names()}


def read_spec(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The spec in a JSON, YAML or TOML file, with the numbers of any CSV file that it names."""
    spec: dict[str, Any] = with_data(document_at(path), Path(path).parent)
    return spec


def document_at(path: str | os.PathLike[str]) -> Any:
    """The plain data in a file, or else in the example of that name."""
    file, names = Path(path), example_names()
    if not file.is_file() and os.fspath(path) in names:
        return load_example(os.fspath(path))
    try:
        return read_document(file.read_bytes(), file.suffix)
    except FileNotFoundError as error:
        similar = nearest(file.stem, names)
        hint = f" (the nearest is '{similar}')" if similar else ""
        error.strerror = f"there is no such file or example{hint}"
        raise


def with_data(spec: Any, folder: Path) -> Any:
    """The spec, with numbers where its `task.data.series` names a file in `folder` or is a DataFrame."""
    try:
        return with_series(spec, folder) if isinstance(spec, Mapping) else spec
    except DataError as error:
        raise SolveError.at("task.data.series", str(error)) from None
