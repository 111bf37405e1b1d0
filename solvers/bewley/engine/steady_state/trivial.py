"""Roots that solve an equation only by zeroing a factor of it, as C = 0 does an Euler equation."""

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.steady_state.residuals import SteadyState
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, dual
from bewley.numerics.formulas.parser import Formula
from bewley.system.equations import defined
from bewley_client.results.tree import warning

# Below this share of its guess, a variable has come out as zero.
ZERO = 1e-4
# The other factor is read at so many points, where each unknown is up to e^3 = 20 times larger or smaller.
_SAMPLES, _SPREAD = 64, 3.0
# The variable itself is read at these multiples of its guess.
_LEVELS = np.array([0.0, 1e-3, 1.0, 30.0, 1e3])


def zero_factor(root: SteadyState) -> Formula | None:
    """The factor that is zero, if another factor of the same equation could have been zero in its place."""
    guess = root.problem.system.guess
    for name, x in zip(root.problem.own, root.point.tolist(), strict=False):
        if abs(x) < ZERO * abs(guess[name]) and _is_factor(root, name):
            return Formula.of(name)
    return zero_rate(root)


def _is_factor(root: SteadyState, name: str) -> bool:
    """Whether an equation holds at `name` = 0 whatever else is, and `name` is not just what that equation is for.

    A tax that is 0 because a parameter is 0 is no factor. Nor is one on a base that is always positive, nor the
    growth rate g in d(K) = g*K, nor a stock that decays to 0 by itself.
    """
    problem, names, random = root.problem, root.problem.system.names, np.random.default_rng(0)
    scope = {
        each: (x if each in names.rates else x + 1e-2 * random.uniform(0.5, 1) * (abs(x) or 1.0), FIXED)
        for each, (x, _) in problem.still.items()
    }
    centres = np.where(np.abs(root.point) < ZERO * problem.typical, problem.typical, root.point)
    points = centres * np.exp(random.uniform(-_SPREAD, _SPREAD, (_SAMPLES, len(centres))))
    scope |= {each: (x, FIXED) for each, x in zip(problem.unknowns, points.T, strict=True)}
    levels = problem.system.guess[name] * _LEVELS[:, None]
    values = {each: x for each, (x, _) in defined(problem.order, scope | {name: (levels, FIXED)}).items()}
    for row, formula in enumerate(problem.equations.values()):
        found = np.broadcast_to(formula.fold(values), (len(levels), _SAMPLES))
        found = found[:, np.isfinite(found[:2]).all(axis=0)]
        factor = found[1:] / levels[1:]
        if not found.size or (np.abs(found[0]) > 1e-9 * np.abs(found[1])).any():
            continue
        moving = [names.rates[term] for term in names.closure(formula.names) & names.rates.keys()]
        if not moving:
            is_factor = np.nanmin(factor) < 0 < np.nanmax(factor)
        elif name not in names.closure(moving):
            is_factor = False
        else:
            grows = factor[0, 0] * root.rate_slopes()[row, problem.columns[name]] < 0
            is_factor = _varies(factor[0]) or (grows and _varies(factor[:, 0]))
        if is_factor:
            return True
    return False


def _varies(x: Array) -> bool:
    return bool(np.nanmax(x) - np.nanmin(x) > 1e-9 * np.abs(x[0]))


def zero_rate(root: SteadyState) -> Formula | None:
    """An interest rate that came out as zero. The goods market then clears whatever agents hold."""
    for agent, state in root.states.items():
        spec, read = state.block.spec, root.problem.outputs[agent]
        formula = root.problem.system.members[agent].fields.get(spec.interest_field)
        is_held = any(f"{agent}.{name}" in read for name in spec.savings)
        if formula and read and not is_held:
            rate, slopes = dual(formula, root.scope)
            if slopes and abs(rate) < ZERO * spec.discount_rate:
                return formula
    return None


def trivial_warnings(root: SteadyState) -> Warnings:
    message = (
        "The only solution found has an interest rate of 0, at which the goods market clears whatever agents hold. "
        "Impose the asset market instead, or add it to 'checks'."
    )
    return [warning("unusual_value", message)] if zero_rate(root) else []
