"""Columns of dates, which say in what order the rows of a data file come, and whether any is lacking."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from itertools import pairwise

_QUARTERS = {"i": 1, "ii": 2, "iii": 3, "iv": 4}
# Each is tried on the whole column, with any punctuation as a space.
_FORMATS = (
    *(
        "%Y %m %d",
        "%Y%m%d",
        "%Y %m",
        "%Ym%m",
        "%Y%m",
        "%Y %b",
        "%m %Y",
        "%Y %m %d %H %M %S",
        "%Y %m %dt%H %M %S",
    ),
    *(
        f"{start}{year}"
        for start in ("%d %m ", "%m %d ", "%b ", "%B ", "%d%b", "%d %b ", "%b %d ")
        for year in ("%Y", "%y")
    ),
)


def years(cell: str, form: str | None = None) -> float | None:
    """The date in that `form`, or else as a quarter."""
    words = " ".join(re.findall(r"\w+", cell.lower()))
    if form:
        with suppress(ValueError):
            day = datetime.strptime(words, form)
            return day.year + (day.timetuple().tm_yday - 1) / 365.25
    elif found := re.fullmatch(r"(\d{4}) ?[qt]?0?([1-4]|i{1,3}|iv)|q([1-4]) ?(\d{4})", words):
        quarter = found[2] or found[3]
        return int(found[1] or found[4]) + (_QUARTERS.get(quarter) or int(quarter)) / 4
    return None


def is_date(cell: str) -> bool:
    return any(years(cell, form) is not None for form in (None, *_FORMATS))


def _readings(columns: list[list[str]]) -> Iterator[list[float]]:
    """Each as far as it can be read. A year and a quarter may have a column each."""
    for cells in [
        *columns,
        *([" ".join(pair) for pair in zip(*each, strict=True)] for each in pairwise(columns)),
    ]:
        for form in ("number", None, *_FORMATS):
            found: list[float] = []
            with suppress(ValueError, TypeError):
                for cell in cells:
                    found.append(float(cell.replace(",", ".") if form == "number" else years(cell, form)))  # type: ignore[arg-type]
            yield found


def direction(columns: list[list[str]]) -> tuple[int, int, bool]:
    """1 if the rows rise evenly in time and -1 if they fall; how many do so; and whether the next has a date."""
    best = 1, 0, False
    for dates in _readings(columns):
        steps = [later - earlier for earlier, later in pairwise(dates)]
        usual = Counter(round(step, 9) for step in steps).most_common(1)[0][0] if steps else 1
        even = next(
            (k + 1 for k, step in enumerate(steps) if not abs(step - usual) < 0.2 * abs(usual)), len(dates)
        )
        best = max(best, (1 if usual > 0 else -1, even, even < len(dates)), key=lambda each: each[1:])
    return best
