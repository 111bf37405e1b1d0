"""Solving in this process, from whatever names a spec, into a result that can show and save itself."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
import orjson

from bewley.documents.reading import read_document
from bewley.errors import SolveError, suggest
from bewley.example_specs import example_names, load_example
from bewley.models.validation import parse_spec
from bewley.result import Result as Stored
from bewley.runtime.interrupts import SafeSignals
from bewley.runtime.memory import within_memory
from bewley.runtime.progress import Progress
from bewley.specs import Request
from bewley_client._views.data import DataError, with_series
from bewley_client._views.viewed import Viewed

Source = Mapping[str, Any] | Request | str | os.PathLike[str]


class Result(Stored, Viewed):
    """The answer to a spec. Index it by dotted path, as in `result["prices.r"]`, or print it for a summary."""

    __repr__ = Viewed.__repr__


def solve(spec: Source, progress: Callable[[Progress], object] | None = None) -> Result:
    """Solve a spec: a dict, the path of a file, or the name of an example. Raises `SolveError` if there is no result.

    `progress` is called at every iteration. An exception that it raises ends the solve.
    """
    given = read_spec(spec) if isinstance(spec, str | os.PathLike) else with_data(spec, Path())
    with SafeSignals(), within_memory():
        checked = parse_spec(given)
        from bewley.running import run  # loads numba, which a process that only validates never needs

        return Result(dict(run(checked, progress)))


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
    """A file comes before an example of the same name."""
    file, names = Path(path), example_names()
    if not file.is_file() and os.fspath(path) in names:
        return load_example(os.fspath(path))
    try:
        return read_document(file.read_bytes(), file.suffix)
    except FileNotFoundError as error:
        hint = suggest(file.stem, names)
        error.strerror = (
            "there is no such file or example" + f" (the nearest is {hint[13:-1]})" * hint.startswith("Did")
        )
        raise


def with_data(spec: Any, folder: Path) -> Any:
    try:
        return with_series(spec, folder) if isinstance(spec, Mapping) else spec
    except DataError as error:
        raise SolveError.at("task.data.series", str(error)) from None


def read_result(path: str | os.PathLike[str]) -> Result:
    """A result that was saved as npz or as JSON."""
    data = Path(path).read_bytes()
    try:
        if data.startswith(b"PK"):
            return Result.from_npz(data)
        if (tree := orjson.loads(data))["format"] and "spec" in tree:
            return Result(
                {name: group if name == "spec" else _with_arrays(group) for name, group in tree.items()}
            )
    except (BadZipFile, KeyError, TypeError, orjson.JSONDecodeError):
        pass
    raise ValueError(f"{path} is not a whole result of Bewley's, as npz or JSON.")


def _with_arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _with_arrays(each) for name, each in value.items()}
    if not isinstance(value, list):
        return np.nan if value is None else value
    return np.array(value, float) if value and not isinstance(value[0], str | dict) else value
