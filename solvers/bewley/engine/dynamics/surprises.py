"""What d() of something that jumps does at the moment of a surprise.

Where d(y) is the expected rate of change, nothing. Where it is the realized one, the jump of y passes through it: into
a stock, which then jumps too, or into a flow, which has an impulse. That is the amount that flows in no time.
"""

from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.equations import Dynamics
from bewley.errors import SolveError
from bewley.numerics.formulas.derivatives import FIXED, Dual, dual
from bewley_client.results.tree import warning

# Multiples of the jumps of what stands under d().
Multiples = Mapping[str, float]

# A multiple below this share of the largest is rounding.
_ROUNDING = 1e-9
# An equation whose largest slope is 1, and which the best jumps miss by more than this, cannot be met.
_UNMET = 1e-6


class Surprises:
    """The equations integrated across a surprise, with their slopes at `values`, or else at rest."""

    def __init__(self, dynamics: Dynamics, values: Mapping[str, float] = FIXED) -> None:
        self._dynamics, self._names, spec = dynamics, dynamics.system.names, dynamics.system.stated
        self._meanings, self._values = spec.derivatives, values
        self._stocks = dynamics.differentiated & dynamics.predetermined
        self._flows = {*dynamics.variables} - dynamics.differentiated - {*spec.predetermined, *dynamics.means}
        self._flows -= dynamics.instruments.keys()
        self._reads = {name: dynamics.moving(*each.names) for name, each in dynamics.equations.items()}
        self._rates = {
            name: {self._names.rates[term] for term in reads & self._names.rates.keys()}
            for name, reads in self._reads.items()
        }
        self._jumping = {
            name: (rates - self._stocks) & dynamics.leaves for name, rates in self._rates.items()
        }
        """For each equation, what may jump under its d()."""

    def _meaning(self, equation: str) -> str | None:
        """An equation that moves a stock takes the meaning of the definitions that it reads, if it has none."""
        if own := self._meanings.get(equation.partition(".")[2]):
            return own
        read = self._names.closure(self._dynamics.equations[equation].names, self._dynamics.given)
        found = {
            self._meanings[name] for name in read & self._meanings.keys() & self._names.definitions.keys()
        }
        return max(found) if found and self._rates[equation] & self._stocks else None

    def _readers(self, flow: str) -> set[str]:
        return {name for name, reads in self._reads.items() if flow in reads}

    @cached_property
    def _defining(self) -> set[str]:
        """The equations that only define a flow which nothing reads, but for other such equations."""
        found = set[str]()
        inputs = self._dynamics.moving(*(name for names in self._dynamics.inputs.values() for name in names))
        readers = [self._readers(flow) for flow in self._flows - inputs]
        while more := {name for each in readers if len(each - found) == 1 for name in each - found}:
            found |= more
        return found

    def _solved(self, is_observed: bool) -> dict[str, Multiples]:
        """Each stock's jump and each flow's impulse."""
        realized = {
            name for name, jumping in self._jumping.items() if jumping and self._meaning(name) == "realized"
        }
        if is_observed:
            realized |= {name for name in self._defining if self._jumping[name] and not self._meaning(name)}
        if not realized:
            return {}
        held = [name for name, jumping in self._jumping.items() if name in realized or not jumping]
        unknowns = sorted(self._stocks | self._flows)
        sources = sorted({name for each in realized for name in self._jumping[each]})
        columns = {name: name for name in self._flows} | self._names.rates
        leaves = {}
        for name in self._dynamics.leaves:
            level = np.float64(self._values.get(name, self._dynamics.still[name][0]))
            leaves[name] = level, {columns[name]: 1.0} if name in columns else FIXED
        scope = self._dynamics.scope(leaves)
        slopes = [dual(self._dynamics.equations[name], scope)[1] for name in held]
        matrix = np.array([[float(row.get(name, 0)) for name in unknowns + sources] for row in slopes])
        matrix /= np.abs(matrix).max(axis=1, keepdims=True) + 1e-300
        own, given = np.hsplit(matrix, [len(unknowns)])
        found = np.linalg.lstsq(own, -given)[0]
        if (misses := np.abs(own @ found + given).max(axis=1)).max() > _UNMET:
            name = max(realized, key=lambda name: misses[held.index(name)]).partition(".")[2]
            message = (
                "cannot be 'realized': it has no stock that could jump and no flow that could have an impulse, so it "
                "holds only in expectation."
            )
            raise SolveError.at(("derivatives", name) if name in self._meanings else "derivatives", message)
        found[np.abs(found) <= _ROUNDING * np.abs(found).max(initial=0)] = 0
        return {
            name: dict(zip(sources, row.tolist(), strict=True))
            for name, row in zip(unknowns, found, strict=True)
            if row.any()
        }

    @cached_property
    def jumps(self) -> dict[str, Multiples]:
        """Those of the predetermined variables that have one."""
        found = self._solved(is_observed=False)
        flows = {name: x for name, x in found.items() if name in self._flows}
        for agent, inputs in self._dynamics.inputs.items() if flows else ():
            if read := self._dynamics.moving(*inputs) & flows.keys():
                message = (
                    f"with these, {min(read)} is infinite at a surprise, and the agent '{agent}' reads it. Give the "
                    "agent the expected rate, and a 'revaluation' for the jump."
                )
                raise SolveError.at("derivatives", message)
        return {name: x for name, x in found.items() if name in self._stocks}

    @cached_property
    def impulses(self) -> dict[str, Multiples]:
        """Those of every name as data would show them: there a rate of change is realized unless it is `expected`."""
        dynamics = self._dynamics
        own = {name: x for name, x in self._solved(is_observed=True).items() if name in self._flows}
        own |= {term: {name: 1.0} for term, name in self._names.rates.items() if name in dynamics.leaves}
        scope: dict[str, Dual] = dynamics.still | {
            name: (dynamics.still[name][0], x) for name, x in own.items()
        }
        for name, formula in dynamics.whole_order.items():
            value, slopes = dual(formula, scope)
            scope[name] = value, FIXED if self._meanings.get(name) == "expected" else slopes
        return {name: slopes for name, (_, slopes) in scope.items() if slopes}

    def warnings(self, jumped: Collection[str]) -> Warnings:
        """For each equation that leaves a jump out of a stock's motion, unless the user has said that it should."""
        moving = {name for name, rates in self._rates.items() if rates & self._stocks}
        notes = []
        for name, jumping in self._jumping.items():
            if not (jumps := sorted(jumping & {*jumped})) or self._meaning(name):
                continue
            # It may pass the rate on by a flow that it defines.
            readers = [self._readers(flow) - {name} for flow in self._reads[name] & self._flows]
            moved = {name} & moving or next((each for each in readers if each and each <= moving), set())
            if stocks := sorted({stock for each in moved for stock in self._rates[each] & self._stocks}):
                own = name.partition(".")[2]
                message = (
                    f"'{own}' reads d() of {jumps[0]}, which jumps at a surprise. That is taken as the expected "
                    f"rate of change, so the jump does not move {', '.join(stocks)}. If it should, as in a rule that "
                    f'responds to growth, give "derivatives": {{"{own}": "realized"}}; if not, give "expected".'
                )
                notes.append(warning("jump_left_out", message))
        return notes
