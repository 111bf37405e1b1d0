"""Panels of a transition: its paths, who gains, and how the distribution moves."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from bewley_client.results.plots.ages import age_panels, cohort_panels
from bewley_client.results.plots.curves import curves
from bewley_client.results.plots.distributions import densities
from bewley_client.results.plots.plans import planned_names, rule_alone
from bewley_client.results.plots.series import (
    MOST_PANELS,
    dates_until_settled,
    decomposition,
    effects_by_price,
    label_series,
    level_of,
    most_informative,
    without,
)
from bewley_client.results.plots.space import AgentSpace, Array, agents_of, find, marginal
from bewley_client.results.plots.states import heat_map_of
from bewley_client.results.plots.style import COLOURS, GREY, Panel, extent, label
from bewley_client.results.tree import DottedTree, numeric_leaves

# Cohorts get one more row of panels.
_FOR_AGES = 3
_MOST_INSTRUMENTS = 3


def transition_panels(result: DottedTree, spaces: list[AgentSpace]) -> Iterator[Panel]:
    """The paths, then the welfare and the distribution of the first of the agents that have those `spaces`."""
    paths, dates = result["paths"], result["paths.t"]
    shocks = list(numeric_leaves(paths.get("parameters", {})))
    shocks = [(name, values) for name, values in shocks if np.shape(values) == dates.shape]
    instruments, aims = planned_names(result)
    chosen = [each for each in shocks if each[0] in instruments][:_MOST_INSTRUMENTS]
    shocks = [each for each in shocks if each[0] not in instruments][: 1 if chosen else 2] + chosen
    closing = [panel for space in spaces[:1] for panel in (*_welfare(space), *_distributions(space))]
    parts = dict(list(effects_by_price(result).items())[: not chosen])
    others = without(paths, "t", *(name for name, _ in shocks))
    # An economy's own series come first, and then who is where and who moves among its agents.
    owners = {
        f"{agent}.{name}": (own, name)
        for agent, own in agents_of(result).items()
        for name in (_masses_and_rates(own) if agent else ())
    }
    others |= {path: own["paths"][name] for path, (own, name) in owners.items()}

    def at_rest(name: str, end: str) -> float | None:
        return level_of(*owners.get(name, (result, name)), f"{end}.")

    # From the level before, so that a series which only jumps at t = 0 counts as moving.
    from_rest = {
        name: np.r_[at_rest(name, "before") or values[0], values]
        for name, values in others.items()
        if np.shape(values) == dates.shape
    }
    has_ages = any("by_age" in space.result for space in spaces[:1])
    room = MOST_PANELS + _FOR_AGES * has_ages - len(closing) - len(shocks) - len(parts)
    varied = [(name, from_rest.pop(name)) for name in aims if name in from_rest][:room]
    varied += most_informative(from_rest, np.r_[0, dates], room - len(varied)) if from_rest else []
    series = shocks + [(name, values[1:]) for name, values in varied]
    until = len(dates)
    if not find(result, "spec.task.times"):
        until = dates_until_settled(dates, [values for _, values in series])
    is_at_rest = find(result, "spec.task.initial_distribution") is None

    def panel(axes: Axes, name: str, values: Array) -> None:
        axes.plot(dates[:until], values[:until], color=COLOURS[0], marker="o" if len(dates) < 20 else "")
        own_name = f"parameters.{name}" if name in instruments else name
        if (alone := find(result, f"without.paths.{own_name}")) is not None:
            rule_alone(axes, dates[:until], alone[:until])
        before, after = (at_rest(name, end) for end in ("before", "after"))
        if before is not None and after is not None:
            if is_at_rest and not np.isclose(before, after):
                axes.axhline(before, color=GREY, linewidth=0.9, linestyle=":", label="before")
            axes.axhline(after, color=GREY, linewidth=0.9, linestyle="--", label="long run")
        # A rate that is infinite at the start would take the whole scale.
        first = np.searchsorted(dates, dates[:until][-1] / 200) if np.isnan(values[0]) else 0
        axes.set_ylim(
            extent(np.concatenate([values[first:until], *(line.get_ydata() for line in axes.lines[1:])]))
        )
        label_series(axes, result, name, "level")
        own, field = owners.get(name, (result, name))
        if lump := find(own, f"impact.{field}"):
            axes.set_xlabel(f"time t. Not shown: a lump of {lump:.3g} at t = 0")

    for name, values in series:
        yield partial(panel, name=name, values=values)
    for title, effects in parts.items():
        shown = np.arange(len(dates))[:until]
        yield partial(decomposition, title=title, dates=dates, effects=effects, shown=shown)
    yield from closing


def _masses_and_rates(agent: DottedTree) -> list[str]:
    """The names of an agent's paths that count agents or their moves."""
    spec = agent["spec"]
    jumps = [jump.get("name") for jump in spec.get("jumps", ())]
    names = ["mass", *spec.get("options", ()), *spec.get("regimes", ())[1:], *spec.get("claims", ()), *jumps]
    return [name for name in names if name in find(agent, "paths", ())]


def _welfare(space: AgentSpace) -> Iterator[Panel]:
    yield from cohort_panels(space.result)
    yield from age_panels(find(space.result, "by_age", {}))
    gain = space.array("welfare.gain")
    if gain is None or not np.isfinite(gain).any():
        return
    if space.result["spec.model"] == "control":  # which has no consumption by which to measure it
        title, unit = "gain in value", "change in value"
    else:
        title, unit, gain = "welfare gain", "% of consumption", 100 * gain
    if len(space.states) > 1:
        level = space.middle_level() if space.regimes or len(space.states) == 3 else space.shown_levels()[0]
        title, shown = space.sliced(f"{title}, %" if "%" in unit else title, gain, level)
        yield partial(heat_map_of(space, space.mass).draw, title=title, values=shown)
    elif np.nanmax(np.abs(gain)) > 1e-9:
        span = space.window(0, space.mass)
        yield partial(curves, space=space, title=title, y=unit, values=gain, span=span)


def _distributions(space: AgentSpace) -> Iterator[Panel]:
    """Panels of the distribution at the snapshots' dates, or else at the two ends if they differ."""
    masses, after = space.array("snapshots.distribution.mass"), space.array("after.distribution.mass")
    if masses is not None and len(masses):
        chosen = np.unique(np.linspace(0, len(masses) - 1, len(COLOURS)).round().astype(int))
        masses = masses[chosen]
        names = [f"t = {date:.3g}" for date in space.result["snapshots.t"][chosen]]
    elif space.mass is not None and after is not None and not np.allclose(space.mass, after):
        masses, names = np.concatenate([space.mass, after]), ["before", "long run"]
    else:
        return

    def panel(axes: Axes, index: int) -> None:
        state = space.states[index]
        by_date = np.stack([marginal(mass, index) for mass in masses], axis=-1)
        densities(axes, state, by_date[None] / by_date[:, 0].sum(), names, space.window(index, masses))
        label(axes, f"distribution of {state.label}", state.label, "density")

    for index, state in enumerate(space.states):
        if state.name != "age":
            yield partial(panel, index=index)
