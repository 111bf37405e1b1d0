"""Panels of overlapping cohorts after news: who gains, and who responds."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.series import decomposition
from bewley_client.results.plots.space import Array, find
from bewley_client.results.plots.style import COLOURS, Panel, label, words, zero_line
from bewley_client.results.tree import DottedTree, Tree

# The dates of the curves by age are nearest to these shares of the time in which the response mostly plays out.
_SHARES = (0.0, 0.1, 0.3, 1.0)
# It has played out once it stays within this share of its furthest from where it ends.
_SETTLED = 0.1


def cohort_panels(agent: DottedTree) -> Iterator[Panel]:
    """The gain by date of birth, within its error."""
    cohorts = find(agent, "welfare.by_cohort")
    is_share = agent["spec.model"] != "control"

    def panel(axes: Axes) -> None:
        factor, births = 100 if is_share else 1, cohorts["birth"]
        gain = factor * cohorts["gain"]
        axes.plot(births, gain, color=COLOURS[0], marker="o" if len(births) < 20 else "")
        if (error := find(agent, "grid_error.welfare.by_cohort.gain")) is not None:
            band = gain - factor * error, gain + factor * error
            axes.fill_between(births, *band, color=COLOURS[0], alpha=0.25, linewidth=0)
        zero_line(axes)
        unit = "% of consumption" if is_share else "change in value"
        label(axes, "welfare gain by cohort", "date of birth", unit)

    if cohorts is not None and np.isfinite(cohorts["gain"]).any():
        yield panel


def age_panels(by_age: Tree, group: str = "deviations") -> Iterator[Panel]:
    """One response by age at a few dates, from that `group`; and its split into inputs at the first date that moves."""
    tables = {name: x for name, x in by_age.get(group, {}).items() if np.nan_to_num(x).any()}
    if not tables:
        return
    name = next((each for each in ("consumption", "c") if each in tables), next(iter(tables)))
    table, ages, dates = tables[name], by_age["age"], by_age["t"]
    chosen = _telling_dates(dates, np.nan_to_num(table))

    def responses(axes: Axes) -> None:
        for colour, k in zip(COLOURS, chosen, strict=False):
            axes.plot(ages, table[k], color=colour, label=f"t = {dates[k]:.3g}")
        zero_line(axes)
        label(axes, f"{words(name)} by age", "age", "change in level")

    yield responses
    if parts := by_age.get("decomposition", {}).get(name):
        first = next((k for k in chosen if np.nan_to_num(table[k]).any()), chosen[0])
        effects = {part: x[first] for part, x in parts.items()}
        title = f"{words(name)} by age and cause, t = {dates[first]:.3g}"
        yield partial(_split, title=title, ages=ages, effects=effects)


def _telling_dates(dates: Array, table: Array) -> list[int]:
    gaps = np.abs(table - table[-1]).max(axis=1)
    last = dates[min(np.flatnonzero(gaps >= _SETTLED * gaps.max())[-1] + 1, len(dates) - 1)]
    return sorted({int(np.abs(dates - dates[0] - share * (last - dates[0])).argmin()) for share in _SHARES})


def _split(axes: Axes, title: str, ages: Array, effects: dict[str, Array]) -> None:
    decomposition(axes, title, ages, effects, np.arange(len(ages)))
    label(axes, title, "age", "change in level")
