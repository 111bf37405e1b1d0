"""Panels of an agent with regimes or moves: where it acts, what it does while it waits, and who goes where."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from bewley_client.results.plots.curves import curves
from bewley_client.results.plots.distributions import distribution
from bewley_client.results.plots.flows import flow_chart
from bewley_client.results.plots.maps import HeatMap
from bewley_client.results.plots.space import AgentSpace, Array, Span, StateAxis, find, marginal
from bewley_client.results.plots.style import GREY, SHADE, Panel, label, padded, words
from bewley_client.results.summary import rounded

_MOST_PANELS, _MOST_BANDS, _MOST_MAPS, _MOST_THRESHOLDS = 12, 8, 3, 4
# Lighter than the curves' colours, which stand for regimes.
_ACTION_COLOURS = ("#e69f00", "#56b4e9", "#cc79a7", "#7ccba2", "#f0e442", "#a08cd1")
# A window takes in thresholds that lie within this share of its width beyond it.
_REACH = 0.5
_TAIL = 0.03


class Actions:
    """What an agent does at each node.

    Attributes:
        colours: of waiting, and of each thing that is done for sure somewhere, by its label.
        codes: places in `colours`, `shaped`. They are NaN outside a regime's bounds.
    """

    def __init__(self, space: AgentSpace, policies: dict[str, Array], value: Array) -> None:
        options = find(space.result, "spec.options", {})
        drift = policies[f"drift_{space.states[-1].name}"]
        regions = {"forced move": np.isnan(drift) & np.isfinite(value)}
        for name, option in options.items():
            regions["forced move"] &= (policies[name] == 0) | ("rate" in option)
        # One that is instant comes last, since it leaves no time for the others.
        for name in sorted(options, key=lambda name: "rate" not in options[name]):
            if "taste" not in options[name]:
                is_instant = "rate" not in options[name]
                taken = (policies[name] > 0.5) & (is_instant | ~np.isnan(drift))
                regions[words(name) + ("" if is_instant else ", at a chance")] = taken
        self.colours = {"wait": SHADE}
        self.codes = np.where(np.isfinite(value), 0.0, np.nan)
        for name, is_in in regions.items():
            if is_in.any():
                self.codes[is_in] = len(self.colours)
                self.colours[name] = _ACTION_COLOURS[(len(self.colours) - 1) % len(_ACTION_COLOURS)]

    def thresholds(self, level: int, date: int) -> Array:
        """With one state, the nodes after which the action changes."""
        return np.flatnonzero(np.abs(np.diff(self.codes[date, :, level])) > 0)


def move_panels(space: AgentSpace, snapshot: int | None) -> list[Panel]:
    """The most telling come first, since an economy shows only some of each agent's."""
    prefix, date = ("", 0) if snapshot is None else ("snapshots.", snapshot)
    policies, mass = space.policies(prefix), space.array(f"{prefix}distribution.mass")
    value = space.shaped(space.result[f"{prefix}value"])
    actions, shown = Actions(space, policies, value), {"value": value} | _worth_showing(space, policies)
    draw = _along_one_state if len(space.states) == 1 else _over_two_states
    panels = list(draw(space, actions, shown, mass, date))
    if find(space.result, "statistics.flows") and snapshot is None:
        panels.insert(1, partial(flow_chart, result=space.result))
    return panels[:_MOST_PANELS]


def regions_over_time(space: AgentSpace, prefix: str = "", date: int = 0) -> Iterator[Panel]:
    """With one state, and the date or the age as the first axis: a map for each regime in which agents act."""
    actions, (dates, state) = (
        Actions(space, space.policies(prefix), space.shaped(space.result[f"{prefix}value"])),
        space.states,
    )
    heat_map = HeatMap(dates, state, (dates.nodes[0], dates.nodes[-1]), _widened(space, 1, space.mass), date)
    middle = space.middle_level() // space.regime_count * space.regime_count
    for regime in space.shown_regimes()[:_MOST_MAPS]:
        title, codes = space.sliced("actions", actions.codes, middle + regime)
        if (codes > 0).any():
            yield partial(heat_map.regions, title=title, codes=codes, colours=actions.colours)


def _worth_showing(space: AgentSpace, policies: dict[str, Array]) -> dict[str, Array]:
    """By title. A chosen value is shown only where its option may be taken."""
    spec = space.result["spec"]
    shown = {f"claim {name}": policies[name] for name in spec.get("claims", ())}
    shown |= {f"control {name}": policies[name] for name in spec.get("controls", ())}
    for name, option in spec.get("options", {}).items():
        if "taste" in option:
            is_open = np.nan_to_num(policies[name]).any(axis=tuple(range(policies[name].ndim - 1)))
            shown[f"probability of {name}"] = np.where(is_open, policies[name], np.nan)
        for chosen in option.get("choose", ()):
            shown[f"chosen {chosen}"] = np.where(policies[name] > 0, policies[chosen], np.nan)
    if spec.get("controls"):
        shown |= {f"drift of {name}": policies[f"drift_{name}"] for name in spec["states"]}
    return {title: values for title, values in shown.items() if np.nan_to_num(values).any()}


def _along_one_state(
    space: AgentSpace, actions: Actions, shown: dict[str, Array], mass: Array | None, date: int
) -> Iterator[Panel]:
    state, levels = space.states[0], space.shown_levels()
    low, high = space.window(0, mass)
    points = np.concatenate([state.edges[1 + actions.thresholds(level, date)] for level in levels])
    near = points[np.abs(points - (low + high) / 2) < (0.5 + _REACH) * (high - low)]
    masses = [] if mass is None else [marginal(each, 0) for each in mass]
    wide = state.window(masses, near.tolist())
    # Far in a tail, the value would dwarf what happens between the thresholds.
    span = state.window(masses, near.tolist(), 1 - _TAIL, _TAIL)

    def marked(axes: Axes, panel: Panel) -> None:
        # Those of several exogenous states could not be told apart.
        for point in (
            near if len(space.levels) == space.regime_count and len(near) <= _MOST_THRESHOLDS else ()
        ):
            axes.axvline(point, color=GREY, linewidth=0.9, linestyle=":", label="threshold")
        panel(axes)

    def curve(title: str, values: Array) -> Panel:
        y = title.partition(" of ")[0].rpartition(" ")[2]
        own = partial(curves, space=space, title=title, y=y[:40], values=values, span=span, date=date)
        return partial(marked, panel=own)

    if len(actions.colours) > 1:
        yield from _regions_along_one_state(space, actions, span, date)
    if mass is not None:
        yield partial(
            marked, panel=partial(distribution, space=space, index=0, mass=mass, span=wide, date=date)
        )
    for title, values in shown.items():
        yield curve(title, values)


def _regions_along_one_state(space: AgentSpace, actions: Actions, span: Span, date: int) -> Iterator[Panel]:
    """A band for each exogenous state and regime. With many exogenous states, a map for each regime."""
    count, levels = space.regime_count, np.asarray(find(space.result, "grids.z", ()))
    if len(space.levels) > _MOST_BANDS and len(levels) > 4 and (np.diff(levels) > 0).all():
        rows = StateAxis("z", "exogenous state z", levels)
        heat_map = HeatMap(space.states[0], rows, span, (levels[0], levels[-1]), date)
        for regime in space.shown_regimes()[:_MOST_MAPS]:
            title = ", ".join(["where agents act", *space.regimes[regime : regime + 1]])
            codes = actions.codes[..., regime::count]
            yield partial(heat_map.regions, title=title, codes=codes, colours=actions.colours)
    else:
        every = list(range(len(space.levels))) if len(space.levels) <= _MOST_BANDS else space.shown_levels()
        every.sort(key=lambda level: level % count)
        yield partial(_bands, space=space, actions=actions, levels=every, span=span, date=date)


def _bands(axes: Axes, space: AgentSpace, actions: Actions, levels: list[int], span: Span, date: int) -> None:
    state, colours = space.states[0], list(actions.colours.values())
    for row, level in enumerate(levels):
        codes = np.nan_to_num(actions.codes[date, :, level], nan=-1).astype(int)
        starts = np.flatnonzero(np.diff(codes, prepend=-2, append=-2))
        for first, last in pairwise(starts):
            if codes[first] >= 0:
                low, high, colour = state.edges[first], state.edges[last], colours[codes[first]]
                # The edge lets a single node show.
                axes.barh(
                    row, high - low, 0.5, low, color=colour, edgecolor=colour, zorder=1 + (codes[first] > 0)
                )
        written = -np.inf
        for node in actions.thresholds(level, date):
            point = state.edges[node + 1]
            if span[0] <= point <= span[1] and point - written > (span[1] - span[0]) / 8:
                text, written = rounded(point, 3 * (state.nodes[node + 1] - state.nodes[node]), most=3), point
                axes.text(point, row - 0.27, text, ha="center", va="bottom", fontsize=8)
    axes.set_yticks(range(len(levels)), [space.level_label(level).replace(", ", "\n") for level in levels])
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    axes.set(xlim=padded(span), ylim=(len(levels) - 0.6, -0.7 - 0.25 * len(levels)))
    label(axes, "where agents act", state.label, "")
    handles = [Patch(color=colour, label=name) for name, colour in actions.colours.items()]
    axes.legend(handles=handles, loc="upper center", ncols=3, columnspacing=1, handlelength=1)


def _over_two_states(
    space: AgentSpace, actions: Actions, shown: dict[str, Array], mass: Array | None, date: int
) -> Iterator[Panel]:
    """Maps for the fullest regimes, at a middle exogenous state and at the median of any third state."""
    count, regimes = space.regime_count, space.shown_regimes()[:_MOST_MAPS]
    middle = space.middle_level() // count * count
    spans = [_widened(space, index, mass) for index in (0, 1)]
    heat_map = HeatMap(space.states[0], space.states[1], spans[0], spans[1], date)
    for regime in regimes if len(actions.colours) > 1 else ():
        title, codes = space.sliced("actions", actions.codes, middle + regime)
        yield partial(heat_map.regions, title=title, codes=codes, colours=actions.colours)
    for regime in regimes if mass is not None else ():
        own = np.asarray(mass)[..., regime::count]
        if own.any():
            title = ", ".join(["joint density", *space.regimes[regime : regime + 1]])
            yield partial(heat_map.density, title=title, mass=own.sum(axis=tuple(range(3, own.ndim))))
    for name, values in shown.items():
        for regime in regimes if not name.startswith("drift of") else ():
            title, own = space.sliced(name, values, middle + regime)
            if np.nan_to_num(own).any():
                yield partial(heat_map.draw, title=title, values=own)
    if mass is None:
        return
    for index in range(len(space.states)):
        span = space.window(index, mass)
        yield partial(distribution, space=space, index=index, mass=mass, span=span, date=date)


def _widened(space: AgentSpace, index: int, mass: Array | None) -> Span:
    """Nobody stays where agents act, so those regions lie just beyond the mass."""
    nodes, (low, high) = space.states[index].nodes, space.window(index, mass)
    margin = _REACH / 2 * (high - low)
    return float(max(low - margin, nodes[0])), float(min(high + margin, nodes[-1]))
