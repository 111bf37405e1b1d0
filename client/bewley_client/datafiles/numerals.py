"""Cells as numbers. A decimal mark that could as well be one of thousands is refused."""

import math
import re

from bewley_client.datafiles.cells import DataError

_MISSING = {"", "na", "n/a", "n.a.", "nan", "#n/a", "null", "none", "missing", "nat", "<na>", "nd"}
_MISSING |= {".", "..", "...", "-", ":"}
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.ASCII)
# A number with what people put around one: marks of thousands, brackets, a currency, a percent sign or a flag.
_DECORATED = re.compile(
    r"\W{0,2}((\d{1,3}([,.'\s]\d{3})+|\d+)([.,]\d*)?(e[-+]?\d+)?\W*[a-z]{0,2}|inf(inity)?)"
)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Marks of thousands that can be nothing else: spaces or apostrophes, or one mark where the other is the decimal one.
_GROUPED = re.compile(
    r"[-+]?[1-9]\d{0,2}(([ '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]\d{3})+([.,]\d+)?"
    r"|(,\d{3})+\.\d+|(\.\d{3})+,\d+)",
    re.ASCII,
)

# For each series, its cells with their places.
Columns = dict[str, list[tuple[str, str]]]


def _plain(cell: str) -> str:
    return cell.lower().replace("\N{MINUS SIGN}", "-")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(_plain(cell)))


def is_figure(cell: str) -> bool:
    """Whether it is meant as a number, though it may not be written as one."""
    return is_number(cell) or bool(_DECORATED.fullmatch(_plain(cell)))


def number(cell: str) -> float:
    return float(_plain(cell).replace(",", "."))


def _ungrouped(cell: str) -> str:
    if not _GROUPED.fullmatch(_plain(cell)):
        return cell
    return re.sub(r"[.,](?=.*[.,])|[^\d.,+-]", "", _plain(cell))


def numbers(columns: Columns, separator: str) -> dict[str, list[float | None]]:
    """Each column's numbers, with None for a missing one. Raises DataError at a cell that is neither."""
    columns = {name: [(place, _ungrouped(cell)) for place, cell in cells] for name, cells in columns.items()}
    for name, cells in columns.items():
        for place, cell in cells:
            if not (is_missing(cell) or (is_number(cell) and math.isfinite(number(cell)))):
                raise DataError(f"{place}, column {name!r}: {cell[:40]!r} is not a number. {_advice(cell)}")
    _require_clear_marks(columns, separator)
    return {
        name: [None if is_missing(cell) else number(cell) for _, cell in cells]
        for name, cells in columns.items()
    }


def _advice(cell: str) -> str:
    if cell.endswith("%"):
        return "Write 1% as 0.01."
    return "Write it plainly, as -1234.5." if is_figure(cell) else "Leave the cell empty if it is missing."


def _require_clear_marks(columns: Columns, separator: str) -> None:
    """The mark in 1,956 is decimal if another number shows so, as 0,5 does: in its column, or else in the file.

    Where none does, a point is decimal, unless semicolons show that the file is from a country of decimal commas.
    """
    marked = {
        name: [
            (place, cell, "," if "," in cell else ".") for place, cell in cells if re.search(r"[.,]\d", cell)
        ]
        for name, cells in columns.items()
    }
    shown = {
        name: {mark for _, cell, mark in cells if not _THOUSANDS.fullmatch(_plain(cell))}
        for name, cells in marked.items()
    }
    in_file = set().union(*shown.values()) or ({"."} if separator != ";" else set())
    for name, cells in marked.items():
        for place, cell, mark in cells:
            if (shown[name] or in_file) == {mark}:
                continue
            if _THOUSANDS.fullmatch(_plain(cell)):
                whole, decimal = cell.replace(mark, ""), cell.replace(mark, ".")
                raise DataError(
                    f"{place}, column {name!r}: {cell!r} could be {whole} or {decimal}. "
                    f"Write {whole}, without a mark of thousands, or {decimal}0."
                )
            if mark != cells[0][2]:
                raise DataError(f"{place}, column {name!r}: the column has both decimal commas and points.")
