"""What to say where an economy's steady state was not found, is not alone, or lies outside its ranges."""

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.unit_roots import has_unit_root
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.roots.newton import Scaled
from bewley.system.system import COMING_TO_REST
from bewley_client.results.tree import warning

# A message names at most so many equations or unknowns, each with at least this share of the largest one's part.
_MOST_NAMED, _LEAST_NAMED = 5, 0.02
# Below this singular value of the scaled Jacobian, no equation responds to some direction but by rounding.
_IDLE = 1e-7
# A value this share of a range's width outside it is on its end but for rounding.
ON_THE_END = 1e-9


def null_direction(steady: SteadyState) -> tuple[float, Array, Array]:
    """The least singular value of the scaled Jacobian, and its directions among the equations and the unknowns."""
    left, sizes, right = np.linalg.svd(Scaled.of(steady).matrix)
    return float(sizes[-1]), left[:, -1], right[-1]


def _named(names: list[str], amounts: Array) -> list[str]:
    sizes = np.abs(amounts[: len(names)])
    return [names[k] for k in np.argsort(-sizes)[:_MOST_NAMED] if sizes[k] > _LEAST_NAMED * sizes.max()]


def continuum(steady: SteadyState) -> SolveError:
    _, implied, free = null_direction(steady)
    equations = _named(list(steady.problem.equations), implied)
    unknowns = _named(steady.problem.own, free)
    cause = f"it follows from {', '.join(equations[1:])}" if equations[1:] else "it holds by itself"
    if equations[1:] and steady.states:
        cause += " and the agents' budgets, as a market does by Walras's law"
    advice = (
        "If one of them is a stock that cannot jump, list it in 'predetermined', and it rests at its given value."
        if has_unit_root(steady)
        else "Move it to 'checks' and add the equation that is missing, or choose among them by a 'calibration'."
    )
    message = (
        f"at rest {cause}. So no equation pins down {', '.join(unknowns)}, and there is a line of equilibria. "
        + advice
    )
    place = equations[0].split(".", 2 if "targets" in equations[0] else 1)
    return SolveError.at(tuple(place), message, "indeterminate")


def failure(steady: SteadyState) -> SolveError:
    """It names the equations furthest from holding, with the agents' true means in them."""
    problem, point = steady.problem, steady.point.copy()
    point[len(problem.own) :] -= steady.residual[len(problem.own) :]
    values = {name: x for name, (x, _) in problem.scope(point).items()}
    gaps = {name: float(each.fold(values)) for name, each in problem.equations.items()}
    terms = Scaled.of(steady).rows[: len(gaps)]
    for name, miss in steady.implied_misses().items():
        gaps[name] = float(problem.stated[name].fold(values))
        terms = np.append(terms, abs(gaps[name]) / miss if miss else 1.0)
    shares = np.nan_to_num(np.array(list(gaps.values())) / terms, nan=1e300)
    worst = _named(list(gaps), shares) if gaps else []
    listed = ", ".join(f"{name} (left - right = {gaps[name]:.3g})" for name in worst)
    where = ", ".join(f"{name} = {x:.6g}" for name, x in zip(problem.own[:12], point, strict=False))
    detail = f"no stationary equilibrium was found. Furthest from holding: {listed or problem.means[0]}, at {where}."
    if steady.obstacle:
        detail += f" A step further, {steady.obstacle}"
    elif (null := null_direction(steady))[0] < _IDLE and gaps:
        idle = _named(problem.own, null[2])
        detail += f" There no equation responds to {', '.join(idle)}."
        if not problem.system.names.closure(problem.system.names.rates.values()).isdisjoint(idle):
            detail += f" A level that keeps growing has no rest. {COMING_TO_REST}"
    return SolveError("not_converged", f"{detail} There may be none, or it may be far from the guess.")


def require_in_ranges(steady: SteadyState) -> Warnings:
    """A calibration's ranges are bounds. A variable's is only where to look first."""
    warnings = []
    for name, (low, high) in steady.problem.system.ranges.items():
        x, slack = steady.values[name], ON_THE_END * (high - low)
        if name in steady.problem.own and not low - slack <= x <= high + slack:
            if path := steady.problem.calibrated.get(name):
                message = f"the targets are out of reach in [{low:g}, {high:g}]. They are met at {x:.6g}."
                raise SolveError.at(steady.problem.system.spec.place_of_unknown(path), message, "no_solution")
            message = (
                f"No solution was found with {name} in [{low:g}, {high:g}]. This one has {name} = {x:.6g}."
            )
            warnings.append(warning("unusual_value", message))
    return warnings
