"""Functions of two states, in colour."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize, PowerNorm
from matplotlib.patches import Patch

from bewley_client.results.plots.space import Array, Span, StateAxis
from bewley_client.results.plots.style import extent, label

_MOST_NODES = 300


class HeatMap:
    """A window on two axes. Values are indexed (date, x, y), and a scale fits all of their dates."""

    def __init__(self, x: StateAxis, y: StateAxis, x_span: Span, y_span: Span, date: int = 0) -> None:
        self._x, self._y, self._spans, self._date = x, y, (x_span, y_span), date
        self._columns, self._rows = x.within(x_span, _MOST_NODES), y.within(y_span, _MOST_NODES)

    def draw(self, axes: Axes, title: str, values: Array) -> None:
        low, high = extent(self._crop(values), 0)
        if low < 0 < high:
            reach = float(np.nanquantile(np.abs(self._crop(values)), 0.98)) or high  # a corner may be extreme
            self._scaled(axes, title, values, cmap="RdBu", norm=Normalize(-reach, reach))
        else:
            self._scaled(axes, title, values, cmap="viridis", norm=Normalize(low, high))

    def density(self, axes: Axes, title: str, mass: Array) -> None:
        density = mass / np.outer(np.diff(self._x.edges), np.diff(self._y.edges))
        # Point masses on the edges would take the whole scale.
        inside = self._crop(density)[:, 1:, 1:]
        top = float(np.quantile(inside, 0.98) if inside.size else 0) or float(density.max())
        self._scaled(axes, title, density, cmap="Blues", norm=PowerNorm(0.5, 0, top))

    def regions(self, axes: Axes, title: str, codes: Array, colours: dict[str, str]) -> None:
        """`codes` are places in `colours`."""
        scale = Normalize(-0.5, len(colours) - 0.5)
        self._paint(axes, title, codes, cmap=ListedColormap(list(colours.values())), norm=scale)
        present = [item for code, item in enumerate(colours.items()) if (self._crop(codes) == code).any()]
        handles = [Patch(color=colour, label=name) for name, colour in present]
        axes.legend(handles=handles, loc="upper right")

    def _crop(self, values: Array) -> Array:
        return values[:, self._columns][:, :, self._rows]

    def _scaled(self, axes: Axes, title: str, values: Array, **colours: Any) -> None:
        axes.figure.colorbar(self._paint(axes, title, values, **colours), ax=axes, pad=0.02)

    def _paint(self, axes: Axes, title: str, values: Array, **colours: Any) -> Any:
        x, y = self._x.nodes[self._columns], self._y.nodes[self._rows]
        shown = self._crop(values)[self._date].T
        mesh = axes.pcolormesh(x, y, shown, shading="nearest", rasterized=True, **colours)
        axes.set(xlim=self._spans[0], ylim=self._spans[1])
        label(axes, title, self._x.label, self._y.label)
        return mesh
