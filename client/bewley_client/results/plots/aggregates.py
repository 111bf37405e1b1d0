"""The panel of an equilibrium's single numbers."""

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.style import COLOURS, label
from bewley_client.results.tree import DottedTree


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
