"""A line of steady states that belongs to a stock: a price level, or the debt of a small open economy.

At rest the equations F(x, dx/dt) = 0 have a singular Jacobian J. With E their slopes in dx/dt, that is a unit root if
J + sE is regular for other s, and a redundant equation if it is not. A unit root leaves a predetermined stock wherever
it is, so that stock is held at its given value, in place of one equation that follows from the others.
"""

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.numerics.arrays import Array
from bewley.numerics.roots.newton import Scaled
from bewley_client.results.tree import warning

# A singular value of the scaled Jacobian below this may be zero: agents' slopes are finite differences.
SINGULAR = 1e-4
# A smaller entry of a unit vector is rounding.
_NEGLIGIBLE = 1e-6


def has_unit_root(steady: SteadyState) -> bool:
    """Whether an equation that the others imply at rest says something of its own once the economy moves."""
    matrix, speeds, implied = _pencil(steady)
    if implied is None or not (change := implied @ speeds).any():
        return False
    # The sum that it conserves must not be one that the equations without d() already fix.
    static = matrix[~speeds.any(axis=1)].T
    new = change - static @ np.linalg.lstsq(static, change)[0]
    return bool(np.linalg.norm(new) > SINGULAR * np.linalg.norm(change))


def _pencil(steady: SteadyState) -> tuple[Array, Array, Array | None]:
    """The scaled J and E, and the weights with which the rows of J add up to zero, if there are any.

    Agents' rows are left out: what follows from their budgets is Walras's law, and no unit root.
    """
    scaled, count = Scaled.of(steady), len(steady.problem.equations)
    matrix, speeds = scaled.matrix[:count], steady.rate_slopes() * steady.sizes
    # A row that is zero at rest has the scale of its d().
    speeds /= np.where(matrix.any(axis=1), scaled.rows[:count], np.abs(speeds).max(axis=1) + 1e-300)[:, None]
    left, sizes, _ = np.linalg.svd(matrix)
    weights = left[:, -1] * (np.abs(left[:, -1]) > _NEGLIGIBLE) if count and sizes[-1] < SINGULAR else None
    return matrix, speeds, weights


def with_stock_held(steady: SteadyState) -> SteadyStateProblem | None:
    """The rest with one more stock held, or None if the line through `steady` does not belong to a stock."""
    problem, (matrix, speeds, implied) = steady.problem, _pencil(steady)
    if implied is None or not has_unit_root(steady):
        return None
    _, sizes, right = np.linalg.svd(Scaled.of(steady).matrix)
    free, growth = right[sizes < SINGULAR], {}
    for name in problem.given_stocks().keys() - problem.held.keys():
        slopes = steady.gradient(name) * steady.sizes
        if np.linalg.norm(free @ slopes) > _NEGLIGIBLE * np.linalg.norm(slopes):
            growth[name] = _own_growth(matrix @ slopes, speeds @ slopes)
    if not growth:
        return None
    # A stock that returns by itself, such as a habit, only follows the one that has the unit root.
    stocks = [name for name in problem.system.stated.predetermined if name in growth]
    stock = max(stocks, key=growth.__getitem__)
    weights = np.abs(implied)
    is_own = (speeds @ steady.gradient(stock) != 0) & (weights > 0.01 * weights.max())
    return problem.freeing(stock, list(problem.equations)[int(np.argmax(weights + is_own))])


def _own_growth(levels: Array, speeds: Array) -> float:
    """The sign of a stock's effect on its own change, from each equation's slopes in its level and in its d()."""
    return float(np.sign(-(levels @ speeds)))


def unit_root_warnings(steady: SteadyState) -> Warnings:
    if not (held := steady.problem.held):
        return []
    listed = ", ".join(f"{name} = {x:.6g}" for name, x in held.items())
    message = (
        f"No equation pins down {', '.join(held)} at rest, so there is a line of stationary equilibria, and a "
        f"passing shock has lasting effects. This is the one with {listed}. Choose another by the value in 'variables'."
    )
    return [warning("unit_root", message)]
