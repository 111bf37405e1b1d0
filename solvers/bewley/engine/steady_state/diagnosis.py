"""What to say where an economy's rest was not found, is not alone, or lies outside its ranges."""

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.unit_roots import has_unit_root
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.roots.newton import Scaled
from bewley.result import warning
from bewley.system.system import COMING_TO_REST


def null_direction(steady: SteadyState) -> tuple[float, Array, Array]:
    """The least singular value of the scaled Jacobian, and its directions among the equations and the unknowns."""
    left, sizes, right = np.linalg.svd(Scaled.of(steady).matrix)
    return float(sizes[-1]), left[:, -1], right[-1]


def _named(names: list[str], amounts: Array) -> list[str]:
    sizes = np.abs(amounts[: len(names)])
    return [names[k] for k in np.argsort(-sizes)[:5] if sizes[k] > 0.02 * sizes.max()]


def continuum(steady: SteadyState) -> SolveError:
    _, implied, free = null_direction(steady)
    equations = _named(list(steady.problem.equations), implied)
    unknowns = _named(steady.problem.own, free)
    cause = (
        f"it follows from {', '.join(equations[1:])} and the agents' budgets, as a market does by Walras's law"
        if len(equations) > 1 and steady.states
        else f"it follows from {', '.join(equations[1:])}"
        if len(equations) > 1
        else "it holds by itself"
    )
    advice = (
        "If one of them is a stock that cannot jump, list it in 'predetermined', and it rests at its given value."
        if has_unit_root(steady)
        else "Move it to 'checks' and add the equation that is missing, or choose among them by a 'calibration'."
    )
    message = (
        f"at rest {cause}. So no equation pins down {', '.join(unknowns)}, and there is a line of equilibria. "
        + advice
    )
    return SolveError.at(
        tuple(equations[0].split(".", 1 + ("targets" in equations[0]))), message, "indeterminate"
    )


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
    worst = (
        _named(list(gaps), np.nan_to_num(np.array(list(gaps.values())) / terms, nan=1e300)) if gaps else []
    )
    listed = ", ".join(f"{name} (left - right = {gaps[name]:.3g})" for name in worst)
    where = ", ".join(f"{name} = {x:.6g}" for name, x in zip(problem.own[:12], point, strict=False))
    detail = f"no stationary equilibrium was found. Furthest from holding: {listed or problem.means[0]}, at {where}."
    if steady.obstacle:
        detail += f" A step further, {steady.obstacle}"
    elif (null := null_direction(steady))[0] < 1e-7 and gaps:
        idle = _named(problem.own, null[2])
        detail += f" There no equation responds to {', '.join(idle)}."
        if not problem.system.names.closure(problem.system.names.rates.values()).isdisjoint(idle):
            detail += f" A level that keeps growing has no rest. {COMING_TO_REST}"
    return SolveError("not_converged", f"{detail} There may be none, or it may be far from the guess.")


def require_in_ranges(steady: SteadyState) -> Warnings:
    """A calibration's ranges are bounds. A variable's is only where to look first."""
    warnings = []
    for name, (low, high) in steady.problem.system.ranges.items():
        if name in steady.problem.own and not low - 1e-9 * (high - low) <= (
            x := steady.values[name]
        ) <= high + 1e-9 * (high - low):
            if path := steady.problem.calibrated.get(name):
                message = f"the targets are out of reach in [{low:g}, {high:g}]. They are met at {x:.6g}."
                raise SolveError.at(steady.problem.system.spec.place_of_unknown(path), message, "no_solution")
            message = (
                f"No solution was found with {name} in [{low:g}, {high:g}]. This one has {name} = {x:.6g}."
            )
            warnings.append(warning("unusual_value", message))
    return warnings
