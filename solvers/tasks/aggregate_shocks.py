"""The aggregate_shocks task: the economy to first order around its stationary equilibrium.

To first order, the response to a recurring shock is the perfect-foresight path after a tiny one, scaled up
(Boppart, Krusell and Mitman). Three sets of dates then remove the error of the time step.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.interpolate import CubicSpline

from solvers.models import build
from solvers.models.model import Model, State
from solvers.numerics.arrays import Array
from solvers.numerics.mesh import Mesh
from solvers.progress import Monitor
from solvers.result import Tree, leaves, nest, warning
from solvers.specs import Spec
from solvers.specs.checks import retyped
from solvers.specs.dynamics import AggregateShocks
from solvers.specs.paths import lookup
from solvers.tasks.ladder import Solution, model_at, with_diffusion
from solvers.tasks.paths.clearing import Clearing
from solvers.tasks.paths.dates import graded, halved, settling_time
from solvers.tasks.paths.rest import at_rest, common_grid, on_other_grid, pinned, require_determinate
from solvers.tasks.paths.schedule import Schedule
from solvers.tasks.paths.sweeps import by_name
from solvers.tasks.stationary import describe, with_complete_grid

# Small enough for second-order terms to vanish, and large enough to stand clear of rounding.
_TINY = 1e-5
_STEPS = 320
_MOST_LAGS = 500_000
_FEWEST_POINTS = 12

Responses = Callable[[Array], Array]


def aggregate_shocks(spec: Spec, monitor: Monitor) -> Tree:
    task, economy = spec.task, retyped(spec, {})
    assert isinstance(task, AggregateShocks)
    with monitor.part(0.0, 0.1):
        (solution,) = at_rest([pinned(economy, common_grid([economy], monitor), [economy])], economy, monitor)
    require_determinate(solution)
    filled = with_complete_grid(solution.spec)
    rest = solution.equilibrium.state
    horizon = 1.5 * settling_time(rest, [task.reversion])
    fine = graded(horizon, _STEPS, 1 / max(20 * spec.discount_rate, 3 * task.reversion))
    ladder = [halved(halved(fine)), halved(fine), fine]
    curves = []
    for index, dates in enumerate(ladder):
        with monitor.part(0.1 + 0.7 * (2**index - 1) / 7, 0.1 + 0.7 * (2 ** (index + 1) - 1) / 7):
            series = _response(rest, task, dates, monitor)
        curves.append(series)
    names = [name for name in curves[-1] if all(name in series for series in curves)]
    rough, middle, finest = (_curve(series, names, dates, ladder[0][-2]) for series, dates in zip(curves, ladder, strict=True))
    values = np.array([curves[-1][name] for name in names])
    responses = _combined((2, finest), (-1, middle))  # with the first-order error cancelled
    times = np.array(task.times) if task.times else ladder[0][:-1]
    tree: Tree = describe(economy, solution, monitor) | {
        "spec": filled.model_copy(update={"task": task}),
        "responses": {"t": times, **dict(zip(names, responses(times), strict=True))},
        "moments": _moments(names, responses, fine, task.lags),
    }
    if spec.solver.estimate_error:
        # What is left is second order, so the coarser extrapolation is four times as far off.
        in_time = _combined((2 / 3, finest), (-1, middle), (1 / 3, rough))
        with monitor.part(0.8, 1.0):
            on_grids = [
                [_combined((factor, rough), (-factor, _curve(series, names, ladder[0], ladder[0][-2]))) for factor, series in others]
                for others in _on_other_grids(solution, task, ladder[0], monitor)
            ]
        errors = _total(on_grids, lambda lack: lack(times), (len(names), len(times)))
        tree["time_error"] = dict(zip(names, np.abs(in_time(times)), strict=True))
        tree["grid_error"]["responses"] = dict(zip(names, errors, strict=True))
        tree["grid_error"]["moments"] = _moment_errors(
            [[in_time], *on_grids], lambda lack: _moments(names, _combined((1, responses), (1, lack)), fine, task.lags), tree["moments"]
        )
    left = np.abs(values[:, -1]) / (np.abs(values).max(axis=1) + 1e-300)
    if left.max() > 0.01:
        message = f"At t = {horizon:.3g} the response of {names[left.argmax()]} is still {left.max():.0%} of its peak."
        tree["warnings"].append(warning("horizon_too_short", message))
    if task.simulate:
        levels = by_name(solution.equilibrium.groups) | {"shock": 0.0}
        tree["simulation"] = _simulation(
            task, names, np.array([levels[name] for name in names]), responses, horizon
        )
    return tree


def _curve(series: dict[str, Array], names: list[str], dates: Array, end: float) -> Responses:
    """By name and date. Beyond the `end` they have died out."""
    spline = CubicSpline(dates[:-1], [series.get(name, 0 * dates[:-1]) for name in names], axis=1)
    return lambda t: spline(np.minimum(t, end)) * (t <= end)


def _combined(*terms: tuple[float, Responses]) -> Responses:
    return lambda t: np.sum([weight * curve(t) for weight, curve in terms], axis=0)


def _on_other_grids(
    solution: Solution, task: AggregateShocks, dates: Array, monitor: Monitor
) -> Iterator[list[tuple[float, dict[str, Array]]]]:
    """For each source of error: the responses on other grids, each with the multiple of its gap that is the error."""
    spec, mesh = solution.spec, solution.equilibrium.state.model.mesh

    def solved(model: Model, ratio: float) -> list[tuple[float, dict[str, Array]]]:
        """`ratio` is the other grid's error over this one's."""
        with monitor.optional():
            return [(1 / (ratio - 1), _response(on_other_grid(solution, model, monitor), task, dates, monitor))]
        return []

    # Two grids, since either's gap can pass through zero by chance.
    cells = [fineness for fineness in (0.5, 0.37) if fineness * len(mesh.first_axis) > _FEWEST_POINTS]
    found = [each for fineness in cells for each in solved(model_at(spec, fineness, mesh.chain), 1 / fineness)]
    yield found or solved(model_at(spec, 2.0, mesh.chain), 0.5)
    for path, diffusion in spec.diffusions().items():
        order, fineness = (2, 0.7) if diffusion.is_central else (1, 0.5)
        other = with_diffusion(spec, path, fineness if diffusion.states > 5 else 1 / fineness)
        ratio = diffusion.resolution(diffusion.states) / diffusion.resolution(other.diffusions()[path].states)
        yield solved(build(other, Mesh(mesh.axes, other.chain())), ratio**order)


def _total(sources: list[list[Responses]], effect: Callable[[Responses], Array], shape: tuple[int, ...]) -> Array:
    """Each source has estimates of what the responses lack. Their largest `effect` counts, and the sources add up."""
    unknown = [np.full(shape, math.nan)]
    return np.sum([np.max([np.abs(effect(lack)) for lack in source] or unknown, axis=0) for source in sources], axis=0)


def _moment_errors(sources: list[list[Responses]], with_lack: Callable[[Responses], Tree], moments: Tree) -> Tree:
    own = {path: np.asarray(x) for path, x in leaves(moments) if path != "lags" and not isinstance(x, dict)}
    flat = np.concatenate([x.ravel() for x in own.values()])

    def effect(lack: Responses) -> Array:
        moved = dict(leaves(with_lack(lack)))
        return np.concatenate([np.ravel(moved.get(path, x)) for path, x in own.items()]) - flat

    parts = np.split(_total(sources, effect, flat.shape), np.cumsum([x.size for x in own.values()])[:-1])
    return nest((path, part if x.ndim else part.item()) for (path, x), part in zip(own.items(), parts, strict=True))


def _response(rest: State, task: AggregateShocks, dates: Array, monitor: Monitor) -> dict[str, Array]:
    """The first-order change in each series that is defined at rest, after Z jumps by its volatility."""
    shock = np.exp(-task.reversion * dates[:-1])
    levels = {task.parameter: lookup(rest.model.spec, task.parameter) * np.exp(_TINY * shock)}
    schedule = Schedule(dates, levels, rest.mass, rest, is_implicit=True)
    with monitor.within(1e-6 * _TINY):
        # Differencing against an unshocked path cancels what error the stationary equilibrium has.
        still, moved = (Clearing(each, monitor).solve() for each in (schedule.scaled(0.0), schedule))
    aggregates = rest.model.scalars(rest)["aggregates"]
    extent = 1e-2 * max(map(abs, aggregates.values()))
    changes = {"shock": task.volatility * shock}
    for name, values in moved.series.items():
        change = values - still.series[name]
        if np.isfinite(change).all():
            # A series that the shock leaves alone moves by rounding, or by the market's tolerance.
            size = np.abs(values).max() + (extent if name in aggregates else 0)
            changes[name] = change * (task.volatility / _TINY) * (np.abs(change).max() > 1e-5 * _TINY * size)
    return changes


def _moments(names: list[str], responses: Responses, dates: Array, lags: list[float]) -> Tree:
    """A series is the integral of its response against past dW, so covariances are integrals of products."""
    nodes, weights = np.polynomial.legendre.leggauss(3)
    halves = np.diff(dates)[:, None] / 2
    t, dt = (dates[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    values = responses(t)
    covariance = (values * dt) @ values.T
    std = np.sqrt(covariance.diagonal())
    lagged = np.transpose([(values * responses(t + lag)) @ dt for lag in lags])
    moving = np.flatnonzero(std > 0)
    return {
        "std": dict(zip(names, std.tolist(), strict=True)),
        "correlation": {
            names[i]: {names[j]: float(covariance[i, j] / (std[i] * std[j])) for j in moving} for i in moving
        },
        "lags": np.array(lags),
        "autocorrelation": {names[i]: lagged[i] / std[i] ** 2 for i in moving},
    }


def _simulation(
    task: AggregateShocks, names: list[str], levels: Array, responses: Responses, memory: float
) -> Tree:
    """Levels from t = 0, which is itself a draw from the ergodic distribution."""
    from scipy.signal import fftconvolve  # slow to import, and seldom needed

    assert task.simulate is not None
    step = task.simulation_step
    count, lags = int(task.simulate.horizon / step + 1e-9) + 1, min(math.ceil(memory / step), _MOST_LAGS)
    noise = np.random.default_rng(task.simulate.seed).normal(0, math.sqrt(step), count + lags - 1)
    kernels = responses((np.arange(lags) + 0.5) * step)
    series = (
        level + fftconvolve(noise, kernel, "valid") for level, kernel in zip(levels, kernels, strict=True)
    )
    return {"t": step * np.arange(count), **dict(zip(names, series, strict=True))}
