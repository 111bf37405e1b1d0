"""A sweep's points, joined into one table with a leading axis for each parameter."""

import math
from collections.abc import Mapping

import numpy as np

from bewley.errors import SolveError
from bewley.specs.repeats import Sweep
from bewley_client.results.tree import Tree, nest, warning

_LISTED_VALUES = 20
# The arrays along which others run.
_AXES = (".t", "moments.lags", "by_cohort.birth")


def listed(values: Mapping[str, float], digits: int = 6) -> str:
    return ", ".join(f"{path} = {x:.{digits}g}" for path, x in values.items())


def tabled(task: Sweep, points: list[Tree]) -> Tree:
    """A point has its `figures` by dotted path, its `residuals` and its `warnings`; or the `code` of its failure."""
    shape, places = tuple(map(len, task.axes.values())), task.points()
    residuals: dict[str, float] = {}
    notes: dict[str, dict[tuple[float, ...], str]] = {}
    errors = []
    for index, values, point in zip(np.ndindex(shape), places, points, strict=True):
        place = tuple(values.values())
        if "code" in point:
            where = {"index": list(index), "value": list(place)}
            where = where if len(shape) > 1 else {name: x[0] for name, x in where.items()}
            errors.append(where | {"code": point["code"], "detail": point["detail"]})
            failed = f"its results are null, and sweep.errors has each cause. {point['detail']}"
            notes.setdefault("point_failed", {})[place] = failed
            continue
        for name, residual in point["residuals"].items():
            residuals[name] = max(residual, residuals.get(name, 0.0))
        for note in point["warnings"]:
            notes.setdefault(note["code"], {}).setdefault(place, note["message"])
    if len(errors) == len(points):
        first = f"no point of the sweep has a solution. At {listed(places[0])}"
        raise SolveError(points[0]["code"], f"{first}: {points[0]['detail']}", points[0]["errors"])
    notes |= {"point_failed": notes.pop("point_failed")} if errors else {}
    columns, ragged = _columns(points, shape)
    axes = {path: np.array(values) for path, values in task.axes.items()}
    group: Tree = {"parameters": list(axes), "values": nest(axes.items())}
    if len(axes) == 1:
        group = dict(zip(("parameter", "values"), *axes.items(), strict=True))
    warnings = _merged(task, notes)
    if ragged:
        message = f"Left out, since their dates or sizes differ from point to point: {', '.join(ragged[:8])}."
        warnings.append(warning("undefined_statistic", message))
    return {
        "sweep": group | nest(columns.items()) | {"errors": errors},
        "diagnostics": {"residuals": residuals},
        "warnings": warnings,
    }


def _columns(points: list[Tree], shape: tuple[int, ...]) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each figure at every point, and the paths of those that fit no table. An axis that all share is given once."""
    found: dict[str, dict[int, object]] = {}
    for index, point in enumerate(points):
        for path, x in point.get("figures", {}).items():
            found.setdefault(path, {})[index] = x
    columns, ragged = {}, []
    for path, by_point in found.items():
        try:
            rows = np.array(list(by_point.values()), float)
        except ValueError:
            ragged.append(path)
            continue
        if path.endswith(_AXES) and rows.ndim == 2 and (rows == rows[0]).all():
            columns[path] = rows[0]
            continue
        column = np.full((len(points), *rows.shape[1:]), math.nan)
        column[list(by_point)] = rows
        columns[path] = column.reshape(*shape, *rows.shape[1:])
    return columns, ragged


def _merged(task: Sweep, notes: dict[str, dict[tuple[float, ...], str]]) -> list[dict[str, str]]:
    """One warning a code: the first point's message, and the other points that have it."""

    def shown(place: tuple[float, ...]) -> str:
        text = ", ".join(f"{x:g}" for x in place)
        return f"({text})" if len(place) > 1 else text

    warnings = []
    for code, by_place in notes.items():
        first, *others = by_place
        more = ", ".join(map(shown, others[:_LISTED_VALUES])) + ", ..." * (len(others) > _LISTED_VALUES)
        also = f" Likewise at {len(others)} more: {more}." if others else ""
        where = listed(dict(zip(task.axes, first, strict=True)))
        warnings.append(warning(code, f"At {where}: {by_place[first]}{also}"))
    return warnings
