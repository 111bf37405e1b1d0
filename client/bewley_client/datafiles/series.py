"""The series of an `estimate` task, from a file or a DataFrame: which row is the heading, and which column is what."""

import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bewley_client.datafiles import cells, dates
from bewley_client.datafiles.cells import DataError, Row, Sheet
from bewley_client.datafiles.numerals import is_figure, is_missing, numbers
from bewley_client.text import suggest

Series = dict[str, list[float | None]]

# The solver's limit, which is checked here too, since reading dates is slow.
_MOST_ROWS = 20_000


def with_series(spec: Mapping[str, Any], folder: Path = Path()) -> Mapping[str, Any]:
    """The spec, with numbers where its `task.data.series` is the name of a file in `folder`, or a DataFrame."""
    task = spec.get("task")
    if isinstance(task, Mapping) and isinstance(task.get("of"), Mapping):
        return {**spec, "task": {**task, "of": with_series({**spec, "task": task["of"]}, folder)["task"]}}
    data = task.get("data") if isinstance(task, Mapping) else None
    if not isinstance(task, Mapping) or not isinstance(data, Mapping):
        return spec
    given, *timing = (_alone(data.get(field)) for field in ("series", "period", "time_unit"))
    groups = (
        spec.get("variables"),
        spec.get("definitions"),
        *map(data.get, ("observed", "noise", "transform")),
    )
    known = {str(name) for group in groups if isinstance(group, Mapping | list) for name in group}

    def read(sheet: Sheet) -> Series:
        if not (isinstance(columns := data.get("columns"), Mapping) and columns):
            return _series(sheet, known, *timing)
        wanted = {str(name): str(_alone(column)).strip() for name, column in columns.items()}
        found = _series(sheet, set(wanted.values()), *timing, only_known=True)
        return {name: found[column] for name, column in wanted.items()}

    if isinstance(given, str | os.PathLike):
        try:
            series = read(cells.of_file(folder / given))
        except OSError as error:
            raise DataError(f"cannot read {given}: {error.strerror}.") from None
        except DataError as error:
            raise DataError(f"{given}: {error}") from None
    elif hasattr(given, "to_csv"):
        series = read(cells.of_frame(given))
    elif isinstance(given, Mapping):
        series = _by_name(given, *timing)
    else:
        return spec
    return {**spec, "task": {**task, "data": {**data, "series": series}}}


def _alone(value: Any) -> Any:
    """R writes a single value as a list of one."""
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _by_name(given: Mapping[str, Any], period: Any, unit: Any) -> Series:
    """Lists and arrays are taken as they are. A column of pandas has dates, which are checked as a DataFrame's are."""
    frames = {name: values.to_frame(name) for name, values in given.items() if hasattr(values, "iloc")}
    dated = [(name, frame.index) for name, frame in frames.items() if frame.index.dtype.kind != "i"]
    for name, index in dated[1:]:
        if not index.sort_values().equals(dated[0][1].sort_values()):
            raise DataError(f"{dated[0][0]!r} and {name!r} have different dates. Join them in one DataFrame.")
    series = {name: _with_gaps(values) for name, values in given.items()}
    for name, frame in frames.items():
        try:
            series |= _series(cells.of_frame(frame), {str(name)}, period, unit)
        except DataError as error:
            raise DataError(f"{name}: {error}") from None
    return series


def _with_gaps(values: Any) -> Any:
    with suppress(TypeError):
        return [
            None if isinstance(x, float) and math.isnan(x) else x
            for x in getattr(values, "tolist", lambda: values)()
        ]
    return values


def _series(sheet: Sheet, known: set[str], period: Any, unit: Any, *, only_known: bool = False) -> Series:
    """The columns of numbers, oldest row first. `known` has the names that the model or the spec gives its series."""
    spellings = _spellings(known)
    heading, body = _table(sheet.rows, spellings)
    names = _names([spellings.get(x) or spellings.get(x.lower(), x) for x in heading.cells], body)
    for name in sorted(known - {*names}) if only_known else ():
        raise DataError(f"{heading.place} has no column {name!r}. {suggest(name, filter(None, names))}")
    columns = [
        dates.Column(name, [row.cells[k] if k < len(row.cells) else "" for row in body])
        for k, name in enumerate(names)
    ]
    times = [
        k
        for k, column in enumerate(columns)
        if column.name not in known and (k < sheet.indexes or dates.is_time_column(column, not k))
    ]
    kept = _observations(body, len(names), is_dated=bool(times))
    clocks = [dates.Column(names[k], [columns[k].cells[row] for row in kept]) for k in times]
    kept = [kept[row] for row in dates.order(clocks, [body[row].place for row in kept], period, unit)]
    found: dict[str, list[tuple[str, str]]] = {}
    for k, (name, column) in enumerate(columns):
        # Other columns of numbers are passed on, so that a misspelt name is refused and not left out.
        if k in times or not (name in known or (not only_known and any(map(is_figure, column)))):
            continue
        if not name:
            raise DataError(f"column {k + 1} has numbers, but no name in {heading.place}.")
        if name in found:
            raise DataError(f"two columns have the name {name!r}. Names are read from {heading.place}.")
        found[name] = [(body[row].place, column[row]) for row in kept]
    if not found:
        raise DataError(f"has no column of numbers under the names in {heading.place}.")
    return numbers(found, sheet.separator)


def _spellings(known: set[str]) -> dict[str, str]:
    """The model's names, by how a file may spell them: as they are, in lower case, or with their accents lost."""
    lost = {
        name.encode("cp1252", "xmlcharrefreplace").decode(errors="replace"): name for name in sorted(known)
    }
    return {text.lower(): name for text, name in lost.items()} | {
        spell(name): name for spell in (str.lower, str) for name in sorted(known)
    }


def _has_figure(row: Row) -> bool:
    return any(map(is_figure, row.cells))


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and not (is_missing(cell) or dates.is_date(cell))


def _is_note(row: Row) -> bool:
    """A row of units or of sources: it starts with a word and has no number, or has only signs such as % and -."""
    first = next(filter(None, row.cells), "")
    return (_is_word(first) and not _has_figure(row)) or bool(re.fullmatch(r"[^\w.:]+", "".join(row.cells)))


def _table(rows: list[Row], spellings: dict[str, str]) -> tuple[Row, list[Row]]:
    """The heading, and the rows from the first observation to the last.

    Of the rows above the numbers, the heading names the most series. Where several do alike, it is the lowest.
    """

    def named(k: int) -> int:
        return sum(cell.lower() in spellings for cell in rows[k].cells)

    start = next((k for k, row in enumerate(rows) if named(k) and not _has_figure(row)), 0)
    first = next((k for k in range(start, len(rows)) if _has_figure(rows[k])), start)
    heads = [k for k in range(start, first) if named(k) or any(map(_is_word, rows[k].cells))]
    if not heads:
        where = f" It starts with {' '.join(rows[0].cells)[:40]!r}, in {rows[0].place}." if rows else ""
        raise DataError(f"should have a line with the names of the series, and numbers under it.{where}")
    head = max(heads, key=lambda k: (named(k), k))
    if sum(map(dates.is_date, rows[head].cells[-3:])) > 1:
        raise DataError(
            f"the dates run along {rows[head].place}. Give each date a row, and each series a column."
        )
    body = [row for k, row in enumerate(rows) if k >= first or (k > head and not _is_note(row))]
    while _is_note(body[-1]) or not any(body[-1].cells):
        body.pop()
    body = body[next(k for k, row in enumerate(body) if any(row.cells)) :]
    if (count := sum(any(row.cells) for row in body)) > _MOST_ROWS:
        raise DataError(f"has {count:,} rows of data, and the limit is {_MOST_ROWS:,}.")
    return rows[head], body


def _names(names: list[str], body: list[Row]) -> list[str]:
    """The heading's `names`, with one for each cell of a row."""
    filled = [row for row in body if any(row.cells)]
    if all(len(row.cells) == len(names) + 1 and row.cells[-1] for row in filled):
        labels = [row.cells[0] for row in filled]
        if labels[:3] == ["1", "2", "3"] or dates.is_date(labels[0]):
            names = ["", *names]  # R's row names have no heading
    # Every row may end in a separator. If only some are longer, a comma in a number has shifted their cells.
    most = max(len(names), min(len(row.cells) for row in filled))
    for place, row in filled:
        if len(row) > most or any(row[len(names) :]) or any(names[len(row) :]):
            hint = (
                "With decimal commas, separate the columns by semicolons. Write no marks of thousands."
                if len(row) > len(names)
                else "If it is a note, delete it."
            )
            raise DataError(f"{place} has {len(row)} cells, and the heading has {len(names)}. {hint}")
    return names


def _observations(body: list[Row], width: int, *, is_dated: bool) -> list[int]:
    """The rows that stand for a period. Without dates, an empty one may be a gap in the data or only a space."""
    is_double_spaced = len(body) > 4 and not any(row.cells for row in body[1::2])
    kept = []
    for k, (place, row) in enumerate(body):
        # In a single column, an empty cell is a missing value, where an empty line may not be.
        if any(row) or (row == [""] and not is_dated):
            kept.append(k)
        elif not (is_dated or is_double_spaced) and (row or width == 1):
            raise DataError(f"{place} is empty. If that date is missing, write NA there. If not, delete it.")
    return kept
