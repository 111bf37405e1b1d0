"""The aggregate_shocks task: the economy to first order around its stationary equilibrium.

To first order, the response to a recurring shock is the perfect-foresight path after a tiny one, scaled up
(Boppart, Krusell and Mitman). Three sets of dates then remove the error of the time step.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from solvers.models.model import State
from solvers.numerics.arrays import Array
from solvers.progress import Monitor
from solvers.result import Tree, warning
from solvers.specs import Spec
from solvers.specs.checks import retyped
from solvers.specs.dynamics import AggregateShocks
from solvers.specs.paths import lookup
from solvers.tasks.paths.clearing import Clearing
from solvers.tasks.paths.dates import graded, halved, settling_time
from solvers.tasks.paths.rest import at_rest, common_grid, pinned
from solvers.tasks.paths.schedule import Schedule
from solvers.tasks.paths.sweeps import by_name
from solvers.tasks.stationary import describe, with_complete_grid

# Small enough for second-order terms to vanish, and large enough to stand clear of rounding.
_TINY = 1e-5
_STEPS = 320
_MOST_LAGS = 500_000

Responses = Callable[[Array], Array]


def aggregate_shocks(spec: Spec, monitor: Monitor) -> Tree:
    task, economy = spec.task, retyped(spec, {})
    assert isinstance(task, AggregateShocks)
    with monitor.part(0.0, 0.1):
        (solution,) = at_rest([pinned(economy, common_grid([economy], monitor), [economy])], economy, monitor)
    filled = with_complete_grid(solution.spec)
    rest = solution.equilibrium.state
    horizon = 1.5 * settling_time(rest, [task.reversion])
    fine = graded(horizon, _STEPS, 1 / max(20 * spec.discount_rate, 3 * task.reversion))
    ladder = [halved(halved(fine)), halved(fine), fine]
    curves = []
    for index, dates in enumerate(ladder):
        with monitor.part(0.1 + 0.9 * (2**index - 1) / 7, 0.1 + 0.9 * (2 ** (index + 1) - 1) / 7):
            names, values = _response(rest, task, dates, monitor)
        curves.append(CubicSpline(dates[:-1], values, axis=1))

    def responses(t: Array, of: int = 2) -> Array:
        """By name and date, with the first-order error cancelled. Beyond the horizon they have died out."""
        inside = np.minimum(t, ladder[0][-2])
        extrapolated: Array = (2 * curves[of](inside) - curves[of - 1](inside)) * (t == inside)
        return extrapolated

    times = np.array(task.times) if task.times else ladder[0][:-1]
    tree: Tree = describe(economy, solution, monitor) | {
        "spec": filled.model_copy(update={"task": task}),
        "responses": {"t": times, **dict(zip(names, responses(times), strict=True))},
        "moments": _moments(names, responses, fine, task.lags),
    }
    if spec.solver.estimate_error:
        # What is left is second order, so the coarser extrapolation is four times as far off.
        errors = np.abs(responses(times) - responses(times, of=1)) / 3
        tree["time_error"] = dict(zip(names, errors, strict=True))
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


def _response(rest: State, task: AggregateShocks, dates: Array, monitor: Monitor) -> tuple[list[str], Array]:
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
    return list(changes), np.array(list(changes.values()))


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
