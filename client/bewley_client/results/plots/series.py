"""Which series to show and how far, and what their panels share."""

from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.space import Array, find
from bewley_client.results.plots.style import COLOURS, label, words, zero_line
from bewley_client.results.tree import DottedTree, numeric_leaves

# The series that are shown first. The others follow in the result's order.
_FIRST = (
    "Y",
    "C",
    "I",
    "pi",
    "r",
    "p",
    "capital",
    "assets",
    "liquid",
    "illiquid",
    "consumption",
    "output",
    "w",
    "wealth_gini",
)
SCALAR_GROUPS = ("prices", "aggregates", "statistics")
MOST_PANELS = 9
# A series that clears a market moves by this share of its level, through the tolerance alone.
_NOISE = 1e-5


def _moving(series: dict[str, Array]) -> dict[str, Array]:
    """The series that move, the main ones first, without those that repeat another."""
    kept: dict[str, Array] = {}
    for name in dict.fromkeys([*_FIRST, *series]):
        values = series.get(name, np.empty(0))
        defined = values[np.isfinite(values)]
        moves = defined.size and np.ptp(defined) > _NOISE * max(np.abs(defined).max(), 0.01)
        near = 1e-3 * np.ptp(defined) if moves else 0
        if moves and not any(np.allclose(values, other, 0, near, True) for other in kept.values()):
            kept[name] = values
    return kept


def most_informative(series: dict[str, Any], along: Array, most: int) -> list[tuple[str, Array]]:
    """The series that move, with the fewest gaps after the start first. If none moves, a few flat ones."""
    defined = {
        name: values
        for name, values in series.items()
        if isinstance(values, np.ndarray) and values.shape == along.shape and np.isfinite(values).any()
    }
    moving = sorted(_moving(defined).items(), key=lambda item: np.isnan(item[1][2:]).sum())
    return moving[:most] or list(defined.items())[: min(most, 3)]


def without(series: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: values for name, values in series.items() if name not in names}


def label_series(axes: Axes, result: DottedTree, name: str, unit: str) -> None:
    """The names in an economy are the user's own, and are shown as they are."""
    label(axes, words(name), "time t", unit)
    if result["spec.model"] == "economy":
        axes.set_title(name[:40])


def effects_by_price(result: DottedTree) -> dict[str, dict[str, Array]]:
    """For each shock and agent, the parts of consumption, or else of the first aggregate."""
    found: dict[str, dict[str, Array]] = {}
    for path, values in numeric_leaves(find(result, "decomposition", {})):
        group, _, part = path.rpartition(".")
        found.setdefault(group, {})[part] = values
    chosen: dict[str, str] = {}
    for group in found:
        owner, _, name = group.rpartition(".")
        if owner not in chosen or name in ("consumption", "c"):
            chosen[owner] = group
    return {group: found[group] for group in chosen.values()}


def decomposition(axes: Axes, title: str, dates: Array, effects: dict[str, Array], shown: Array) -> None:
    largest = sorted(effects, key=lambda name: -np.abs(np.nan_to_num(effects[name])).max())
    for name, (style, colour) in zip(largest, product(("-", ":"), COLOURS), strict=False):
        axes.plot(dates[shown], effects[name][shown], style, color=colour, label=f"from {name}")
    total = np.sum(list(effects.values()), axis=0)
    axes.plot(dates[shown], total[shown], "--", color="black", linewidth=1, label="sum")
    zero_line(axes)
    label(axes, title, "time t", "change in level")
    axes.set_title(title[:40])


def level_of(result: DottedTree, name: str, prefix: str = "") -> float | None:
    found = (find(result, f"{prefix}{group}.{name}") for group in SCALAR_GROUPS)
    return next((level for level in found if isinstance(level, float)), None)


def dates_until_settled(dates: Array, series: list[Array]) -> int:
    """How many dates to show: a quarter longer than any series takes to come within 3% of its end."""
    last = 0
    for values in series:
        gaps = np.nan_to_num(np.abs(values - values[-1]))
        last = max(last, int(np.flatnonzero(gaps >= 0.03 * gaps.max())[-1]))
    return max(int(np.searchsorted(dates, 1.25 * dates[last])) + 1, 5)
