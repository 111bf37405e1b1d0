"""Excess supply over the whole range of one price: the scan for other equilibria, and the proof that there is none."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy

from bewley.blocks.report import BINDING
from bewley.engine.refinement.extent import first_spans, pilot
from bewley.engine.refinement.levels import ROUGH
from bewley.engine.steady_state.bracketing import Starts, Supply, price_of, size_of_terms, values_in
from bewley.engine.steady_state.price_range import inferred
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.system.market import REACH, Market

# The scan has so many nodes on the first axis. It looks at so many positions, up to this far from the middle of the
# range and from the root: that is, to 1/150 and to 150 times their distance from an end.
_NODES, _PRICES, _FURTHEST = 64, 17, 5.0
# Excess supply bends back if it falls by more than this, which is well above the error of a rough solve.
_BEND = 3 * ROUGH
# The proof of no solution looks at so many positions, over the whole `REACH`. Agents must solve on its inner half.
_PROOF_PRICES = 73
# A miss must be this many times what a finer grid changes in it, and more than rounding of the terms.
_SAFETY, _ROUNDING = 3.0, 1e-6
# An exogenous diffusion's grid is not refined there, so with one the miss must be this share of the terms.
_WITH_DIFFUSION = 0.1


def _along(supply: Supply, market: Market, positions: list[float]) -> Iterator[tuple[float, SteadyState]]:
    """The economy at each of the `positions` at which agents can be solved."""
    starts = Starts.fromkeys(supply.blocks)
    for position in positions:
        trial = None
        with supply.problem.monitor.optional():
            trial = supply.respond(market.price(position), starts)
        if trial:
            starts = values_in(trial)
            yield position, trial


class Scan:
    """Excess supply at prices all over the range of a bracketed `steady` state. Close pairs of roots can be missed.

    It takes the chains of the same equilibrium on `coarse` grids, and few nodes.
    """

    def __init__(self, steady: SteadyState, coarse: SteadyState) -> None:
        problem = steady.problem
        blocks = {
            name: block.refined(min(_NODES / len(steady.states[name].mesh.first_axis), 1))
            for name, block in coarse.blocks.items()
        }
        supply = Supply(problem, blocks, steady)
        market, root = supply.market, 0.0
        assert market is not None
        if market.scale is None:
            supply.scale = steady.direction * size_of_terms(steady)
            root = market.position(price_of(steady, problem.clearing.price))
        positions = np.linspace(min(root, 0) - _FURTHEST, max(root, 0) + _FURTHEST, _PRICES).tolist()
        with problem.monitor.roughly(ROUGH):
            self._curve = [(trial.point, trial.excess) for _, trial in _along(supply, market, positions)]

    def roots(self) -> list[Array]:
        """The unknowns at each change of sign, by linear interpolation."""
        pairs = pairwise(self._curve)
        return [p - x * (q - p) / (y - x) for (p, x), (q, y) in pairs if x * y < 0]

    def rises_throughout(self) -> bool:
        """Whether agents solved at every price, and excess supply rose through zero once and never bent back."""
        heights = np.arcsinh([excess for _, excess in self._curve])
        is_whole = len(heights) == _PRICES and len(self.roots()) == 1
        return is_whole and bool((np.maximum.accumulate(heights) - heights < _BEND).all())


def require_root(problem: SteadyStateProblem) -> None:
    """Raise `no_solution` if the market's equation keeps one sign over all the prices that agents admit.

    Each place where it comes locally nearest to holding is found, and solved again on a finer grid. Nothing is raised
    in doubt: where the range is not known, or where a grid's step or its top may be what keeps the sign.
    """
    proof = None
    with problem.monitor.optional():
        proof = _no_root(problem)
    if proof:
        raise proof


def _no_root(problem: SteadyStateProblem) -> SolveError | None:
    specs, name = problem.specs(None), problem.clearing.price
    coarse, fine = (
        {agent: pilot(spec, first_spans(spec), 0, is_fine=is_fine) for agent, spec in specs.items()}
        for is_fine in (False, True)
    )
    market = inferred(problem, coarse, -math.inf, math.inf)
    supply, positions = Supply(problem, coarse, None, market), np.linspace(-REACH, REACH, _PROOF_PRICES)
    trials = dict(_along(supply, market, positions.tolist()))
    if not trials.keys() >= {*positions[np.abs(positions) <= REACH / 2].tolist()}:
        return None
    solved, sign = list(trials), math.copysign(1.0, trials[0.0].excess)
    misses = np.array([sign * trial.excess for trial in trials.values()])
    share = _WITH_DIFFUSION if any(spec.diffusions() for spec in specs.values()) else _ROUNDING
    nearest, finer = list[tuple[float, float]](), Supply(problem, fine, None, market)
    for index in np.flatnonzero(misses == scipy.ndimage.minimum_filter1d(misses, 3)).tolist():
        trial, beside = trials[solved[index]], solved[max(index - 1, 0) : index + 2]
        if _is_held_down(trial):
            return None
        position, miss = _least_miss(supply, market, sign, (beside[0], beside[-1]), values_in(trial))
        closer = finer.respond(market.price(position), Starts.fromkeys(fine))
        doubt = share * size_of_terms(closer) + _SAFETY * abs(sign * closer.excess - miss)
        if not min(misses[index], sign * closer.excess) > doubt:
            return None
        nearest.append((sign * closer.excess, market.price(position)))
    miss, price = min(nearest)
    message = (
        f"no {name} solves it. The formulas have values, and agents a stationary distribution, only for {name} from "
        f"{market.low:.6g} to {market.high:.6g}. There its left side is always {'above' if sign > 0 else 'below'} "
        f"its right. It comes nearest at {name} = {price:.4g}, where left - right = {sign * miss:.3g}."
    )
    return SolveError.at(("equations", problem.clearing.equation), message, "no_solution")


def _least_miss(
    supply: Supply, market: Market, sign: float, bounds: tuple[float, float], starts: Starts
) -> tuple[float, float]:
    """The position within those `bounds` at which excess supply times its `sign` is least, and that value."""
    least = scipy.optimize.minimize_scalar(
        lambda position: sign * supply.respond(market.price(position), starts).excess,
        bounds=bounds,
        options={"xatol": ROUGH},
    )
    return float(least.x), float(least.fun)


def _is_held_down(steady: SteadyState) -> bool:
    """Whether the top of a grid holds mass."""
    states = steady.states.values()
    return any(each.mesh.top_mass(each.mass, axis) > BINDING for each in states for axis in each.mesh.axes)
