"""A result's arrays with named axes, for xarray, pandas and CSV."""

import csv
import importlib
import io
import json
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bewley_client.results import sweeps
from bewley_client.results.tree import DottedTree, companion, numeric_leaves, scalars_in

# The groups that hold series: the leaf that the others run along, and the name of that axis.
_SERIES = {
    "paths": ("t", "t"),
    "deviations": ("t", "t"),
    "responses": ("t", "t"),
    "simulation": ("t", "simulation_t"),
    "fit": ("t", "t"),
    "forecast": ("t", "forecast_t"),
    "panel": ("t", "t"),
    "snapshots": ("t", "snapshot_t"),
    "statistics.by_age": ("age", "age"),
    "welfare.by_cohort": ("birth", "birth"),
    "statistics.lorenz": ("population", "population"),
    "statistics.quantiles": ("probabilities", "probability"),
}
# Groups that run along another's axis, or along one that the task gives.
_OTHER_TABLES = {
    "decomposition": ("t",),
    "without": ("t",),
    "smoothed": ("t",),
    "history": ("t",),
    "period_means.smoothed": ("t",),
    "period_means.history": ("t",),
    "period_means.forecast": ("forecast_t",),
    "posterior.draws": ("chain", "draw"),
    "posterior.quantiles": ("quantile",),
    "prior": ("prior_point",),
    "trials": ("trial",),
    "by_age": ("t", "by_age"),
    "averages": ("span",),
    "average_deviations": ("span",),
    "jacobians": ("period", "input_period"),
    "panel": ("agent", "t"),
    "statistics.mobility": ("from", "to"),
    "statistics.flows": ("regime",),
}
# Groups of single numbers, whose table has a row for each.
_FIGURES = (
    "optimal",
    "posterior",
    "estimated",
    "calibrated",
    "prices",
    "aggregates",
    "statistics",
    "welfare",
    "moments",
    "impact",
    "loss",
)
_TASK_TABLES = (
    "optimal",
    "posterior",
    "estimated",
    "fit",
    "panel",
    "sweep",
    "paths",
    "responses",
    "jacobians",
)
# Under these, a field has the axes of the field with the rest of its path.
_COPY_PREFIXES = (
    "grid_error.",
    "extrapolated.",
    "before.",
    "after.",
    "fit.target.",
    "fit.model.",
    "fit.error.",
)
_SWEPT_TABLES = {
    f"sweep.{each}" for each in ("paths", "deviations", "responses", "averages", "decomposition")
}
_CSV_ROWS = 20_000
# Those of `posterior.quantiles`.
QUANTILES = (0.05, 0.5, 0.95)


class Table(NamedTuple):
    """The nodes of each axis, and the columns, by name."""

    axes: dict[str, Any]
    columns: dict[str, Any]
    """Each runs over all the axes, the last one fastest."""


def dataset(result: DottedTree) -> Any:
    """What `Result.to_xarray` gives."""
    xarray = require("xarray", "to_xarray")
    axes, variables = _labelled(result)
    for agent, own in result.get("agents", {}).items():
        # Agents share the economy's dates, and nothing else.
        own_axes, own_variables = _labelled(DottedTree(own))
        names = {
            name: name if name in ("t", "span", "lag", "simulation_t") else f"{agent}_{name}"
            for dims, _ in own_variables.values()
            for name in dims
        }
        for name, nodes in own_axes.items():
            if name in names:
                axes.setdefault(names[name], nodes)
        variables |= {
            f"agents.{agent}.{path}": (tuple(names[name] for name in dims), values)
            for path, (dims, values) in own_variables.items()
        }
    notes = {name: json.dumps(result[name]) for name in ("spec", "warnings") if name in result}
    return xarray.Dataset(variables, axes, notes)


def frame(result: DottedTree, name: str | None) -> Any:
    """What `Result.to_pandas` gives."""
    pandas, (axes, columns) = require("pandas", "to_pandas"), table(result, name)
    index = pandas.MultiIndex.from_product(list(axes.values()), names=list(axes))
    return pandas.DataFrame(columns, index if len(axes) > 1 else index.get_level_values(0))


def as_csv(found: Table) -> Iterator[bytes]:
    """The file, some rows at a time. Numbers are in full, and there is nothing where one is undefined."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):  # a spreadsheet would run it as a formula
            return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
        return value if math.isfinite(value) else ""

    def lines(rows: Iterable[Iterable[Any]], encoding: str = "utf-8") -> bytes:
        csv.writer(text := io.StringIO(), lineterminator="\n").writerows(rows)
        return text.getvalue().encode(encoding)

    axes, columns = found
    headings, shape = [*axes, *columns], [len(nodes) for nodes in axes.values()]
    # By a byte order mark Excel knows UTF-8. Other readers do better without it.
    is_ascii = "".join([*headings, *map(str, [*axes.get("name", ()), *axes.get("regime", ())])]).isascii()
    yield lines([map(cell, headings)], "utf-8" if is_ascii else "utf-8-sig")
    for first in range(0, math.prod(shape), _CSV_ROWS):
        rows = np.arange(first, min(first + _CSV_ROWS, math.prod(shape)))
        places = np.unravel_index(rows, shape)
        block = [np.asarray(nodes)[at] for nodes, at in zip(axes.values(), places, strict=True)]
        block += [values[rows] for values in columns.values()]
        yield lines(zip(*(map(cell, each.tolist()) for each in block), strict=True))


def table(result: DottedTree, name: str | None) -> Table:
    """The table with that `name`, or the default one. Raises KeyError, with the names of those that there are."""
    first, agent, rest = [*(name or "").split(".", 2), "", ""][:3]
    if first == "agents" and agent in result.get("agents", ()):
        return table(DottedTree(result["agents"][agent]), rest or "states")
    if name is None and result.get("agents") and not any(each in result for each in _TASK_TABLES):
        agent, own = next(iter(result["agents"].items()))
        return table(DottedTree(own), "panel" if "panel" in own else "states")
    axes, variables = _labelled(result)
    states = tuple(result.get("dims", ()))
    tables = {"states": states} | {each: (axis,) for each, (_, axis) in _SERIES.items() if each in result}
    tables |= {each: dims for each, dims in _OTHER_TABLES.items() if each in result}
    if parameters := sweeps.swept(result):
        tables["sweep"] = leading = tuple(parameters) if len(parameters) > 1 else ("sweep",)
        for path, (own, _) in variables.items():
            if (group := ".".join(path.split(".")[:2])) in _SWEPT_TABLES:
                tables.setdefault(group, own if len(own) > len(leading) else ())
    if "snapshots" in tables:
        tables["snapshots"] += tuple(_own_axis("snapshots", each, variables) for each in states)
        axes |= {f"snapshots_{each}": np.arange(len(axes[each])) for each in states if each in axes}
    tables = {each: dims for each, dims in tables.items() if dims and set(dims) <= set(axes)}
    held = [*tables, *(each for each in _FIGURES if scalars_in(result, each))]
    if "fit.target" in result:
        held, tables = [*dict.fromkeys([*held, "fit"])], {x: dims for x, dims in tables.items() if x != "fit"}
    name = name or next((each for each in (*_TASK_TABLES, "states", "aggregates") if each in held), "states")
    if name not in held:
        known = ", ".join([*held, *(f"agents.{each}" for each in result.get("agents", ()))])
        lack = "none: `fields` must include a series' own axis, such as sweep.values, or dims and grids"
        raise KeyError(f"the result has no table '{name}'. It has {known or lack}.")
    if name not in tables:
        own_tables = {"posterior": _posterior, "fit": fit_table}
        return own_tables[name](result) if name in own_tables else _figures(result, name)
    dims, prefix = tables[name], "" if name == "states" else f"{name}."
    columns = {
        path.removeprefix(prefix): values.ravel()
        for path, (own, values) in variables.items()
        if own == dims and f"{path}.".startswith(prefix)
    }
    return Table(
        {each.removeprefix("by_") if name == "by_age" else each: axes[each] for each in dims}, columns
    )


def _figures(result: DottedTree, group: str) -> Table:
    """A row for each single number of a group, with its errors."""
    found = scalars_in(result, group)
    columns = {"value": list(found.values())}
    if group == "estimated":
        columns["standard_error"] = [result.get(path.replace(group, "standard_errors", 1)) for path in found]
    kinds = ("grid_error", "time_error" if group == "impact" else "extrapolated")
    columns |= {kind: [companion(result, kind, path) for path in found] for kind in kinds}
    kept = {name: np.array(x, float) for name, x in columns.items() if x.count(None) < len(x)}
    return Table({"name": [path.removeprefix(f"{group}.") for path in found]}, kept)


def fit_table(result: DottedTree) -> Table:
    """A row for each number among the targets of a minimum distance."""
    targets = dict(numeric_leaves(result["fit.target"]))
    names = [
        path + "".join(f"[{k}]" for k in at) for path, x in targets.items() for at in np.ndindex(np.shape(x))
    ]
    groups = (group for group in ("target", "model", "error") if f"fit.{group}" in result)
    columns = {
        group: np.concatenate([np.ravel(result[f"fit.{group}.{x}"]) for x in targets]) for group in groups
    }
    return Table({"name": names}, columns)


def _posterior(result: DottedTree) -> Table:
    """A row for each unknown."""
    paths = [path for path, _ in numeric_leaves(next(iter(result["posterior"].values())))]
    groups = {"mode": "estimated"} | {
        name: f"posterior.{name}" for name in ("mean", "sd", "quantiles", "r_hat", "effective_draws")
    }
    groups |= {kind: f"{kind}.posterior.mean" for kind in ("simulation_error", "grid_error")}
    columns = dict[str, Any]()
    for name, group in groups.items():
        values = np.array([result.get(f"{group}.{path}") for path in paths], float)
        if values.ndim == 2:
            columns |= {f"{share:.0%}": each for share, each in zip(QUANTILES, values.T, strict=True)}
        elif group in result:
            columns[name] = values
    return Table({"name": paths}, columns)


def _labelled(result: DottedTree) -> tuple[dict[str, Any], dict[str, tuple[tuple[str, ...], Any]]]:
    """The axes by name, and each other leaf with the names of its axes."""
    found = {path: np.asarray(np.nan if value is None else value) for path, value in numeric_leaves(result)}
    found = {path: values for path, values in found.items() if not path.startswith("agents.")}
    found.pop("format", None)
    swept_axes, swept = sweeps.labelled(result) if sweeps.swept(result) else ({}, {})
    found = {path: values for path, values in found.items() if not (swept and path.startswith("sweep."))}
    axes = {name: np.asarray(nodes) for name, nodes in result.get("grids", {}).items()}
    found = {path: values for path, values in found.items() if not path.startswith("grids.")}
    states = tuple(name for name in result.get("dims", ()) if name in axes)
    along = {}
    for group, (leaf, axis) in _SERIES.items():
        if f"{group}.{leaf}" in found:
            axes[axis], along[f"{group}."] = found.pop(f"{group}.{leaf}"), axis
    if "by_age.age" in found:
        # A path's steps of age are longer than those of the grid.
        axes["t"], axes["by_age"] = found.pop("by_age.t"), found.pop("by_age.age")
    along |= {"moments.autocorrelation.": "lag", "statistics.flows.": "regime"}
    for path, values in found.items():
        if path.startswith(("averages.", "average_deviations.")) and "span" not in axes:
            spans = result.get("spec", {}).get("task", {}).get("averages")
            axes["span"] = (
                np.array([f"{low:g} to {high:g}" for low, high in spans]) if spans else np.arange(len(values))
            )
        elif path.startswith("jacobians."):
            axes["period"] = axes["input_period"] = np.arange(len(values))
        elif path.startswith("panel.") and values.ndim == 2:
            axes["agent"] = np.arange(len(values))
        elif path.startswith("posterior.draws."):
            axes["chain"], axes["draw"] = map(np.arange, values.shape)
        elif path.startswith("posterior.quantiles."):
            axes["quantile"] = np.array(QUANTILES)
        elif path.startswith("trials."):
            axes["trial"] = np.arange(len(values))
        elif path.startswith("prior."):
            axes["prior_point"] = np.arange(len(values))
        elif path == "statistics.mobility":
            axes["from"] = axes["to"] = 1 + np.arange(len(values))
    if "moments.lags" in found:
        axes["lag"] = found.pop("moments.lags")

    def label(path: str, values: Any) -> tuple[tuple[str, ...], Any]:
        if path.startswith("without."):  # a planner's rule alone has the groups of the result itself
            return label(path.removeprefix("without."), values)
        home = next((path.removeprefix(other) for other in _COPY_PREFIXES if path.startswith(other)), path)
        home = home.removeprefix("time_error.")
        first = tuple(axis for group, axis in along.items() if home.startswith(group))
        first = ("t",) if path.startswith("time_error.") and not home.startswith("impact.") else first
        first = next(
            (dims for group, dims in _OTHER_TABLES.items() if f"{home}.".startswith(f"{group}.")), first
        )
        first = tuple(axis for axis in first if axis in axes)
        for dims in (first, first + states) if ".grids." not in path else [(*first, path.rpartition(".")[2])]:
            shape = tuple(len(axes[name]) for name in dims)
            if values.shape == shape or (dims and values.shape == (*shape, 1)):
                return tuple(_own_axis(path, name, found) for name in dims), values.reshape(shape)
        return tuple(f"{path}_{place}" for place in range(values.ndim)), values

    # A user's state may have the name of a field.
    names = {
        path: {"value": "value_function"}.get(path, f"{path}_") if path in axes else path for path in found
    }
    return axes | swept_axes, {names[path]: label(path, values) for path, values in found.items()} | swept


def _own_axis(path: str, name: str, found: dict[str, Any]) -> str:
    """A group whose nodes differ from the result's, as after a credit crunch, must not be labelled with those."""
    group = path.partition(".")[0]
    return f"{group}_{name}" if f"{group}.grids.{name}" in found else name


def require(package: str, method: str) -> Any:
    """Import an optional package, or say that `method` needs it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f"{method}() needs {package}. Run: pip install {package}") from error
