"""First-order responses to a shock, as curves in time, and their errors from the grids."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.interpolate import CubicSpline

from solvers.economies import build
from solvers.economies.model import Model, State
from solvers.numerics.arrays import Array
from solvers.numerics.grids.mesh import Mesh
from solvers.progress import Monitor
from solvers.specs.dynamics import AggregateShocks
from solvers.specs.paths import lookup
from solvers.tasks.accuracy.ladder import Solution, model_at, with_diffusion
from solvers.tasks.paths.clearing import Clearing
from solvers.tasks.paths.rest import on_other_grid
from solvers.tasks.paths.schedule import Schedule

# Small enough for second-order terms to vanish, and large enough to stand clear of rounding.
_TINY = 1e-5
_FEWEST_POINTS = 12

Responses = Callable[[Array], Array]


def response(rest: State, task: AggregateShocks, dates: Array, monitor: Monitor) -> dict[str, Array]:
    """The first-order change in each series that is defined at rest, after Z jumps by its volatility."""
    shock = np.exp(-task.reversion * dates[:-1])
    levels = {task.parameter: lookup(rest.model.spec, task.parameter) * np.exp(_TINY * shock)}
    schedule = Schedule(dates, levels, rest.mass, rest, is_implicit=True)
    with monitor.within(1e-6 * _TINY):
        # Differencing against an unshocked path cancels what error the stationary equilibrium has.
        still, moved = (Clearing(each, monitor).solve() for each in (schedule.scaled(0.0), schedule))
    aggregates = rest.scalars()["aggregates"]
    extent = 1e-2 * max(map(abs, aggregates.values()))
    changes = {"shock": task.volatility * shock}
    for name, values in moved.series.items():
        change = values - still.series[name]
        if np.isfinite(change).all():
            # A series that the shock leaves alone moves by rounding, or by the market's tolerance.
            size = np.abs(values).max() + (extent if name in aggregates else 0)
            changes[name] = change * (task.volatility / _TINY) * (np.abs(change).max() > 1e-5 * _TINY * size)
    return changes


def curve(series: dict[str, Array], names: list[str], dates: Array, end: float) -> Responses:
    """By name and date. Beyond the `end` they have died out."""
    spline = CubicSpline(dates[:-1], [series.get(name, 0 * dates[:-1]) for name in names], axis=1)
    return lambda t: spline(np.minimum(t, end)) * (t <= end)


def combined(*terms: tuple[float, Responses]) -> Responses:
    return lambda t: np.sum([weight * each(t) for weight, each in terms], axis=0)


def on_other_grids(
    solution: Solution, task: AggregateShocks, dates: Array, monitor: Monitor
) -> Iterator[list[tuple[float, dict[str, Array]]]]:
    """For each source of error: the responses on other grids, each with the multiple of its gap that is the error."""
    spec, mesh = solution.spec, solution.equilibrium.state.model.mesh

    def solved(model: Model, ratio: float) -> list[tuple[float, dict[str, Array]]]:
        """`ratio` is the other grid's error over this one's."""
        with monitor.optional():
            return [
                (1 / (ratio - 1), response(on_other_grid(solution, model, monitor), task, dates, monitor))
            ]
        return []

    # Two grids, since either's gap can pass through zero by chance.
    cells = [fineness for fineness in (0.5, 0.37) if fineness * len(mesh.first_axis) > _FEWEST_POINTS]
    found = [
        each for fineness in cells for each in solved(model_at(spec, fineness, mesh.chain), 1 / fineness)
    ]
    yield found or solved(model_at(spec, 2.0, mesh.chain), 0.5)
    for path, diffusion in spec.diffusions().items():
        order, fineness = (2, 0.7) if diffusion.is_central else (1, 0.5)
        other = with_diffusion(spec, path, fineness if diffusion.states > 5 else 1 / fineness)
        ratio = diffusion.resolution(diffusion.states) / diffusion.resolution(other.diffusions()[path].states)
        yield solved(build(other, Mesh(mesh.axes, other.chain())), ratio**order)


def total_error(
    sources: list[list[Responses]], effect: Callable[[Responses], Array], shape: tuple[int, ...]
) -> Array:
    """Each source has estimates of what the responses lack. Their largest `effect` counts, and the sources add up."""
    unknown = [np.full(shape, math.nan)]
    largest = [np.max([np.abs(effect(lack)) for lack in source] or unknown, axis=0) for source in sources]
    total: Array = np.sum(largest, axis=0)
    return total
