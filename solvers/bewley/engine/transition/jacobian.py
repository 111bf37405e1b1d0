"""The sequence-space Jacobian of a built-in economy's excess supply, by which its path is cleared."""

from collections.abc import Sequence

import numpy as np

from bewley.engine.linear.fake_news import stepped
from bewley.engine.linear.inputs import equations_by_node, looks_ahead, parameter_input, unknown_input
from bewley.engine.linear.linearization import NUDGE, Linearization, Resolution
from bewley.engine.transition.schedule import Schedule
from bewley.engine.transition.sweeps import Path, mean_slope
from bewley.models.model import State
from bewley.numerics.arrays import Array
from bewley.runtime.progress import Monitor
from bewley.specs.paths import lookup


def excess_jacobians(
    schedule: Schedule, monitor: Monitor, parameters: Sequence[str] = (), resolution: Resolution | None = None
) -> Array:
    """Entry (j, n, k): the response at rest of date n's excess supply to input j at date k.

    The inputs are the price's coordinate, and then the `parameters`.
    """
    rest, steps = schedule.terminal, np.diff(schedule.dates)
    agent = Linearization(
        rest,
        [unknown_input(rest, 0), *(parameter_input(rest, path) for path in parameters)],
        equations_by_node(rest)[:1],
        lambda state: np.array([state.excess_supply()]),
        resolution or Resolution(2 / steps.min(), 2.0, 1e-6, slack=1e-8),
        monitor,
        is_on_grid=True,
    ).reduced()
    if schedule.has_spot_price and not rest.model.spec.is_smooth:
        agent.direct[:] = mean_slope(rest)
    found = stepped(agent, steps, monitor, is_implicit=schedule.is_implicit, reads_end=schedule.clears_ahead)
    return np.asarray(found[0].swapaxes(0, 1))


def linear_shocks(schedule: Schedule) -> dict[str, Array]:
    """Each shock's departure from rest, where their first-order effects are a cheap start for a path. Else none."""
    rest, levels = schedule.terminal, schedule.levels
    spec = rest.model.spec
    is_plain = spec.is_smooth and schedule.has_spot_price and len(rest.unknowns) == 1
    if (
        not is_plain
        or spec.moves_chain(levels)
        or any(x.ndim > 1 or looks_ahead(spec, path) for path, x in levels.items())
    ):
        return {}
    return {path: x - lookup(spec, path) for path, x in levels.items()}


def income_effects(path: Path) -> Array:
    """What to add to the Jacobian at rest for the income that each date's price brings along `path`.

    Over a short step this is nearly all that a price does to saving, and it changes many times over as agents
    leave or reach the borrowing limit.
    """
    rest, dates = path.schedule.terminal, path.schedule.dates

    def saved(state: State, mass: Array) -> float:
        nudged = unknown_input(state, 0).moved(NUDGE).unknowns
        policies = (state.model.problem(x).best_response(state.value) for x in (nudged, state.unknowns))
        moved, still = (policy.generator.inflow(mass) for policy in policies)
        return float(np.vdot(equations_by_node(state)[0], moved - still)) / NUDGE

    ends = [*(state.mass for state in path.states[1:]), path.final_mass]
    extra = np.array([saved(*pair) for pair in zip(path.states, ends, strict=True)]) - saved(rest, rest.mass)
    lags = dates[1:, None] - dates[1:]
    effects: Array = np.tril(np.exp(-rest.model.spec.discount_rate * np.abs(lags))) * np.nan_to_num(
        extra * np.diff(dates)
    )
    return effects
