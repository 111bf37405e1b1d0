"""Panels of a search: its trials against each unknown, and the fitted figures against their targets."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.style import COLOURS, GREY, SHADE, Panel, extent, label, zero_line
from bewley_client.results.summary import rounded
from bewley_client.results.tree import DottedTree, companion, numeric_leaves

_MOST_UNKNOWNS, _MOST_FITS, _MOST_SCALARS = 4, 6, 15
# Bands and bars are so many standard errors wide on each side.
_ERRORS = 2


def search_panels(result: DottedTree) -> Iterator[Panel]:
    group = "optimal" if "optimal" in result else "estimated"
    for path, _ in list(numeric_leaves(result["trials.values"]))[:_MOST_UNKNOWNS]:
        yield partial(_trials, result=result, group=group, path=path)
    targets = dict(numeric_leaves(result.get("fit.target", {})))
    if scalars := [path for path, x in targets.items() if not np.ndim(x)]:
        yield partial(_scalars, result=result, paths=scalars[:_MOST_SCALARS])
    for path in [path for path in targets if path not in scalars][:_MOST_FITS]:
        yield partial(_fitted, result=result, path=path)


def _trials(axes: Axes, result: DottedTree, group: str, path: str) -> None:
    """With one unknown they lie on a curve. With more, their best edge is the profile of the objective."""
    name = "objective" if group == "optimal" else "distance"
    x, y, best = result[f"trials.values.{path}"], result[f"trials.{name}"], result[f"{group}.{path}"]
    is_broken = result.get("trials.least_slack", 0 * y) < 0
    order, is_line = np.argsort(x), len(list(numeric_leaves(result["trials.values"]))) == 1
    axes.plot(x[order], y[order], "o-" if is_line else "o", color=COLOURS[0], markersize=2.5, linewidth=1)
    if is_broken.any():
        axes.plot(x[is_broken], y[is_broken], "x", color=GREY, markersize=5, label="breaks a condition")
    if np.isnan(y).any():
        failed = x[np.isnan(y)]
        along = axes.get_xaxis_transform()
        axes.plot(failed, 0 * failed + 0.03, "|", color=COLOURS[1], transform=along, label="no answer")
    if (error := companion(result, "grid_error", f"{group}.{path}") or 0) > 0:
        axes.axvspan(max(best - error, x.min()), min(best + error, x.max()), color=SHADE, zorder=0)
    axes.plot([best], [result[name]], "*", color=COLOURS[1], markersize=11)
    # A few trials far worse than the rest would flatten the peak.
    gaps = np.abs(y - result[name])
    typical = np.nanmedian(gaps[gaps > 1e-3 * np.nanmax(gaps)]) if np.nanmax(gaps) > 0 else 0.0
    axes.set_ylim(extent(np.append(y[gaps <= 30 * typical], result[name])))
    formula = result.get("trials.maximize") or result.get("trials.minimize") or ""
    short = path.removeprefix("task.of.").removeprefix("parameters.")[-40:]
    label(
        axes,
        f"best {short.rpartition('.')[2][:24]}: {rounded(best, error, 4)}",
        short,
        formula if 0 < len(formula) <= 40 else name,
    )


def _fitted(axes: Axes, result: DottedTree, path: str) -> None:
    target, model, error = (np.ravel(result[f"fit.{each}.{path}"]) for each in ("target", "model", "error"))
    is_dated = {"responses", "paths", "deviations"} & {*path.split(".")} and "averages" not in path
    dates = result.get("responses.t", result.get("paths.t", ())) if is_dated else ()
    x = dates if len(dates) == len(target) else np.arange(len(target))
    bars = _ERRORS * error if (error != 1).any() else None
    axes.errorbar(x, target, bars, fmt="o", color=COLOURS[1], markersize=3, capsize=2, label="target")
    axes.plot(x, model, color=COLOURS[0], label="model")
    if target.min() < 0 < target.max():
        zero_line(axes)
    label(axes, path[-40:], "time t" if x is dates else "entry", "")


def _scalars(axes: Axes, result: DottedTree, paths: list[str]) -> None:
    target, model, error = (
        np.array([result[f"fit.{each}.{path}"] for path in paths]) for each in ("target", "model", "error")
    )
    axes.barh(range(len(paths)), (model - target) / error, color=COLOURS[0])
    axes.set_yticks(range(len(paths)), [path[-24:] for path in paths])
    axes.axvline(0, color=GREY, linewidth=0.6)
    axes.invert_yaxis()
    label(axes, "model less target", "in standard errors", "")
