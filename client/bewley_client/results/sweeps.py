"""The layout of a sweep's result: its parameters' axes, and what each figure runs along besides."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from bewley_client.results.tree import DottedTree, numeric_leaves

# By the group that holds an array: its own axes, and the leaf that has their nodes. Any other runs along the dates.
_OWN_AXES = {
    "averages": ("span",),
    "average_deviations": ("span",),
    "autocorrelation": ("lag",),
    "by_cohort": ("birth",),
    "jacobians": ("period", "input_period"),
}
_NODES = {".t": "t", "moments.lags": "lag", "by_cohort.birth": "birth"}
_NOT_FIGURES = {"grid_error", "time_error", "extrapolated", "diagnostics", "before"}
_OF_THE_TASK = ("welfare.", "loss.", "estimated.", "calibrated.", "moments.std.", "after.")
_OF_PAIRS = {"correlation", "correlation_with_economy", "variance_share"}


def swept(result: DottedTree) -> dict[str, Any]:
    """The values of each parameter, by its path, in the order of the leading axes. Empty if there is no sweep."""
    if isinstance(values := result.get("sweep.values"), np.ndarray):
        return {result.get("sweep.parameter", "sweep"): values}
    return {path: result[f"sweep.values.{path}"] for path in result.get("sweep.parameters", ()) if values}


def figures(result: DottedTree) -> Iterator[tuple[str, Any]]:
    """Each array under `sweep` but the parameters' own values, by its path from there."""
    return (
        (path, x) for path, x in numeric_leaves(result.get("sweep", {})) if path.split(".")[0] != "values"
    )


def main_figures(result: DottedTree) -> dict[str, Any]:
    """Those that are one number at each point, without their errors and the tables of pairs."""
    shape = tuple(map(len, swept(result).values()))
    return {
        path: x
        for path, x in figures(result)
        if np.shape(x) == shape
        and not (_NOT_FIGURES | _OF_PAIRS) & {*path.split(".")[:-1]}
        and not _axis_in(path, x)
    }


def of_the_task(paths: Iterable[str]) -> list[str]:
    """Those figures that an inner task is solved for, such as gains and moments. Of agents', only gains."""
    own = [path for path in paths if ".welfare." in path or not path.startswith("agents.")]
    return [path for start in _OF_THE_TASK for path in own if f".{start}" in f".{path}"]


def curves(result: DottedTree) -> tuple[str, Any, dict[str, Any]]:
    """The group of the swept responses, or of the paths' deviations from rest; its dates; and its series by name."""
    group = "responses" if "sweep.responses.t" in result else "deviations"
    if np.ndim(dates := result.get(f"sweep.{group}.t")) != 1:
        return group, None, {}
    return group, dates, {name: x for name, x in numeric_leaves(result["sweep"][group]) if name != "t"}


def _axis_in(path: str, values: Any) -> str | None:
    """The axis whose nodes are that leaf, if it is one. A scalar of an economy may be named `t` too."""
    is_nodes = np.ndim(values) == 1 and not path.endswith("aggregates.t")
    return next((axis for end, axis in _NODES.items() if is_nodes and path.endswith(end)), None)


def labelled(result: DottedTree) -> tuple[dict[str, Any], dict[str, tuple[tuple[str, ...], Any]]]:
    """The axes by name, and each figure with the names of its axes. One parameter's axis is named `sweep`."""
    axes = swept(result)
    axes = dict(zip(["sweep"] if len(axes) == 1 else axes, axes.values(), strict=True))
    leading, variables = tuple(axes), {}
    axes |= {axis: x for path, x in figures(result) if (axis := _axis_in(path, x))}
    if spans := result.get("spec.task.of.averages"):
        axes["span"] = np.array([f"{low:g} to {high:g}" for low, high in spans])
    for path, values in ((path, x) for path, x in figures(result) if not _axis_in(path, x)):
        own = next((_OWN_AXES[key] for key in path.split(".")[:-1] if key in _OWN_AXES), ("t",))
        shape = values.shape[len(leading) :]
        if len(own) != len(shape) or any(
            len(axes.get(x, range(n))) != n for x, n in zip(own, shape, strict=True)
        ):
            own = tuple(f"sweep.{path}_{place}" for place in range(len(shape)))
        else:
            axes |= {name: np.arange(size) for name, size in zip(own, shape, strict=True) if name not in axes}
        variables[f"sweep.{path}"] = (*leading, *own), values
    return axes, variables
