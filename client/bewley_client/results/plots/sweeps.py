"""Panels of a sweep: its figures against the first parameter, and its responses or paths at each value."""

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from bewley_client.results.plots.series import SCALAR_GROUPS, dates_until_settled, most_informative, without
from bewley_client.results.plots.space import Array
from bewley_client.results.plots.style import COLOURS, Panel, label, words, zero_line
from bewley_client.results.sweeps import curves, main_figures, of_the_task, swept
from bewley_client.results.tree import DottedTree, companion

_MOST_PANELS, _MOST_LINES = 6, 6


def sweep_panels(result: DottedTree) -> Iterator[Panel]:
    group, dates, series = curves(result)
    shown = _moving(without(series, "shock"), _MOST_PANELS)
    yield from (partial(_curves, result=result, group=group, dates=dates, name=x, values=y) for x, y in shown)
    found = main_figures(result)
    at_rest = {path.partition(".")[2]: path for path in found if path.partition(".")[0] in SCALAR_GROUPS}
    at_rest = without(at_rest, *swept(result))
    own = of_the_task(found)
    chosen = [
        path for path, x in _moving({path: found[path] for path in own}, 3) if np.nanmax(x) > np.nanmin(x)
    ]
    if not (shown and chosen):
        chosen += [
            at_rest[name] for name, _ in _moving({x: found[y] for x, y in at_rest.items()}, _MOST_PANELS)
        ]
    for path in islice(chosen, _MOST_PANELS - 3 * bool(shown)):
        yield partial(_figure, result=result, path=path)


def _moving(series: dict[str, Array], most: int) -> list[tuple[str, Array]]:
    flat = {name: x.ravel() for name, x in series.items()}
    return [
        (name, series[name])
        for name, _ in most_informative(flat, next(iter(flat.values()), np.empty(0)), most)
    ]


def _lines(parameters: dict[str, Array]) -> list[tuple[tuple[int, ...], str, object]]:
    """Some of their combinations, evenly chosen: each with its indices, its label and its colour."""
    places = list(np.ndindex(*map(len, parameters.values())))
    if not parameters:
        return [((), "", COLOURS[0])]
    kept = np.unique(np.linspace(0, len(places) - 1, _MOST_LINES).round().astype(int))
    lines: list[tuple[tuple[int, ...], str, object]] = []
    for shade, index in zip(np.linspace(0, 0.85, len(kept)), kept, strict=True):
        pairs = zip(parameters.items(), places[index], strict=True)
        name = ", ".join(f"{path.rpartition('.')[2][:12]} = {x[k]:g}" for (path, x), k in pairs)
        lines.append((places[index], name, colormaps["viridis"](shade)))
    return lines


def _figure(axes: Axes, result: DottedTree, path: str) -> None:
    """With further parameters, a line for some of their values."""
    (parameter, along), *others = swept(result).items()
    order, values = np.argsort(along), result[f"sweep.{path}"]
    errors = companion(result, "grid_error", f"sweep.{path}")
    for place, text, colour in _lines(dict(others)):
        at = (slice(None), *place)
        axes.plot(along[order], values[at][order], color=colour, marker="o", markersize=3, label=text)
        if errors is not None and np.nansum(np.abs(errors[at])) > 0:
            bars, named = np.abs(errors[at]), "" if others else "grid error"
            axes.errorbar(along, values[at], bars, fmt="none", color=COLOURS[1], capsize=3, label=named)
    if np.nanmin(values) < 0 < np.nanmax(values):
        zero_line(axes)
    for failure in () if others else result.get("sweep.errors", ()):
        axes.axvline(failure["value"], color=COLOURS[1], linewidth=0.9, linestyle=":", label="no result")
    name = path.partition(".")[2] if path.startswith(SCALAR_GROUPS) else path
    title = "asset supply" if (parameter, name) == ("r", "assets") else words(name)
    label(axes, title, words(parameter), words(name))


def _curves(axes: Axes, result: DottedTree, group: str, dates: Array, name: str, values: Array) -> None:
    order, rows = np.argsort(dates), values.reshape(-1, len(dates))
    if result.get("spec.task.of.times") is None:
        order = order[: dates_until_settled(dates, [row for row in rows if np.isfinite(row).any()])]
    for place, text, colour in _lines(swept(result)):
        if np.isfinite(values[place]).any():
            axes.plot(
                dates[order], values[place][order], color=colour, marker="o" * (len(dates) < 20), label=text
            )
    zero_line(axes)
    label(axes, "", "time t", "response" if group == "responses" else "deviation from rest")
    axes.set_title(name[:40])
