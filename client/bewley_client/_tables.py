"""A result's arrays with named axes, for xarray and pandas."""

import importlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

Tree = Mapping[str, Any]

# The groups that hold series: the leaf that the others run along, and the name of that axis.
_SERIES = {
    "sweep": ("values", "sweep"),
    "paths": ("t", "t"),
    "responses": ("t", "t"),
    "simulation": ("t", "simulation_t"),
    "snapshots": ("t", "snapshot_t"),
    "statistics.by_age": ("age", "age"),
    "welfare.by_cohort": ("birth", "birth"),
    "statistics.lorenz": ("population", "population"),
    "statistics.quantiles": ("probabilities", "probability"),
}
# Groups that run along another's axis, or along one that the task gives.
_OTHER_TABLES = {"decomposition": ("t",), "averages": ("span",), "jacobians": ("period", "input_period")}
_TASK_SERIES = ("sweep", "paths", "responses", "jacobians")
_OTHER_HOMES = ("grid_error.", "extrapolated.", "before.", "after.")


def leaves(tree: Tree, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The numbers, defined or not, and the arrays, by dotted path."""
    for name, value in tree.items():
        if isinstance(value, dict) and prefix + name != "spec":
            yield from leaves(value, f"{prefix}{name}.")
        elif value is None or isinstance(value, int | float | np.ndarray):
            yield prefix + name, value


class _Agent(dict[str, Any]):
    """An agent's own result, whose groups are found by dotted path as a whole result's are."""

    def __contains__(self, path: object) -> bool:
        return any(f"{name}.".startswith(f"{path}.") for name, _ in leaves(self))


def dataset(result: Tree) -> Any:
    xarray = _require("xarray")
    axes, variables = _labelled(result)
    for agent, own in result.get("agents", {}).items():
        # Agents share the economy's dates, and nothing else.
        own_axes, own_variables = _labelled(own)
        names = {
            name: name if name in ("t", "span") else f"{agent}_{name}"
            for dims, _ in own_variables.values()
            for name in dims
        }
        axes |= {
            names[name]: nodes
            for name, nodes in own_axes.items()
            if name in names and names[name] not in axes
        }
        variables |= {
            f"agents.{agent}.{path}": (tuple(names[name] for name in dims), values)
            for path, (dims, values) in own_variables.items()
        }
    notes = {name: json.dumps(result[name]) for name in ("spec", "warnings") if name in result}
    return xarray.Dataset(variables, axes, notes)


def frame(result: Tree, group: str | None) -> Any:
    pandas = _require("pandas")
    first, agent, rest = [*(group or "").split(".", 2), "", ""][:3]
    if first == "agents" and agent in result.get("agents", ()):
        return frame(_Agent(result["agents"][agent]), rest or "states")
    if group is None and result.get("agents") and not any(name in result for name in _TASK_SERIES):
        return frame(result, f"agents.{next(iter(result['agents']))}")
    axes, variables = _labelled(result)
    states = tuple(result.get("dims", ()))
    tables = {"states": states} | {name: (axis,) for name, (_, axis) in _SERIES.items() if name in result}
    tables |= {name: dims for name, dims in _OTHER_TABLES.items() if name in result}
    if "snapshots" in tables:
        tables["snapshots"] += tuple(_own_axis("snapshots", name, variables) for name in states)
        axes |= {f"snapshots_{name}": np.arange(len(axes[name])) for name in states if name in axes}
    tables = {name: dims for name, dims in tables.items() if dims and set(dims) <= set(axes)}
    group = group or next((name for name in _TASK_SERIES if name in tables), "states")
    if group == "aggregates" or (group == "states" and not states and "aggregates" in result):
        figures = {
            name: result.get(name, {}).get("aggregates", {}) for name in ("grid_error", "extrapolated")
        }
        return pandas.DataFrame(
            {"value": result["aggregates"]} | {name: x for name, x in figures.items() if x}
        )
    if group not in tables:
        held = (
            ", ".join(tables)
            or "none: `fields` must include a series' own axis, such as sweep.values, or dims and grids"
        )
        others = "".join(f", agents.{name}" for name in result.get("agents", ()))
        raise KeyError(f"the result has no table '{group}'. It has {held}{others}.")
    dims, prefix = tables[group], "" if group == "states" else f"{group}."
    columns = {
        path.removeprefix(prefix): values.ravel()
        for path, (own, values) in variables.items()
        if own == dims and path.startswith(prefix)
    }
    index = pandas.MultiIndex.from_product([axes[name] for name in dims], names=dims)
    return pandas.DataFrame(columns, index if len(dims) > 1 else index.get_level_values(0))


def _labelled(result: Tree) -> tuple[dict[str, Any], dict[str, tuple[tuple[str, ...], Any]]]:
    """The axes by name, and each other leaf with the names of its axes."""
    found = {path: np.asarray(np.nan if value is None else value) for path, value in leaves(result)}
    found = {path: values for path, values in found.items() if not path.startswith("agents.")}
    found.pop("format", None)
    axes = {name: found.pop(f"grids.{name}") for name in result.get("grids", ())}
    states = tuple(name for name in result.get("dims", ()) if name in axes)
    along = {}
    for group, (leaf, axis) in _SERIES.items():
        if f"{group}.{leaf}" in found:
            axes[axis], along[f"{group}."] = found.pop(f"{group}.{leaf}"), axis
    along["moments.autocorrelation."] = "lag"
    for path, values in found.items():
        if path.startswith("averages.") and "span" not in axes:
            spans = result.get("spec", {}).get("task", {}).get("averages")
            axes["span"] = (
                np.array([f"{low:g} to {high:g}" for low, high in spans]) if spans else np.arange(len(values))
            )
        elif path.startswith("jacobians."):
            axes["period"] = axes["input_period"] = np.arange(len(values))
    if "moments.lags" in found:
        axes["lag"] = found.pop("moments.lags")

    def label(path: str, values: Any) -> tuple[tuple[str, ...], Any]:
        home = next((path.removeprefix(other) for other in _OTHER_HOMES if path.startswith(other)), path)
        home = home.removeprefix("time_error.")
        first = tuple(axis for group, axis in along.items() if home.startswith(group))
        first = _OTHER_TABLES.get(home.partition(".")[0], ("t",) if path.startswith("time_error.") else first)
        first = tuple(axis for axis in first if axis in axes)
        for dims in (first, first + states) if ".grids." not in path else [(*first, path.rpartition(".")[2])]:
            shape = tuple(len(axes[name]) for name in dims)
            if values.shape == shape or (dims and values.shape == (*shape, 1)):
                return tuple(_own_axis(path, name, found) for name in dims), values.reshape(shape)
        return tuple(f"{path}_{place}" for place in range(values.ndim)), values

    return axes, {path: label(path, values) for path, values in found.items()}


def _own_axis(path: str, name: str, found: Tree) -> str:
    """A group whose nodes differ from the result's, as after a credit crunch, must not be labelled with those."""
    group = path.partition(".")[0]
    return f"{group}_{name}" if f"{group}.grids.{name}" in found else name


def _require(package: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(f"to_{package}() needs {package}. Run: pip install {package}") from error
