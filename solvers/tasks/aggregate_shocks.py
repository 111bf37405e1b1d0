"""The aggregate_shocks task: the economy to first order around its stationary equilibrium.

To first order, the response to a recurring shock is the perfect-foresight path after a tiny one, scaled up
(Boppart, Krusell and Mitman). Three sets of dates then remove the error of the time step.
"""

import math
from collections.abc import Callable

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.formulas.parser import parse_formula
from solvers.progress import Monitor
from solvers.result import Tree, leaves, nest, warning
from solvers.specs import Spec
from solvers.specs.checks import retyped
from solvers.specs.dynamics import AggregateShocks
from solvers.tasks.calibrate import met_on
from solvers.tasks.paths.dates import graded, halved, settling_time
from solvers.tasks.paths.rest import at_rest, common_grid, pinned, require_determinate
from solvers.tasks.paths.sweeps import by_name
from solvers.tasks.responses import Responses, combined, curve, on_other_grids, response, total_error
from solvers.tasks.stationary import describe, with_complete_grid

_STEPS = 320
_MOST_LAGS = 500_000


def aggregate_shocks(spec: Spec, monitor: Monitor) -> Tree:
    task, economy = spec.task, retyped(spec, {})
    assert isinstance(task, AggregateShocks)
    with monitor.part(0.0, 0.1):
        grid = common_grid([economy], monitor)
        economy = retyped(met_on(grid, spec, monitor), {})
        (solution,) = at_rest([pinned(economy, grid, [economy])], economy, monitor)
    require_determinate(solution)
    filled = with_complete_grid(solution.spec)
    rest = solution.equilibrium.state
    horizon = 1.5 * settling_time(rest, [task.reversion])
    fine = graded(horizon, _STEPS, 1 / max(20 * economy.discount_rate, 3 * task.reversion))
    ladder = [halved(halved(fine)), halved(fine), fine]
    curves = []
    # A tiny shock moves a threshold in anything but the states past no node.
    jumpy = [
        name
        for name, source in (spec.means or {}).items()
        if parse_formula(source).compared - _fixed(spec, task)
    ]
    for index, dates in enumerate(ladder):
        with monitor.part(0.1 + 0.7 * (2**index - 1) / 7, 0.1 + 0.7 * (2 ** (index + 1) - 1) / 7):
            series = response(rest, task, dates, monitor)
        curves.append(series)
    names = [name for name in curves[-1] if all(name in series for series in curves) and name not in jumpy]
    rough, middle, finest = (
        curve(series, names, dates, ladder[0][-2]) for series, dates in zip(curves, ladder, strict=True)
    )
    values = np.array([curves[-1][name] for name in names])
    responses = combined((2, finest), (-1, middle))  # with the first-order error cancelled
    times = np.array(task.times) if task.times else ladder[0][:-1]
    tree: Tree = describe(economy, solution, monitor) | {
        "spec": filled.model_copy(update={"task": task}),
        "responses": {"t": times, **dict(zip(names, responses(times), strict=True))},
        "moments": _moments(names, responses, fine, task.lags),
    }
    if spec.solver.estimate_error:
        # What is left is second order, so the coarser extrapolation is four times as far off.
        in_time = combined((2 / 3, finest), (-1, middle), (1 / 3, rough))
        with monitor.part(0.8, 1.0):
            on_grids = [
                [
                    combined((factor, rough), (-factor, curve(series, names, ladder[0], ladder[0][-2])))
                    for factor, series in others
                ]
                for others in on_other_grids(solution, task, ladder[0], monitor)
            ]
        errors = total_error(on_grids, lambda lack: lack(times), (len(names), len(times)))
        tree["time_error"] = dict(zip(names, np.abs(in_time(times)), strict=True))
        tree["grid_error"]["responses"] = dict(zip(names, errors, strict=True))
        tree["grid_error"]["moments"] = _moment_errors(
            [[in_time], *on_grids],
            lambda lack: _moments(names, combined((1, responses), (1, lack)), fine, task.lags),
            tree["moments"],
        )
    if jumpy:
        message = (
            f"No response for {', '.join(jumpy)}: a threshold in a policy, or one that the shock moves, has no "
            "derivative on a grid. Use a 'transition'."
        )
        tree["warnings"].append(warning("undefined_statistic", message))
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


def _fixed(spec: Spec, task: AggregateShocks) -> set[str]:
    """The names in a formula whose values at a node the shock leaves alone."""
    return {*spec.axes(), "z", *spec.parameters} - {task.parameter.removeprefix("parameters.")}


def _moment_errors(
    sources: list[list[Responses]], with_lack: Callable[[Responses], Tree], moments: Tree
) -> Tree:
    own = {path: np.asarray(x) for path, x in leaves(moments) if path != "lags" and not isinstance(x, dict)}
    flat = np.concatenate([x.ravel() for x in own.values()])

    def effect(lack: Responses) -> Array:
        moved = dict(leaves(with_lack(lack)))
        change: Array = np.concatenate([np.ravel(moved.get(path, x)) for path, x in own.items()]) - flat
        return change

    parts = np.split(total_error(sources, effect, flat.shape), np.cumsum([x.size for x in own.values()])[:-1])
    return nest(
        (path, part if x.ndim else part.item()) for (path, x), part in zip(own.items(), parts, strict=True)
    )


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
