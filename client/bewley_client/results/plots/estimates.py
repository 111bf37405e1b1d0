"""Panels of an estimate: priors and posteriors, the data against the model, each shock's part, and forecasts."""

from collections.abc import Iterator
from functools import partial
from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.space import find
from bewley_client.results.plots.style import COLOURS, GREY, Panel, label, zero_line
from bewley_client.results.tree import DottedTree, numeric_leaves

_MOST_UNKNOWNS, _MOST_FITS, _MOST_SERIES = 24, 12, 6
_BINS = 30
# The bands of a fan: the chance that each holds, and its half-width in standard deviations.
_BANDS = (("90%", 1.645), ("68%", 0.994))
# A fan follows so many times its own length of the past, or at least so many rows.
_PAST, _LEAST_PAST = 3, 12


def estimate_panels(result: DottedTree) -> Iterator[Panel]:
    series = list(result["fit.data"])
    for path, _ in list(numeric_leaves(find(result, "posterior.draws", {})))[:_MOST_UNKNOWNS]:
        yield partial(_posterior, result=result, path=path)
    yield from (partial(_fit, result=result, name=name) for name in series[:_MOST_FITS])
    if len(find(result, "history", {})) > 1:
        yield from (partial(_history, result=result, name=name) for name in series[:_MOST_SERIES])
    if find(result, "forecast"):
        yield from (partial(_fan, result=result, name=name) for name in series[:_MOST_SERIES])


def _posterior(axes: Axes, result: DottedTree, path: str) -> None:
    draws, values = result[f"posterior.draws.{path}"].ravel(), result[f"prior.values.{path}"]
    heights, edges = np.histogram(draws, _BINS, density=True)
    axes.stairs(heights, edges, fill=True, color=COLOURS[0], alpha=0.5, label="posterior")
    axes.plot(values, result[f"prior.density.{path}"], color=GREY, label="prior")
    axes.axvline(result[f"estimated.{path}"], color=COLOURS[1], linewidth=1, label="mode")
    axes.set_ylim(0, 1.4 * heights.max())  # a prior's density may be infinite at its end
    axes.locator_params(axis="x", nbins=5)
    label(axes, "", "value", "density")
    axes.set_title(path.removeprefix("task.").removeprefix("shocks.").removeprefix("parameters.")[:40])


def _fit(axes: Axes, result: DottedTree, name: str) -> None:
    t = result["fit.t"]
    data, forecast, spread = (result["fit"][each][name] for each in ("data", "forecast", "deviation"))
    band = forecast - 1.96 * spread, forecast + 1.96 * spread
    axes.fill_between(t, *band, color=COLOURS[0], alpha=0.15, linewidth=0, label="95% band")
    axes.plot(t, forecast, color=COLOURS[0], linewidth=1, label="forecast, one period ahead")
    axes.plot(t, data, ".", color=COLOURS[1], markersize=3, label="data")
    axes.margins(y=0.25)
    label(axes, "", "time t", "deviation from rest")
    axes.set_title(name[:40])


def _as_observed(result: DottedTree, name: str) -> DottedTree:
    """The groups in which a series is what its data are: a mean over each period, or a point."""
    return DottedTree(result["period_means"]) if f"period_means.smoothed.{name}" in result else result


def _history(axes: Axes, result: DottedTree, name: str) -> None:
    """Parts above zero are stacked upward, and the others downward."""
    t, period, own = result["fit.t"], result["spec.task.data.period"], _as_observed(result, name)
    edges, top, bottom = np.append(t, t[-1] + period) - period / 2, 0 * t, 0 * t
    shades = cycle(product((0.9, 0.5, 0.25), COLOURS))
    for (shock, parts), (alpha, colour) in zip(own["history"].items(), shades, strict=False):
        base = np.where(parts[name] > 0, top, bottom)
        low, high = (np.append(x, x[-1]) for x in (base, base + parts[name]))
        axes.fill_between(
            edges, low, high, step="post", color=colour, alpha=alpha, linewidth=0, label=shock[:20]
        )
        top, bottom = top + parts[name].clip(min=0), bottom + parts[name].clip(max=0)
    axes.plot(t, own["smoothed"][name], color="black", linewidth=0.9)
    zero_line(axes)
    axes.margins(y=0.25)
    label(axes, f"history of {name[:30]}", "time t", "deviation from rest")
    axes.legend(ncols=3, loc="upper left", columnspacing=1, handlelength=1)


def _fan(axes: Axes, result: DottedTree, name: str) -> None:
    ahead, own = result["forecast.t"], _as_observed(result, name)
    past = slice(-max(_PAST * len(ahead), _LEAST_PAST), None)
    t, smoothed = result["fit.t"][past], own["smoothed"][name][past]
    dates, mean = np.append(t[-1], ahead), np.append(smoothed[-1], own["forecast.mean"][name])
    spread = np.append(0, own["forecast.deviation"][name])
    for index, (chance, width) in enumerate(_BANDS):
        band = mean - width * spread, mean + width * spread
        axes.fill_between(dates, *band, color=COLOURS[0], alpha=0.15 + 0.1 * index, linewidth=0, label=chance)
    axes.plot(t, smoothed, color="black", linewidth=0.9)
    axes.plot(t, result["fit.data"][name][past], ".", color=COLOURS[1], markersize=3, label="data")
    axes.plot(dates, mean, color=COLOURS[0])
    zero_line(axes)
    label(axes, f"forecast of {name[:30]}", "time t", "deviation from rest")
