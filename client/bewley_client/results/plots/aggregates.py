"""Panels of an equilibrium's single numbers, alone or along a sweep."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.series import SCALAR_GROUPS, most_informative, without
from bewley_client.results.plots.space import Array
from bewley_client.results.plots.style import COLOURS, Panel, label, words, zero_line
from bewley_client.results.tree import DottedTree


def sweep_panels(result: DottedTree) -> Iterator[Panel]:
    sweep = result["sweep"]
    parameter, along = sweep["parameter"], np.asarray(sweep["values"], float)
    order = np.argsort(along)

    def by_name(tree: dict[str, Any]) -> dict[str, Any]:
        return {name: values for group in SCALAR_GROUPS for name, values in tree.get(group, {}).items()}

    errors = by_name(sweep.get("grid_error", {}))

    def panel(axes: Axes, name: str, values: Array) -> None:
        axes.plot(along[order], values[order], color=COLOURS[0], marker="o", markersize=3)
        if name in errors and np.isfinite(errors[name]).any():
            bars = np.abs(errors[name])
            axes.errorbar(along, values, bars, fmt="none", color=COLOURS[1], capsize=3, label="grid error")
        if np.nanmin(values) < 0 < np.nanmax(values):
            zero_line(axes)
        for failure in sweep.get("errors", ()):
            axes.axvline(failure["value"], color=COLOURS[1], linewidth=0.9, linestyle=":", label="no result")
        title = "asset supply" if (parameter, name) == ("r", "assets") else words(name)
        label(axes, title, words(parameter), words(name))

    for name, values in most_informative(without(by_name(sweep), parameter), along, 6):
        yield partial(panel, name=name, values=values)


def value_panel(axes: Axes, result: DottedTree) -> None:
    """A bar for each number, for an economy at rest that has nothing else to show."""
    values = {
        name: x for name, x in list(result["aggregates"].items())[:15] if x is not None and np.isfinite(x)
    }
    bars = axes.barh([name[:20] for name in values], list(values.values()), color=COLOURS[0])
    axes.bar_label(bars, fmt="%.4g", padding=2)
    axes.invert_yaxis()
    axes.margins(x=0.2)
    label(axes, "at rest", "level", "")
