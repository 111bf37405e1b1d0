"""The series of an `estimate` task, from a CSV file or a DataFrame as people really save them."""

import codecs
import csv
import io
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from bewley_client._views.dates import direction, is_date

Series = dict[str, list[float | None]]

_MISSING = {"", "na", "n/a", "nan", "#n/a", "null", "none", "missing", ".", "..", "-", "nat", "<na>"}
_DATE_NAMES = re.compile(
    r"|x|\.\.\.1|unnamed: \d+|t|obs|index|row|(\w+[_ ])?(dates?|time|period|year|quarter|qtr|month|day|week)|datum|jahr"
)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII)
_SEPARATORS = "\t;,| "


class DataError(ValueError):
    pass


def with_series(spec: Mapping[str, Any], folder: Path = Path()) -> Mapping[str, Any]:
    """The spec, with numbers where its `task.data.series` is the name of a file in `folder`, or a DataFrame."""
    task = spec.get("task")
    data = task.get("data") if isinstance(task, Mapping) else None
    if not isinstance(task, Mapping) or not isinstance(data, Mapping):
        return spec
    given = data.get("series")
    given = given[0] if isinstance(given, list) and len(given) == 1 else given  # as R writes a text
    names = {name for group in ("variables", "definitions") for name in spec.get(group) or ()}
    if isinstance(given, str | os.PathLike):
        try:
            series = _series(_cells((folder / given).read_bytes()), names)
        except OSError as error:
            raise DataError(f"cannot read {given}: {error.strerror}.") from None
        except (DataError, csv.Error) as error:
            raise DataError(f"{given}: {error}") from None
    elif hasattr(given, "to_csv"):
        series = _series(_cells(given.to_csv(na_rep="NA").encode()), names, has_index=True)  # type: ignore[union-attr]
    elif isinstance(given, Mapping):
        series = {name: _with_gaps(values) for name, values in given.items()}
    else:
        return spec
    return {**spec, "task": {**task, "data": {**data, "series": series}}}


def _with_gaps(values: Any) -> Any:
    with suppress(TypeError):
        return [
            None if isinstance(x, float) and math.isnan(x) else x
            for x in getattr(values, "tolist", lambda: values)()
        ]
    return values


def _text(data: bytes) -> str:
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise DataError("is a workbook. Save the sheet as CSV.")
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if b"\0" in data[:100]:
        return data.decode("utf-16-le" if data[0] else "utf-16-be", "replace")
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8-sig")
    return data.decode("cp1252", "replace")


def _cells(data: bytes) -> list[tuple[int, list[str]]]:
    """The numbered lines from the heading on, split by the separator that gives most of them the same cells."""
    text, best = _text(data), None
    for separator in (*_SEPARATORS, "\x1f"):
        spaced = re.sub(r"(?m)^ +| +(?=\r?$)", "", text) if separator == " " else text
        reader = csv.reader(io.StringIO(spaced, newline=""), delimiter=separator, skipinitialspace=True)
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
        rows = [
            (line, row)
            for line, row in rows
            if not (row and row[0].startswith(("#", "%")) and row[0] != "#N/A")
        ]
        has_number = [any(map(_is_number, row)) for _, row in rows]
        first = has_number.index(True) if True in has_number else len(rows)
        # The heading is the last line above the numbers that has a word, other than a row of missing values.
        heads = [k for k in range(first) if any(_is_word(cell) for cell in rows[k][1])]
        if not heads or first == len(rows):
            continue
        width = len(rows[heads[-1]][1])
        fits = sum(len(row) == width for _, row in rows[first:]), sum(has_number), width
        if best is None or fits > best[0]:
            best = fits, rows[heads[-1] :]
    if best is None:
        raise DataError("should have a line with the names of the series, and numbers under it.")
    return best[1]


def _plain(cell: str) -> str:
    return cell.lower().replace("\N{MINUS SIGN}", "-").replace(",", ".")


def _is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def _is_word(cell: str) -> bool:
    return cell.lower() not in _MISSING and bool(re.match(r"[^\W\d]", cell)) and not is_date(cell)


def _series(rows: list[tuple[int, list[str]]], known: set[str], *, has_index: bool = False) -> Series:
    (heading, names), *body = rows
    filled = [k for k, (_, row) in enumerate(body) if any(row)]
    body = [(line, row) for line, row in body[filled[0] : filled[-1] + 1]]
    if all(len(row) == len(names) + 1 and row[-1] for _, row in body if any(row)) and _counts(body):
        names = ["", *names]  # R's row names have no heading
    for line, row in body:
        if any(row[len(names) :]) or (any(row) and len(row) < len(names) and any(names[len(row) :])):
            hint = (
                " With decimal commas, separate the columns by semicolons."
                if len(row) > len(names)
                else " If it is a note, delete it."
            )
            raise DataError(f"line {line} has {len(row)} cells, and the heading has {len(names)}.{hint}")
    columns = [[row[k] if k < len(row) else "" for _, row in body] for k in range(len(names))]
    dated = [
        k
        for k, name in enumerate(names)
        if any(columns[k])
        and ((has_index and not k) or (name not in known and _is_date_column(name, k, columns[k])))
    ]
    # A row without a date is only decoration. Without dates, it might be that or a gap in the data.
    kept = [k for k, (_, row) in enumerate(body) if any(row) or (row == [""] and not dated)]
    for line, row in body:
        if not (any(row) or dated or row == [""] or _is_double_spaced(body)) and (row or len(names) == 1):
            raise DataError(
                f"line {line} is empty. If that date is missing, write NA there. If not, delete it."
            )
    order = _order([[columns[k][row] for row in kept] for k in dated], [body[row][0] for row in kept])
    series: Series = {}
    for k, name in enumerate(names):
        is_remark = (
            name not in known and any(map(_is_word, columns[k])) and not any(map(_is_number, columns[k]))
        )
        if k in dated or is_remark or not (name or any(columns[k])):
            continue
        if name in series:
            raise DataError(
                f"two columns have the name {name!r}. Names are read from line {heading}, just above the numbers."
            )
        name = (
            next((each for each in known if each.lower() == name.lower()), name)
            if name not in known
            else name
        )
        series[name] = _numbers(name, [(body[kept[row]][0], columns[k][kept[row]]) for row in order])
    return series


def _is_double_spaced(body: list[tuple[int, list[str]]]) -> bool:
    return len(body) > 4 and not any(row for _, row in body[1::2])


def _counts(body: list[tuple[int, list[str]]]) -> bool:
    return [row[0] for _, row in body if row][:3] == ["1", "2", "3"]


def _is_date_column(name: str, place: int, cells: list[str]) -> bool:
    given = [cell for cell in cells if cell]
    if _DATE_NAMES.fullmatch(name.lower()) and (
        name.lower() not in ("", "x") or (not place and given[0].isdecimal())
    ):
        return True
    return not _is_number(given[0]) and given[0].lower() not in _MISSING and (not name or is_date(given[0]))


def _numbers(name: str, cells: list[tuple[int, str]]) -> list[float | None]:
    if any("," in cell for _, cell in cells) and any("." in cell.strip(".") for _, cell in cells):
        raise DataError(
            f"the column {name!r} has both commas and points. Write numbers without marks of thousands."
        )
    for line, cell in cells:
        if cell.lower() not in _MISSING and not _is_number(cell):
            hint = "Write 1% as 0.01." if cell.endswith("%") else "Leave the cell empty if it is missing."
            raise DataError(f"line {line}, column {name!r}: {cell[:40]!r} is not a number. {hint}")
    return [None if cell.lower() in _MISSING else float(_plain(cell)) for _, cell in cells]


def _order(columns: list[list[str]], lines: list[int]) -> range:
    """Oldest first. Dates must be evenly spaced, since a row stands for a period."""
    way, even, is_dated = direction(columns) if columns else (1, len(lines), True)
    if even < len(lines) and is_dated:
        raise DataError(
            f"at line {lines[even]} the dates skip, repeat or turn. Give each period one row, with NA for a gap."
        )
    if even < len(lines):
        raise DataError(
            f"line {lines[even]} has {columns[-1][even][:40]!r} for its date. Write dates as 2000Q1 or 2000-01-31, "
            "and delete any row that is no observation."
        )
    return range(len(lines))[::way]
