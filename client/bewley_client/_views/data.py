"""The series of an `estimate` task, from a CSV file or a DataFrame as people really save them."""

import codecs
import csv
import io
import math
import os
import re
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from datetime import date
from itertools import pairwise
from pathlib import Path
from typing import Any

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
    return cell.lower() not in _MISSING and bool(re.match(r"[^\W\d]", cell)) and _date(cell) is None


def _series(rows: list[tuple[int, list[str]]], known: set[str], *, has_index: bool = False) -> Series:
    (_, names), *body = rows
    filled = [k for k, (_, row) in enumerate(body) if any(row)]
    body = [(line, row) for line, row in body[filled[0] : filled[-1] + 1]]
    if all(len(row) == len(names) + 1 and row[-1] for _, row in body if any(row)) and _counts(body):
        names = ["", *names]  # R's row names have no heading
    for line, row in body:
        if any(row[len(names) :]) or (any(row) and len(row) < len(names) and any(names[len(row) :])):
            hint = " With decimal commas, separate the columns by semicolons." * (len(row) > len(names))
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
        if k in dated or not (name or any(columns[k])):
            continue
        if name in series:
            raise DataError(f"two columns have the name {name!r}.")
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
    return all(not _is_number(cell) for cell in given) and (not name or _date(given[0]) is not None)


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


def _date(cell: str, *, is_day_first: bool = True) -> float | None:
    """In years."""
    if found := re.fullmatch(r"(\d{4})\W?q([1-4])|q([1-4])\W?(\d{4})", cell.lower()):
        return int(found[1] or found[4]) + int(found[2] or found[3]) / 4
    if found := re.fullmatch(r"(\d{4})[-m/](\d\d?)", cell.lower()):
        return int(found[1]) + int(found[2]) / 12
    if found := re.fullmatch(r"(\d{1,4})[-./](\d\d?)[-./](\d{1,4})([ T]00:00.*)?", cell):
        a, b, c = map(int, found.groups()[:3])
        with suppress(ValueError):
            return (
                date(a, b, c) if a > 31 else date(c, b, a) if is_day_first else date(c, a, b)
            ).toordinal() / 365.25
    return None


def _order(columns: list[list[str]], lines: list[int]) -> range:
    """Oldest first. Dates that can be read must be evenly spaced, since a row stands for a period."""
    rows, fault = range(len(lines)), None
    readings = [[_date(cell, is_day_first=way) for cell in each] for each in columns for way in (True, False)]
    readings = [each for each in readings if None not in each]
    numeric = [[float(_plain(cell)) for cell in each] for each in columns if all(map(_is_number, each))]
    if not readings and len(numeric) > 1 and max(numeric[-1]) <= 12:  # a year, and a quarter or a month
        numeric = [[year + part / max(numeric[-1]) for year, part in zip(*numeric[-2:], strict=True)]]
    for dates in readings or numeric[-1:]:
        steps = [later - earlier for earlier, later in pairwise(dates)]  # type: ignore[operator]
        usual = Counter(round(step, 9) for step in steps).most_common(1)[0][0] if steps else 1
        odd = [k for k, step in enumerate(steps) if not abs(step - usual) < 0.2 * abs(usual)]
        # 1990.4 is a quarter, after which comes 1991.1.
        if not odd or (math.isclose(abs(usual), 0.1) and all(math.isclose(steps[k], 7 * usual) for k in odd)):
            return rows if usual > 0 else rows[::-1]
        fault = fault or lines[odd[0] + 1]
    if fault:
        raise DataError(
            f"at line {fault} the dates skip, repeat or turn. Give each period one row, with NA for a gap."
        )
    return rows
