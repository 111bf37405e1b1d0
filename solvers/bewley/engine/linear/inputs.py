"""The inputs of an agent or of a built-in economy, as small changes at one date."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bewley.engine.linear.linearization import NUDGE, Input, Moved
from bewley.engine.transition.dates import graded
from bewley.engine.transition.schedule import Schedule
from bewley.models.model import State
from bewley.numerics.arrays import Array
from bewley.specs.paths import lookup
from bewley.specs.utility import recursive_aversion

_STEPS_AHEAD = 300


def looks_ahead(spec: Any, path: str) -> bool:
    """Whether a date's problem depends on this parameter's future by more than the value."""
    is_taste = path.startswith(("rho", "beta", "death.", "utility.")) or (
        path.startswith("parameters.") and (isinstance(spec.rho, str) or bool(getattr(spec, "death", None)))
    )
    is_recursive = hasattr(spec, "utility") and bool(recursive_aversion(spec.utility))
    return path in ("housing.price", "borrowing_limit") or (is_recursive and is_taste)


def fields_input(
    rest: State, level: float, levels: Callable[[Array], Mapping[str, Array]], reversion: float = 0.0
) -> Input:
    """One that rests at `level`, and gives fields of the spec the `levels` for a path of it.

    Where agents read its future, it is taken to decay at the rate `reversion`.
    """
    spec, dates = rest.model.spec, np.arange(2.0)
    if any(looks_ahead(spec, path) for path in levels(np.array([level]))):
        pace = spec.discount_rate + reversion
        dates = graded(12 / pace, _STEPS_AHEAD, 0.05 / pace)

    def moved(size: float) -> Moved:
        path = level + size * np.exp(-reversion * dates[:-1])
        model = Schedule(dates, dict(levels(path)), rest.mass, rest, is_implicit=True).models()[0]
        return Moved(model, rest.unknowns, dates[1])

    return Input(moved, level)


def parameter_input(rest: State, path: str, reversion: float = 0.0) -> Input:
    return fields_input(rest, lookup(rest.model.spec, path), lambda levels: {path: levels}, reversion)


def unknown_input(rest: State, index: int) -> Input:
    """One of a built-in economy's unknowns. For the price, its coordinate."""
    model = rest.model

    def moved(size: float) -> Moved:
        x = list(rest.unknowns)
        x[index] = x[index] + size if index else model.priced_at(model.coordinate(x[0]) + size)
        return Moved(model, x)

    return Input(moved, 1.0)


def equations_by_node(state: State) -> Array:
    """What an agent at each node adds to each of a built-in economy's equations, to first order in the means."""
    means: dict[str, float] = {}

    def equations(mean: Callable[[str], float]) -> Array:
        return np.array(state.model.economy.equations(state.unknowns, mean))

    gaps = equations(lambda name: means.setdefault(name, state.mean(name)))
    total = np.zeros((len(gaps), *state.mass.shape))
    for name, mean in means.items():
        nudge = NUDGE * (abs(mean) or 1.0)
        if (slopes := (equations((means | {name: mean + nudge}).__getitem__) - gaps) / nudge).any():
            total += np.multiply.outer(slopes, state.model.agent.output(name, state) - mean)
    return total
