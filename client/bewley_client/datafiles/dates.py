"""Columns of dates: in what order the rows come, whether any is lacking, and whether they are a `period` apart."""

import math
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise, permutations
from statistics import median_low
from typing import Any, NamedTuple

from bewley_client.datafiles.cells import DataError
from bewley_client.datafiles.numerals import is_figure, is_number, number

_YEAR = timedelta(days=365.25)
# Which reading of the columns decides the order of the rows: the highest.
_BY_ROW_NUMBERS, _BY_ROW_NUMBERS_AS_DATES, _BY_COUNT, _BY_DATES = range(4)
_UNITS = {"year": 1.0, "quarter": 1 / 4, "month": 1 / 12, "week": 7 / 365.25, "day": 1 / 365.25}
# The last working days of two months are 28 to 34 days apart, which is within this share of 31.
_STEP_SLACK = 0.15
# A period may be rounded, as 0.083 is for a month, and a year may be taken as 52 weeks or 360 days.
_ROUNDING = 0.02

_ROW_NUMBERS = re.compile(r"|x|_n|\.\.\.1|unnamed: \d+|obs|index|row(name)?s?|level_\d")
_TIMES = re.compile(
    r"t|(\w+[_ ])?(dates?|time|period|year|quarter|qtr|month|day|week)|(sas|[qmy])date|datetime|datum|jahr|quartal"
)
_YEARS = re.compile(r"(1[6-9]|2[01])\d\d([.,]\d+)?")
_ROMAN = {"i": "1", "ii": "2", "iii": "3", "iv": "4"}
# A year and the number of a period in it: 2000Q1, 2000m12, 2000-S1, 2000:1, 1999-III, Q1 2000.
_PERIODS = (
    re.compile(r"(?P<year>\d{4})\W?(?P<kind>[a-z]??)(?P<count>\d\d?|i{1,3}|iv)"),
    re.compile(r"(?P<kind>[a-z])(?P<count>\d\d?)\W?(?P<year>\d{4})"),
    re.compile(r"(?P<count>\d)(?P<kind>q)\W?(?P<year>\d{4})"),
)
_IN_A_YEAR = {"h": 2, "s": 2, "q": 4, "t": 4, "m": 12, "w": 52}


class Column(NamedTuple):
    name: str
    cells: list[str]


class _Reading(NamedTuple):
    """One way to read a column, as far as its dates are evenly spaced."""

    column: Column
    even: int
    """How many rows."""
    dated: int
    """How many rows have a date at all."""
    step: float
    is_calendar: bool
    """Then the step is in years. Otherwise the column only counts."""


def _period(cell: str, usual: int) -> float | None:
    """A numbered period, in years. Unless a letter says otherwise, a year has the `usual` number of them."""
    if found := next(filter(None, (each.fullmatch(cell.lower()) for each in _PERIODS)), None):
        count = int(_ROMAN.get(found["count"], found["count"]))
        within = _IN_A_YEAR.get(found["kind"], 0) if found["kind"] else usual
        if 1 <= count <= within and _YEARS.fullmatch(found["year"]):
            return int(found["year"]) + (count - 1) / within
    return None


def _day(cell: str, *, is_day_first: bool) -> float | None:
    """A date of the calendar, in years."""
    from dateutil.parser import parse

    if is_figure(cell) and not re.fullmatch(r"\d{8}|\d\d\.\d{4}", cell):
        return None
    # In a spreadsheet's Jan-01, the number is the year.
    text = "1 " + cell if re.fullmatch(r"[^\W\d]+\W*\d\d|\d\d\.\d{4}", cell) else cell
    with suppress(ValueError, OverflowError):
        is_day_first &= not re.match(r"\d{4}", cell)
        day = parse(text.replace(".", "-", 2), default=datetime.min, dayfirst=is_day_first, ignoretz=True)
        return (day - datetime.min) / _YEAR if day.year > 1 else None
    return None


def _year(cell: str) -> float | None:
    return number(cell) if _YEARS.fullmatch(cell) else None


def _count(cell: str) -> float | None:
    return number(cell) if is_number(cell) else None


_CALENDARS: tuple[Callable[[str], float | None], ...] = (
    partial(_period, usual=4),
    partial(_period, usual=12),
    partial(_day, is_day_first=False),
    partial(_day, is_day_first=True),
    _year,
)


def is_date(cell: str) -> bool:
    """Whether it is a date and cannot be a number."""
    return not is_number(cell) and any(read(cell) is not None for read in _CALENDARS)


def is_time_column(column: Column, is_first: bool) -> bool:
    """Whether a column that has no series' name holds dates or row numbers."""
    name, given = column.name.lower(), [cell for cell in column.cells if cell]
    if name in ("", "x") and given and is_number(given[0]):
        return is_first and (given[0].isdecimal() or _year(given[0]) is not None)
    is_named = bool(_TIMES.fullmatch(name) or (_ROW_NUMBERS.fullmatch(name) and (name or is_first)))
    return bool(given) and (is_named or is_date(given[len(given) // 2]) or is_date(given[0]))


def _read(column: Column, read: Callable[[str], float | None]) -> _Reading:
    times = []
    for cell in column.cells:
        if (time := read(cell)) is None:
            break
        times.append(time)
    steps = [later - earlier for earlier, later in pairwise(times)]
    if read is not _count:
        # A year of two digits can be put in the wrong century.
        steps = [math.remainder(step, 100) for step in steps]
    usual = math.copysign(median_low(map(abs, steps)), median_low(steps)) if steps else 1.0
    uneven = (k for k, step in enumerate(steps, 1) if not abs(step - usual) < _STEP_SLACK * abs(usual))
    return _Reading(column, next(uneven, len(times)), len(times), usual, read is not _count)


def _readings(columns: list[Column]) -> Iterator[tuple[int, _Reading]]:
    """Each with its priority: dates overrule a count of periods, which overrules row numbers."""
    for column in columns:
        is_row_number = _ROW_NUMBERS.fullmatch(column.name.lower())
        is_text = 2 * sum(map(is_number, column.cells)) < len(column.cells)
        # A constant column, such as the date of the last update, says nothing of the rows.
        if len(set(column.cells)) == 1 and len(columns) > 1 and not _TIMES.fullmatch(column.name.lower()):
            continue
        as_count, as_dates = _BY_COUNT, _BY_DATES
        if is_text:
            as_count = _BY_DATES
        elif is_row_number:
            as_count, as_dates = _BY_ROW_NUMBERS, _BY_ROW_NUMBERS_AS_DATES
        yield as_count, _read(column, _count)
        for reading in (_read(column, read) for read in _CALENDARS):
            if reading.dated and (is_text or 2 * reading.dated > len(column.cells)):
                yield as_dates, reading
    for size in (2, 3):
        for parts in permutations(columns, size):
            # A year that repeats is completed by a quarter, or by a month and a day.
            if _year(parts[0].cells[0]) and len(set(parts[0].cells)) < len(parts[0].cells):
                cells = [" ".join(row) for row in zip(*(part.cells for part in parts), strict=True)]
                joined = Column(", ".join(part.name for part in parts), cells)
                yield from ((_BY_DATES, _read(joined, read)) for read in _CALENDARS)


def order(columns: list[Column], places: list[str], period: Any, unit: Any) -> range:
    """The rows, oldest first. Each stands for one `period`, in the model's `unit` of time if that is given.

    A column such as 1/2/2000 can be read in several ways. Those count under which all its dates are evenly spaced.
    """
    rows, ranked = range(len(places)), list(_readings(columns))
    if not ranked or len(rows) < 2:
        return rows
    priority = max(rank for rank, _ in ranked)
    readings = [reading for rank, reading in ranked if rank == priority]
    if not (even := [each for each in readings if each.even == len(rows)]):
        column, row, dated, *_ = max(readings, key=lambda each: (each.even, each.dated))
        if row < dated:
            raise DataError(
                f"at {places[row]} the dates skip, repeat or turn ({column.cells[row - 1][:40]}, then "
                f"{column.cells[row][:40]}). Give each period one row, with NA for a gap."
            )
        raise DataError(
            f"{places[row]} has {column.cells[row][:40]!r} for its date. Write dates as 2000Q1 or 2000-01-31, "
            "and delete any row that is no observation."
        )
    first, second = even[0].column.cells[:2]
    if len({each.step > 0 for each in even}) > 1:
        raise DataError(
            f"at {places[1]} the dates may rise or fall ({first[:40]}, then {second[:40]}). "
            "Keep one column of dates, written as 2000Q1 or 2000-01-31."
        )
    if priority == _BY_ROW_NUMBERS and even[0].step < 0:
        raise DataError(
            f"at {places[1]} the row numbers fall, and no dates say which row is the oldest. "
            "Add dates, or number the rows from the oldest."
        )
    if even[0].is_calendar:
        _require_period([abs(each.step) for each in even], period, unit, f"{places[0]} and {places[1]}")
    return rows if even[0].step > 0 else rows[::-1]


def _require_period(steps: list[float], period: Any, unit: Any, where: str) -> None:
    """One of the `steps` in years must be the `period` in the model's `unit`, or else in a usual one."""
    try:
        period = float(period)
        units = _UNITS if unit is None else {unit: _UNITS.get(str(unit).strip().lower()) or float(unit)}
    except (TypeError, ValueError):
        return  # The spec's own checks name the field.
    # Months differ in length, so a step of four weeks or more may stand for a whole number of them.
    steps = [round(12 * step) / 12 for step in steps if step > 27 * _UNITS["day"]] + steps
    fits = (math.isclose(period * size, step, rel_tol=_ROUNDING) for size in units.values() for step in steps)
    if any(fits) or not min(period, *units.values()) > 0:
        return
    name = next((name for name, size in _UNITS.items() if steps[0] > (1 - _ROUNDING) * size), "day")
    count = f"{steps[0] / _UNITS[name]:.3g}"
    apart = f"a {name}" if count == "1" else f"{count} {name}s"
    choices = ", ".join(
        f"{steps[0] / size:.6g} in {f'{each}s' if each in _UNITS else 'your time_unit'}"
        for each, size in list(units.items())[:3]
    )
    advice = ""
    if unit is None:
        advice = " If the model has another unit of time, give its length in years as data.time_unit."
    raise DataError(
        f"the dates at {where} are {apart} apart, but data.period is {period:g}. It should be {choices}.{advice}"
    )
