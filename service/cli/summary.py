"""A result in a screenful of text, whatever its model and task."""

from collections.abc import Iterator

import numpy as np
from rich.console import Console
from rich.table import Column, Table

from solvers import Result
from solvers.result import Tree, leaves, scalars

# The groups that hold series, each with the leaf that the others run along.
_SERIES = {"sweep": "values", "paths": "t", "responses": "t"}
_MOST_SPANS = 6
_POINTS_SHOWN = 4
_NOT_SHOWN = ("grid_error.", "extrapolated.", "diagnostics.")


def print_summary(result: Result) -> None:
    # So wide that no number is ever folded or cut, which would make it read as another.
    console = Console(width=10_000, markup=False, highlight=False, emoji=False)
    grids = [each.get("grids", {}) for each in (result, *result.get("agents", {}).values())]
    grid = ", ".join(
        " x ".join(f"{len(nodes):,} {name}" for name, nodes in each.items()) for each in grids if each
    )
    seconds = result.get("diagnostics.seconds")
    facts = [result["spec.model"], result["spec.task.type"], grid, seconds and f"{seconds:.3g} s"]
    console.print(", ".join(filter(None, facts)), style="bold")
    for table in (
        _scalar_table(result),
        *_series_tables(result),
        _average_table(result),
        _jacobian_table(result),
    ):
        if table.rows:
            console.print()
            console.print(table)
    for warning in result.get("warnings", []):
        console.print(f"\nwarning ({warning['code']}): {warning['message']}", style="yellow")


def _scalar_table(result: Result) -> Table:
    headline = result.headline()
    found = scalars(headline)
    errors = {
        path.replace("grid_error.", "", 1): found.pop(path) for path in list(found) if "grid_error." in path
    }
    table = _table("", ["value", "grid error" if errors else ""])
    for path, value in found.items():
        table.add_row(path, _number(value), _number(errors[path], digits=2) if path in errors else "")
    return table


def _series_tables(result: Result) -> Iterator[Table]:
    """One row a series, at a few points: there are often more series than a screen has columns."""
    for group, along in _SERIES.items():
        series = dict(leaves(result.get(group, {})))
        if along not in series:
            continue
        axis = np.asarray(series.pop(along))
        series |= _of_consumption(result.get("decomposition", {}))
        shown = np.unique(np.linspace(0, len(axis) - 1, _POINTS_SHOWN).round().astype(int))
        table = _table(f"{group}.{along} ({len(shown)} of {len(axis)})", [_number(x) for x in axis[shown]])
        for path, values in series.items():
            if (
                isinstance(values, np.ndarray)
                and values.shape == axis.shape
                and not path.startswith(_NOT_SHOWN)
            ):
                table.add_row(path, *(_number(value, digits=5) for value in values[shown]))
        yield table


def _of_consumption(decomposition: Tree) -> Tree:
    """Of all the parts, those that are asked for first."""
    return {path: x for path, x in leaves(decomposition, "decomposition.") if ".consumption." in path}


def _average_table(result: Result) -> Table:
    averages, spans = dict(result.get("averages", {})), result.get("spec.task.averages", [])[:_MOST_SPANS]
    table, parts = (
        _table("averages", [f"{low:g} to {high:g}" for low, high in spans]),
        averages.pop("decomposition", {}),
    )
    for path, means in [*leaves(averages), *_of_consumption(parts).items()]:
        table.add_row(path, *(_number(mean, digits=5) for mean in means[:_MOST_SPANS]))
    return table


def _jacobian_table(result: Result) -> Table:
    table = _table("jacobians", ["shape", "first entry", "last entry"])
    for path, matrix in leaves(result.get("jacobians", {})):
        table.add_row(
            path, " x ".join(map(str, matrix.shape)), _number(matrix[0, 0]), _number(matrix[-1, -1])
        )
    return table


def _table(corner: str, headings: list[str]) -> Table:
    columns = [Column(heading, justify="right") for heading in headings]
    return Table(corner, *columns, box=None, pad_edge=False)


def _number(value: float | None, digits: int = 6) -> str:
    return "undefined" if value is None or np.isnan(value) else f"{value:.{digits}g}"
