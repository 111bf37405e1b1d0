"""Densities with their point masses, Lorenz curves and tails."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter, StrMethodFormatter

from bewley_client.results.plots.curves import mark
from bewley_client.results.plots.space import AgentSpace, Array, Span, StateAxis, find, marginal
from bewley_client.results.plots.style import COLOURS, GREY, label, padded
from bewley_client.results.tree import DottedTree

_MOST_NODES = 1500
_MOST_DENSITIES = 3


def distribution(axes: Axes, space: AgentSpace, index: int, mass: Array, span: Span, date: int = 0) -> None:
    """The density of one state, by level where there are few. The limits fit every date of `mass`."""
    state, whole = (
        space.states[index],
        mass[0].sum() or 1,
    )  # a density is per head, whatever entry makes the mass
    mass = mass.sum(axis=tuple(1 + other for other in range(len(space.states)) if other != index))
    names = [space.level_label(level) for level in range(len(space.levels))]
    if space.regimes:
        regimes = space.shown_regimes()
        mass = mass.reshape(*mass.shape[:2], -1, space.regime_count).sum(axis=2)[..., regimes]
        names = [space.regimes[regime][:20] for regime in regimes]
    elif len(names) > _MOST_DENSITIES:
        mass, names = mass.sum(axis=-1, keepdims=True), [""]
    mark(axes, space)
    densities(axes, state, mass / whole, names, span, date, are_parts=True)
    label(axes, f"distribution of {state.label}", state.label, "density")


def densities(
    axes: Axes,
    state: StateAxis,
    mass: Array,
    names: list[str],
    span: Span,
    date: int = 0,
    are_parts: bool = False,
) -> None:
    """`mass` is indexed (date, node, curve). A point mass is a stem, on a scale of its own.

    The curves `are_parts` of one distribution, or each is a whole one.
    """
    atoms = _point_masses(state, mass)
    spread = np.where(atoms, 0, mass)
    density = np.where(atoms, np.nan, mass / np.diff(state.edges)[:, None])
    shown = state.within(span, _MOST_NODES)
    if spread.sum(axis=(1, 2)).max() < 1e-6:  # what is left is rounding, which would be scaled up
        spread, density = 0 * spread, 0 * density
        axes.set_yticks([])
    for curve, name in enumerate(names):
        x, y = state.nodes[shown], density[date, shown, curve]
        axes.plot(x, y, color=COLOURS[curve], label=name)
        axes.fill_between(x, y, color=COLOURS[curve], alpha=0.2 / len(names) ** 1.3, linewidth=0)
    axes.set(xlim=padded(span), ylim=(0, _density_limit(state, spread, span)))
    if atoms.any():
        for node in np.flatnonzero(atoms[date].any(axis=-1)):  # unseen, for the legend to avoid
            axes.axvline(state.nodes[node], alpha=0)
        _stems(axes.twinx(), state, np.where(atoms, mass, 0), date, are_parts)


def _point_masses(state: StateAxis, mass: Array) -> Array:
    """The nodes that hold far more than those around them. Inside the grid, two may share a point."""
    around = np.pad(mass, ((0, 0), (2, 2), (0, 0)))
    atoms = (mass > 0.002) & (mass > 6 * np.maximum(around[:, :-4], around[:, 4:]))
    atoms &= len(state.nodes) > 4  # or the padding would be all that surrounds a node
    widths = np.diff(state.nodes[:3])
    atoms[:, 0] = (mass[:, 0] > 1e-4) & (mass[:, 0] / widths[0] > 1.5 * mass[:, 1] / widths.mean())
    return np.asarray(atoms)


def _density_limit(state: StateAxis, mass: Array, span: Span) -> float:
    """A density may be unbounded at a limit, so its peak counts only as far as it shows in a histogram."""
    bins = np.linspace(*span, 41)
    below = np.cumsum(np.pad(mass, ((0, 0), (1, 0), (0, 0))), axis=1)
    rows = below.transpose(0, 2, 1).reshape(-1, len(state.edges))
    binned = max(np.diff(np.interp(bins, state.edges, row)).max() for row in rows) / (bins[1] - bins[0])
    return float(1.1 * min(1.6 * binned, (mass / np.diff(state.edges)[:, None]).max())) or 1.0


def _stems(axes: Axes, state: StateAxis, mass: Array, date: int, are_parts: bool) -> None:
    points, top = mass[date], min(1.35 * mass.max(), 1.12)
    for node, curve in np.argwhere(points):
        x, y, colour = state.nodes[node], points[node, curve], COLOURS[curve]
        axes.plot([x, x], [0, y], color=colour, linewidth=4, solid_capstyle="butt")
        axes.plot(x, y, "o", color=colour, markersize=9, markeredgecolor="white", zorder=3)
        around = points[max(node - 1, 0) : node + 2]
        if (min(node, 1), curve) == np.unravel_index(around.argmax(), around.shape) and y > 0.02 * top:
            total = (around if are_parts else around[:, curve]).sum()
            text = f"{100 * total:.3g}%" + (" at the limit" if node == 0 else "")
            text += " in all" if f"{total:.3g}" != f"{y:.3g}" else ""
            box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}
            axes.annotate(
                text, (x, y), (7, 4), textcoords="offset points", color=colour, fontsize=8, bbox=box
            )
    axes.set(ylim=(0, top), ylabel="point mass (dots)")
    axes.yaxis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.3g}%"))
    axes.spines["right"].set_visible(True)


def lorenz(axes: Axes, result: DottedTree) -> None:
    gini = find(result, "statistics.wealth_gini", np.nan)
    curve = result["statistics.lorenz"]
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.8, linestyle="--", label="equality")
    axes.plot(curve["population"], curve["wealth"], color=COLOURS[0], label=f"Gini {gini:.3f}")
    label(axes, "Lorenz curve", "share of people, poorest first", "share of wealth")


def tail(axes: Axes, space: AgentSpace, mass: Array) -> None:
    """The share above each level, on log axes, where a Pareto tail is straight."""
    exponent = space.result["statistics.tail_exponent"]
    state = space.states[0]
    sizes, name = state.nodes, state.label
    if find(space.result, "statistics.size_gini") is not None:
        sizes, name = np.asarray(space.result["policies.labor"]), "employment"
    above = np.cumsum(marginal(mass[0], 0)[::-1])[::-1]
    kept = (sizes > 0) & (above > 1e-6) & (above < 0.95)
    if kept.any():
        x, y = sizes[kept], above[kept]
        axes.loglog(x, y, color=COLOURS[0])
        anchor = np.searchsorted(-y, -(y[-1] ** 0.75))
        line = np.geomspace(y[-1], 0.3, 2)
        guide = 1.5 * x[anchor] * (line / y[anchor]) ** (-1 / exponent)
        axes.loglog(guide, line, color=GREY, linewidth=0.9, linestyle="--", label=f"slope -{exponent:.3g}")
        for axis in (axes.xaxis, axes.yaxis):  # the default labels are mathtext
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(NullFormatter())
    label(axes, "Pareto tail", f"{name} (log scale)", "share above (log scale)")
