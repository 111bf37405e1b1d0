"""Excess supply over the whole range of one price: the scan for other equilibria, and the proof that there is none."""

import math
from collections.abc import Iterator, Mapping
from copy import copy
from itertools import pairwise

import numpy as np
import scipy

from bewley.blocks.block import Block
from bewley.blocks.report import BINDING
from bewley.engine.refinement.extent import first_spans, pilot
from bewley.engine.refinement.levels import ROUGH
from bewley.engine.steady_state.bracketing import (
    Starts,
    Supply,
    bracketed,
    price_of,
    size_of_terms,
    values_in,
)
from bewley.engine.steady_state.price_range import inferred
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.system.market import REACH, Market

# The scan has so many nodes on the first axis. It looks at so many positions, up to this far from the middle of the
# range and from the root: that is, to 1/150 and to 150 times their distance from an end.
_NODES, _PRICES, _FURTHEST = 64, 17, 5.0
# Excess supply bends back if it falls by this share of itself, which a rough solve does not explain, plus this much.
_BEND, _LEAST_BEND = 3 * ROUGH, 1e-4
# The proof of no solution looks at positions 1/2 apart, over the whole `REACH`. Agents must solve on its inner half.
_PROOF_POSITIONS = np.arange(-REACH, REACH + 0.25, 0.5).tolist()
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


def _beside_roots(trials: dict[float, SteadyState]) -> dict[float, SteadyState]:
    """At each change of sign, by position: the trial that is nearer to clearing, ready to start a search."""
    found = {}
    for low, high in pairwise(trials):
        if trials[low].excess * trials[high].excess < 0:
            nearer = min(low, high, key=lambda position: abs(trials[position].excess))
            found[nearer] = copy(trials[nearer])
            found[nearer].direction *= math.copysign(1.0, trials[high].excess)
    return found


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
            root = market.position(price_of(steady))
        positions = np.linspace(min(root, 0) - _FURTHEST, max(root, 0) + _FURTHEST, _PRICES).tolist()
        with problem.monitor.roughly(ROUGH):
            self._trials = dict(_along(supply, market, positions))

    def prices(self) -> list[float]:
        """Those at each change of sign, by linear interpolation."""
        curve = [(price_of(trial), trial.excess) for trial in self._trials.values()]
        return [p - x * (q - p) / (y - x) for (p, x), (q, y) in pairwise(curve) if x * y < 0]

    def roots(self, blocks: Mapping[str, Block]) -> list[Array]:
        """The unknowns at the root that each change of sign leads to on those `blocks`."""
        points = []
        for start in _beside_roots(self._trials).values():
            with start.problem.monitor.optional():
                points.append(bracketed(start.problem, blocks, start).point)
        return points

    def rises_throughout(self) -> bool:
        """Whether agents solved at every price, and excess supply rose through zero once and never bent back."""
        heights = np.arcsinh([trial.excess for trial in self._trials.values()])
        is_whole = len(heights) == _PRICES and len(self.prices()) == 1
        falls = np.maximum.accumulate(heights) - heights
        return is_whole and bool((falls < _BEND * np.abs(heights) + _LEAST_BEND).all())


class WholeRange:
    """The market's equation on pilot grids, over all the prices that agents admit. It is for when searches have failed.

    Raises SolveError if that range is not known.
    """

    def __init__(self, problem: SteadyStateProblem) -> None:
        self._problem, self._specs = problem, problem.specs(None)
        blocks = self._pilots(is_fine=False)
        self._market = inferred(problem, blocks, -math.inf, math.inf)
        self._supply = Supply(problem, blocks, None, self._market)
        self._trials = dict(_along(self._supply, self._market, _PROOF_POSITIONS))

    def _pilots(self, *, is_fine: bool) -> dict[str, Block]:
        return {
            name: pilot(spec, first_spans(spec), 0, is_fine=is_fine) for name, spec in self._specs.items()
        }

    def beside_root(self) -> SteadyState | None:
        """The trial next to the change of sign that is nearest to the guess, if there is any."""
        starts = _beside_roots(self._trials)
        return starts[min(starts, key=abs)] if starts else None

    def proof(self) -> SolveError | None:
        """The error `no_solution`, if the equation keeps one sign.

        Each place where it comes locally nearest to holding is found, and solved again on a finer grid. There is no
        proof where a grid's step or its top may be what keeps the sign.
        """
        trials, market = self._trials, self._market
        if any(position not in trials for position in _PROOF_POSITIONS if abs(position) <= REACH / 2):
            return None
        solved, sign = list(trials), math.copysign(1.0, trials[0.0].excess)
        misses = np.array([sign * trial.excess for trial in trials.values()])
        share = _WITH_DIFFUSION if any(spec.diffusions() for spec in self._specs.values()) else _ROUNDING
        finer = Supply(self._problem, self._pilots(is_fine=True), None, market)
        nearest = []
        for index in np.flatnonzero(misses == scipy.ndimage.minimum_filter1d(misses, 3)).tolist():
            trial, beside = trials[solved[index]], solved[max(index - 1, 0) : index + 2]
            if _is_held_down(trial):
                return None
            price, miss = self._least_miss(sign, (beside[0], beside[-1]), values_in(trial))
            closer = finer.respond(price, Starts.fromkeys(self._specs))
            doubt = share * size_of_terms(closer) + _SAFETY * abs(sign * closer.excess - miss)
            if not min(misses[index], sign * closer.excess) > doubt:
                return None
            # Of misses that read the same, the message gives the one nearest to the guess.
            nearest.append((float(f"{sign * closer.excess:.3g}"), abs(solved[index]), price))
        miss, _, price = min(nearest)
        name, equation = self._problem.clearing.price, self._problem.clearing.equation
        message = (
            f"no {name} solves it. The formulas have values, and agents a stationary distribution, only for {name} "
            f"from {market.low:.6g} to {market.high:.6g}. There its left side is always "
            f"{'above' if sign > 0 else 'below'} its right. It comes nearest at {name} = {price:.4g}, where "
            f"left - right = {sign * miss:.3g}."
        )
        return SolveError.at(("equations", equation), message, "no_solution")

    def _least_miss(self, sign: float, bounds: tuple[float, float], starts: Starts) -> tuple[float, float]:
        """The price, between two positions, at which excess supply times its `sign` is least; and that value."""
        least = scipy.optimize.minimize_scalar(
            lambda position: sign * self._supply.respond(self._market.price(position), starts).excess,
            bounds=bounds,
            options={"xatol": ROUGH},
        )
        return self._market.price(least.x), float(least.fun)


def _is_held_down(steady: SteadyState) -> bool:
    """Whether the top of a grid holds mass."""
    states = steady.states.values()
    return any(each.mesh.top_mass(each.mass, axis) > BINDING for each in states for axis in each.mesh.axes)
