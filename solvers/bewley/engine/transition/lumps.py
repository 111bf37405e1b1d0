"""Those who act at t = 0 in one lump, and the rates that are infinite just after it.

The equations see a lump as a flow over the first step. Prices then remove it, or a stock under d() takes it up. A
result shows that stock just after the lump, and the rate without it.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from bewley.engine.transition.readout import Run, Series
from bewley.engine.transition.solver import PathSolver
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import dual

# Stocks have taken up a lump if no more than this share of its effect on the equations is left.
_LEFT = 1e-6
# A lump that prices remove falls at least as the root of the step. One that changes by less than this share stays.
_STEADY = 0.2
# A rate is infinite if its mean over the first step changes more each time that the step is halved. The last change
# must be over this share of its distance from rest, and over the second of its level, to be told from noise.
_GROWING, _NOISE = 0.05, 1e-5


class Lumps:
    """The lumps on the path of a `solver`.

    Attributes:
        flows: by term, each lump as a flow over the first step.
        kept: those that equations read and no stock takes up. Prices leave only as much of them as the steps' error.
    """

    def __init__(self, solver: PathSolver) -> None:
        self._dynamics = dynamics = solver.transition.dynamics
        self.step = float(solver.timeline.steps[0])
        self.flows = {
            f"{agent}.{name}": path.impact(name) / self.step
            for agent, path in solver.block_paths.items()
            for name in dynamics.system.agents[agent].lumps
        }
        read = {term: x for term, x in self.flows.items() if term in dynamics.means and x}
        self._taken = self._taken_up(read, solver.stacked.leaves(solver.point, by_date=False)) if read else {}
        self.kept = {} if self._taken else read

    def _taken_up(self, flows: dict[str, float], by_step: Series) -> dict[str, float]:
        """Those `flows`, with the stocks' rates of change that take them up. Nothing, if none can."""
        dynamics = self._dynamics
        stocks = dynamics.system.stated.predetermined
        rates = [term for term, name in dynamics.system.names.rates.items() if name in stocks]
        scope = dynamics.scope({name: (x[0], {name: 1.0}) for name, x in by_step.items()})
        slopes = [dual(each, scope)[1] for each in dynamics.equations.values()]
        effect = np.array([sum(row.get(term, 0.0) * x for term, x in flows.items()) for row in slopes])
        matrix = np.reshape(
            [row.get(term, 0.0) for row in slopes for term in rates], (len(slopes), len(rates))
        )
        changes = np.linalg.lstsq(matrix, -effect)[0]
        if np.linalg.norm(matrix @ changes + effect) > _LEFT * np.linalg.norm(effect):
            return {}
        return flows | dict(zip(rates, changes.tolist(), strict=True))

    def after(self, leaves: Series) -> Series:
        """The `leaves` by date, with t = 0 just after the lumps."""
        if not self._taken:
            return leaves
        leaves = {name: x.copy() for name, x in leaves.items()}
        for term, x in self._taken.items():
            leaves[term][0] -= x
            if stock := self._dynamics.system.names.rates.get(term):
                leaves[stock][0] += x * self.step
        return self._dynamics.anchored(leaves)


def is_left_over(levels: Sequence[Lumps]) -> bool:
    """Whether an equation reads a lump that neither a stock takes up, nor prices remove as the steps shrink.

    The `levels` have steps that double from each to the next.
    """
    finest, coarsest = levels[0], levels[-1]
    masses = (
        (x * finest.step, coarsest.kept.get(term, 0.0) * coarsest.step) for term, x in finest.kept.items()
    )
    return len(levels) > 1 and any(abs(fine - coarse) < _STEADY * abs(fine) for fine, coarse in masses)


def where_infinite(runs: Sequence[Run], times: Array, of_rates: Iterable[str]) -> dict[str, np.ndarray]:
    """For each series that counts moves, whether it has no finite value at each of the `times`.

    What such moves drive starts as the root of time, so the series `of_rates`, which read a d(), may have none either.
    The `runs` have steps that double from each to the next.
    """
    suspects = [*runs[0].counted, *of_rates] if runs[0].counted else []
    found = {name: np.zeros(len(times), bool) for name in suspects if name in runs[0].series}
    for date in (0.0, *runs[0].breaks) if found and len(runs) > 1 else ():
        firsts = [run.at(np.array([date])) for run in runs]
        for name, is_infinite in found.items():
            means, rest = [each[name][0] for each in firsts], runs[0].series[name][-1]
            last, *earlier = np.abs(np.diff(means))
            if last > max(*earlier, _GROWING * abs(means[0] - rest), _NOISE * abs(rest)):
                is_infinite |= np.isclose(times, date, rtol=1e-12, atol=0)
    return found
