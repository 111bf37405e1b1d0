"""A text file, a workbook or a DataFrame as rows of cells. Each is read by a library."""

import csv
import io
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

_WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")


class DataError(ValueError):
    """What is wrong with the data, and where."""


class Row(NamedTuple):
    place: str
    """For a message, such as "line 3"."""
    cells: list[str]


class Sheet(NamedTuple):
    rows: list[Row]
    separator: str = ""
    indexes: int = 0
    """How many leading columns are a DataFrame's index."""


def of_file(path: Path) -> Sheet:
    data = path.read_bytes()
    return _of_workbook(data) if path.suffix.lower() in _WORKBOOKS else _of_text(data)


def of_frame(frame: Any) -> Sheet:
    """Its rows are counted from 0, as by `iloc`."""
    lines = list(csv.reader(io.StringIO(frame.to_csv(na_rep="NA"), newline="")))
    headings = len(lines) - len(frame)
    rows = [_row(f"row {k}" if k >= 0 else "the heading", cells) for k, cells in enumerate(lines, -headings)]
    return Sheet(rows, indexes=frame.index.nlevels)


def _row(place: str, cells: list[str]) -> Row:
    return Row(place, [cell.strip() for cell in cells])


def _of_workbook(data: bytes) -> Sheet:
    from python_calamine import CalamineError, load_workbook

    try:
        sheet = load_workbook(io.BytesIO(data)).get_sheet_by_index(0, load_merged_cells=False)
        lines = sheet.to_python(skip_empty_area=False)
    except CalamineError as error:
        raise DataError(f"is no workbook that can be read ({error}). If it is text, name it .csv.") from None
    texts = [[str(cell).strip().removesuffix(".0") for cell in cells] for cells in lines]
    return Sheet([Row(f"row {k} of the first sheet", cells) for k, cells in enumerate(texts, 1)])


def _of_text(data: bytes) -> Sheet:
    # Numbers and dates are ASCII, so a Windows code page loses only the accents of titles and names.
    text = data.decode(json.detect_encoding(data), "replace")
    if "\0" in text:
        raise DataError("is not text. If it is a workbook, end its name in .xlsx, .xls or .ods.")
    lines = [line.strip(" \r\n") + "\n" for line in io.StringIO(text, newline="")]
    reader = csv.reader(lines, delimiter=(separator := _separator(lines)), skipinitialspace=True)
    try:
        rows = [_row(f"line {reader.line_num}", cells) for cells in reader]
    except csv.Error as error:
        raise DataError(f"line {reader.line_num}: {error}.") from None
    return Sheet([row for row in rows if not _is_comment(row.cells)], separator)


def _separator(lines: list[str]) -> str:
    """The first that most lines of numbers have. A comma that is only ever between digits is a decimal mark."""
    numbered = [line for line in lines if re.search(r"\d", line)]
    marks = "\t;|," if any(re.search(r"\D,|,\D", line) for line in lines) else "\t;|"
    return next((mark for mark in marks if 2 * sum(mark in line for line in numbered) > len(numbered)), " ")


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's errors, such as #N/A and #DIV/0!, are cells."""
    first = cells[0] if cells else ""
    return first.startswith(("#", "%")) and not re.fullmatch(r"#[A-Z/0]+[!?]?|#+", first)
