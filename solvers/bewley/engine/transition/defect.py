"""A path checked by other means than solved it: put back into the continuous equations (defect control).

The path was solved by Euler's rule at its dates. Here splines join its extrapolated values, and the equations are
integrated by Gauss's rule between the dates, and across each ramp. What is left is the defect, and the change in the
path that would take it away is an error that comparing lengths of step need not show.
The method is that of Zadunaisky (1976).
"""

from collections.abc import Iterable

import numpy as np
import scipy

from bewley.engine.transition.readout import Run
from bewley.engine.transition.solver import PathSolver
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, dual
from bewley.numerics.grids.richardson import with_neighbours

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)


class Defect:
    """Of the limit of a `fine` path and a `coarse` one, whose steps are twice as long. It is given on the latter's."""

    def __init__(self, fine: PathSolver, coarse: PathSolver) -> None:
        self._solver, self._dynamics, timeline = coarse, coarse.transition.dynamics, coarse.timeline
        shared = fine.dates.searchsorted(coarse.dates)
        self._limit = 2 * self._dated(fine)[:, shared] - self._dated(coarse)
        self._nodes = coarse.dates[:-1, None] + timeline.steps[:, None] * _GAUSS
        levels, rates, self.roughness = self._splines()
        """By step, the largest third difference of a variable, as a share of its movement."""
        leaves, stacked = self._parameters(), coarse.stacked
        leaves |= dict(zip(stacked.rows, levels, strict=True))
        for term, name in self._dynamics.system.names.rates.items():
            leaves.setdefault(term, rates[stacked.rows[name]] if name in stacked.rows else 0 * self._nodes)
        scope = self._dynamics.scope({name: (x, FIXED) for name, x in leaves.items()})
        defect = 0 * self._limit
        for row, formula in zip(defect, self._dynamics.equations.values(), strict=False):
            # A spline can overshoot the range in which a formula has a value.
            gaps = np.nan_to_num(dual(formula, scope)[0] + 0 * self._nodes, posinf=0, neginf=0)
            row[:-1] = gaps.mean(axis=1)
        if defect.size:
            defect = np.nan_to_num(coarse.newton.correction_for(defect, coarse.point))
        self._change = defect

    @staticmethod
    def _dated(solver: PathSolver) -> Array:
        """The point, with each variable as it is just after each date."""
        leaves, point = solver.stacked.dated(solver.point), solver.point.copy()
        for name, row in solver.stacked.rows.items():
            point[row, :-1] = leaves[name]
        return point

    def _splines(self) -> tuple[Array, Array, Array]:
        """The variables and their rates of change at the nodes, and the roughness."""
        solver, limit, dynamics = self._solver, self._limit, self._dynamics
        levels, rates = np.zeros((2, len(limit), *self._nodes.shape))
        bends = np.zeros((len(limit), len(self._nodes)))
        # What stands under d() is continuous. Anything else may jump at the date that ends a piece.
        is_continuous = np.isin(dynamics.variables, [*dynamics.differentiated])
        for steps in solver.timeline.pieces(solver.transition.breaks):
            for rows, has_end in ((is_continuous, True), (~is_continuous, False)):
                dates = slice(steps.start, steps.stop + has_end)
                levels[rows, steps] = limit[rows, steps.start, None, None]
                if rows.any() and dates.stop - dates.start > 1:
                    spline = scipy.interpolate.CubicSpline(solver.dates[dates], limit[rows, dates], axis=1)
                    levels[rows, steps], rates[rows, steps] = (spline(self._nodes[steps], k) for k in (0, 1))
                    bends[rows, steps] = spline(self._nodes[steps, 0], 3)
        shown = limit[:, solver.timeline.is_shown]
        movements = np.ptp(shown, axis=1, keepdims=True) / solver.stacked.sizes
        movements += 1e-2 * movements.max(initial=0) + 1e-12
        shares = np.abs(bends) * solver.timeline.steps**3 / (movements * solver.stacked.sizes)
        return levels, rates, shares.max(axis=0, initial=0)

    def _parameters(self) -> dict[str, Array]:
        """Each moving parameter at the nodes, and the rate of change of those that stand under d()."""
        transition, timeline = self._solver.transition, self._solver.timeline
        horizon, nudge = timeline.dates[-1], 1e-3 * timeline.steps[:, None]

        def at(times: Array) -> dict[str, Array]:
            flat = transition.parameters_at(horizon, times.ravel())
            levels = {name: x.reshape(times.shape) for name, x in flat.items()}
            for end, steps in timeline.ramps.items():
                dates = timeline.dates[steps.start : steps.stop + 1]
                shares = np.interp(times[steps], dates, timeline.shares(end))
                for name, (old, new) in transition.parameters_at(horizon, dates[[0, -1]]).items():
                    levels[name][steps] = old + (new - old) * shares
            return levels

        found = at(self._nodes)
        if rates := {term: name for term, name in self._dynamics.system.names.rates.items() if name in found}:
            early, late = at(self._nodes - nudge), at(self._nodes + nudge)
            found |= {term: (late[name] - early[name]) / (2 * nudge) for term, name in rates.items()}
        return found

    def errors(self, names: Iterable[str], prefix: str = "") -> Run:
        """How far the change moves those `names` of the economy. Each series has the `prefix` before its name."""
        return moved_by(self._solver, self._change, names, prefix)


def moved_by(solver: PathSolver, change: Array, names: Iterable[str], prefix: str) -> Run:
    """As errors, how far a `change` in the solver's point moves those `names`."""
    dynamics, errors = solver.transition.dynamics, {}
    old, new = (
        dynamics.values(solver.stacked.leaves(point, by_date=True), is_whole=True)
        for point in (solver.point, solver.point + change)
    )
    is_shown = solver.timeline.is_shown[:-1]
    for name in names:
        gaps = np.full(len(is_shown), np.abs(new[name] - old[name]))
        errors[prefix + name] = with_neighbours(np.nan_to_num(gaps[is_shown], posinf=0))
    return Run(solver.timeline.shown, errors, holds_errors=True)
