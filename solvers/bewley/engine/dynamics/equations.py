"""An economy away from rest: what moves, the equations at each date, and when in a step each variable is read."""

import re
from collections.abc import Collection, Mapping
from functools import cached_property

import numpy as np

from bewley.engine.linear.verdicts import Suspects
from bewley.engine.steady_state.residuals import SteadyState
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, Dual, dual
from bewley.numerics.formulas.parser import Formula
from bewley.specs.dynamics import Transition
from bewley.system.equations import defined
from bewley.system.members import Level, Values

# Nothing marks a rule of policy but the names that economists give it and its coefficients. They only word a refusal.
_POLICY = re.compile(
    r"rule|taylor|policy|monetary|fiscal|\b(phi(?!llips)|φ)\w*\b[^+]*\b(pi|π|infl)", re.IGNORECASE
)
_KINKS = ("min", "max", "abs", "where", "<", "<=", ">", ">=")
# Of Newton's method on one equation in one variable, from a value that is near.
_ANCHOR_STEPS, _ANCHOR_TOLERANCE = 30, 1e-7
# An agent's input that is 0 at rest has this size, about that of an interest rate or a small tax.
_LEAST_INPUT = 0.05
# An instrument that must change by this multiple of itself, or of 1, has a slope that is only rounding.
_NO_EFFECT = 1e9


class Dynamics:
    """The equations around the equilibrium `rest`, while the parameters that are `shocked` move.

    The variables are the user's own, then the definitions under d(), then the aggregates that any of these read.
    A planner's instruments come last. They have no equations, and are held still unless the planner moves them.
    """

    def __init__(self, rest: SteadyState, shocked: Collection[str]) -> None:
        self.steady, self.shocked, self.system = rest, shocked, rest.problem.system
        names, spec = self.system.names, self.system.stated
        objective = self.system.objective
        self.instruments = dict(objective.instruments) if objective else {}
        self.differentiated = set(names.rates.values())
        self.predetermined = set(spec.predetermined)
        promoted = {
            name: formula
            for name, formula in names.definitions.items()
            if (name in self.differentiated or name in spec.predetermined) and name not in names.resting
        }
        self.given = {*promoted, *names.resting}
        """The definitions that are not computed from their formulas."""
        self.equations = {f"equations.{name}": formula for name, formula in names.equations.items()}
        self.equations |= {
            f"definitions.{name}": Formula.of(name) - formula for name, formula in promoted.items()
        }
        read = [name for formula in self.equations.values() for name in formula.names]
        read += [*self.differentiated, *(objective.reads if objective else ())]
        read += [name for each in self.system.members.values() for name in (*each.reads, *each.revalued_by)]
        needed = names.closure(read, self.given)
        self.constant = self._constant_means()
        self.means = {
            term: where for term, where in names.aggregates.items() if term in needed - self.constant
        }
        self.read: dict[str, list[str]] = {}
        """By agent, the aggregates that the equations read."""
        for agent, name in self.means.values():
            self.read.setdefault(agent, []).append(name)
        self.variables = [*spec.variables, *promoted, *self.means, *self.instruments]
        self.order = names.order(read, self.given)
        self.whole_order = {name: each for name, each in names.definitions.items() if name not in self.given}
        self.leaves = {*self.variables, *shocked, *names.rates}
        members = self.system.members.items()
        self.inputs = {agent: [*filter(self.moving, each.reads)] for agent, each in members}
        self.news = {agent: [*filter(self.moving, each.revalued_by)] for agent, each in members}
        """For each agent, the names that move its revaluation."""
        self.still = {name: (np.float64(x), FIXED) for name, x in rest.values.items()}

    def _constant_means(self) -> set[str]:
        """The aggregates that nothing moves, such as the mean of an income process that no shock touches."""
        system, task = self.system, self.system.spec.task
        if isinstance(task, Transition) and (
            task.initial_distribution or any(isinstance(x, str) for x in task.changes.values())
        ):
            return set()
        names, moved = system.names, {}
        given = [*self.shocked, *self.instruments]
        moving = system.moved_by([*system.stated.variables, *given, *names.aggregates, *names.rates])
        for agent, member in system.members.items():
            moved[agent] = [path for path, each in member.fields.items() if not each.names.isdisjoint(moving)]
        return {
            term
            for term, (agent, name) in names.aggregates.items()
            if system.agents[agent].is_exogenous(name, moved[agent])
        }

    def moving(self, *names: str) -> set[str]:
        """The variables, shocked parameters and rates of change that those `names` read."""
        return self.system.names.closure(names, self.given) & self.leaves

    def scope(self, leaves: Mapping[str, Dual], *, is_whole: bool = False) -> dict[str, Dual]:
        """The `leaves`, with the definitions that the equations and agents need, or with all definitions."""
        return defined(self.whole_order if is_whole else self.order, self.still | dict(leaves))

    def values(self, leaves: Values, *, is_whole: bool = False) -> dict[str, Level]:
        """The `scope` without slopes."""
        scope = self.scope({name: (x, FIXED) for name, x in leaves.items()}, is_whole=is_whole)
        return {name: x for name, (x, _) in scope.items()}

    @cached_property
    def first_order(self) -> dict[str, Dual]:
        """Every name at rest, with its slopes in what moves and in the aggregates."""
        names = (*self.leaves, *(self.system.names.aggregates.keys() - self.constant))
        return self.scope({name: (self.still[name][0], {name: 1.0}) for name in names}, is_whole=True)

    @cached_property
    def sizes(self) -> dict[str, float]:
        known = dict(zip(self.steady.problem.unknowns, self.steady.sizes.tolist(), strict=True))
        values, everything = self.steady.values, self.steady.everything
        sizes = {
            name: known.get(name) or abs(values[name]) or self.steady.size_of(everything[name][1]) or 1.0
            for name in self.variables
        }
        # Where debts and claims cancel, a mean is known only to a share of what is held.
        for term in self.stocks:
            agent, name = self.means[term]
            state = self.steady.states[agent]
            held = float(np.vdot(np.abs(state.block.output(name, state)), state.mass))
            sizes[term] = max(sizes[term], held)
        return sizes | {name: max(abs(values[name]), self._reach(name, sizes)) for name in self.instruments}

    def _reach(self, instrument: str, sizes: Mapping[str, float]) -> float:
        """The least change in an instrument that is as large as the rest of an equation, or as an agent's input.

        Its value at rest is no guide, since that may be as near to 0 as chance has it.
        """
        scope, found = self.first_order, list[tuple[float, float]]()
        for _, slopes in (dual(each, scope) for each in self.equations.values()):
            others = [
                abs(x) * sizes.get(name, 0.0) for name, x in slopes.items() if name not in self.instruments
            ]
            found.append((sum(others), slopes.get(instrument, 0.0)))
        for value, slopes in (scope[name] for names in self.inputs.values() for name in names):
            found.append((max(abs(value), _LEAST_INPUT), slopes.get(instrument, 0.0)))
        most = _NO_EFFECT * max(abs(scope[instrument][0]), 1.0)
        reaches = [size / abs(slope) for size, slope in found if 0 < size < most * abs(slope)]
        return float(min(reaches, default=1.0))

    @cached_property
    def suspects(self) -> Suspects:
        spec = self.system.stated
        own = [name for name in spec.variables if name in self.differentiated]
        formulas = {**spec.equations, **spec.definitions}
        return Suspects(
            [name for name in own if name not in spec.predetermined],
            spec.predetermined,
            [f"'{name}'" for name, text in formulas.items() if _POLICY.search(f"{name} {text}")],
            bool(spec.agents and own),
            any(agent.has_own_entry for agent in self.system.agents.values()),
            [term for term, (agent, name) in self.means.items() if name in self.system.agents[agent].lumps],
        )

    @cached_property
    def looks_only_back(self) -> bool:
        """Whether it is an initial value problem: nothing in it depends on the future."""
        return not (self.means or self.instruments) and self.differentiated & {*self.variables} <= self.at_end

    @cached_property
    def has_kink(self) -> bool:
        formulas = (*self.equations.values(), *self.order.values())
        return any(kind != "name" and item in _KINKS for each in formulas for kind, item in each.steps)

    @cached_property
    def stocks(self) -> set[str]:
        """The aggregates that are means of agents' states."""
        return self._all_stocks & self.means.keys()

    @cached_property
    def _all_stocks(self) -> set[str]:
        """With those that no equation reads."""
        agents, aggregates = self.system.agents, self.system.names.aggregates
        return {term for term, (agent, name) in aggregates.items() if agents[agent].is_stock(name)}

    @cached_property
    def _head_counts(self) -> set[str]:
        """The stocks that only count people of some ages, such as retirees. They are no wealth."""
        agents, aggregates = self.system.agents, self.system.names.aggregates.items()
        return {
            x
            for x, (agent, name) in aggregates
            if agents[agent].age_grid and agents[agent].is_exogenous(name, ())
        }

    @cached_property
    def prices(self) -> set[str]:
        """The variables under d() whose jump revalues agents' wealth."""
        read = self.moving(*(name for news in self.news.values() for name in news))
        read -= {*self.predetermined, *self.shocked, *self.stocks}
        jumping = self.differentiated.intersection(self.variables) - self.predetermined
        # A price may be differentiated in one spelling, such as its level, and revalue in another.
        defining = {name: self._reads(f"definitions.{name}") for name in jumping & self.given}
        return (jumping & read) | {name for name, reads in defining.items() if reads & (read - jumping)}

    def _reads(self, equation: str) -> set[str]:
        return self.moving(*self.equations[equation].names) - {*self.shocked}

    def _optional(self, equation: str) -> set[str]:
        """What the equation reads only on one branch, as min(i, m) = 0 does i. It need not pin that down."""
        always: dict[str, set[str]] = {}

        def apply(operation: str, arguments: list[set[str] | float]) -> set[str]:
            reads = [each if isinstance(each, set) else set() for each in arguments]
            if operation in ("min", "max", "where"):
                return reads[-1] & reads[-2]
            return set[str]().union(*reads)

        formula = self.equations[equation]
        for name, each in {**self.system.names.order(formula.names, self.given), equation: formula}.items():
            found = each.fold({read: always.get(read, {read}) for read in each.names}, apply)
            always[name] = found if isinstance(found, set) else set()
        return self._reads(equation) - always[equation]

    def _tied(self, known: set[str]) -> dict[str, str]:
        """The variables that follow at once from those that are `known`, each with the equation that says how."""
        known, tied = set(known), dict[str, str]()
        hidden = self.predetermined - self.differentiated
        rates = self.system.names.rates
        free = {name: self._reads(name) for name in self.equations if self._reads(name).isdisjoint(rates)}
        while True:
            for equation, reads in free.items():
                promoted = equation.removeprefix("definitions.")
                if len(reads - known) == 1 and not reads & ({*self.means, *self.instruments} - known):
                    (name,) = reads - known
                    if name in self._optional(equation) - self.differentiated:
                        continue
                elif promoted in self.given - known and reads & hidden:
                    name = promoted
                else:
                    continue
                tied[name] = equation
                known.add(name)
                del free[equation]
                break
            else:
                return tied

    @cached_property
    def anchors(self) -> dict[str, str]:
        """The other variables that cannot jump freely, each with the equation that ties it to stocks at t = 0.

        Of those that follow from an asset price, only holdings count: the ones that add up to agents' wealth.
        """
        stocks = {*self.predetermined, *self.stocks}
        anchors, valued = self._tied(stocks), self._tied(stocks | self.prices)
        held = {name for reads in map(self._reads, self.equations) if reads & self.stocks for name in reads}
        for name, equation in reversed(valued.items()):
            if name in held and name not in anchors and equation not in anchors.values():
                anchors[name] = equation
                held |= self._reads(equation)
        return {name: equation for name, equation in anchors.items() if name not in self.prices}

    def anchored(self, leaves: Mapping[str, Array]) -> dict[str, Array]:
        """The `leaves` by date, with each of the `anchors` solved for again by Newton's method."""
        found = dict(leaves)
        for name, equation in self.anchors.items():
            formula = self.equations[equation]
            order = self.system.names.order(formula.names, self.given)
            for _ in range(_ANCHOR_STEPS):
                scope = {each: (x, FIXED) for each, x in found.items()} | {name: (found[name], {name: 1.0})}
                gap, slopes = dual(formula, defined(order, self.still | scope))
                step = np.nan_to_num(gap / slopes.get(name, np.inf), posinf=0, neginf=0)
                found[name] = found[name] - step
                if np.abs(step).max() <= _ANCHOR_TOLERANCE * self.sizes[name]:
                    break
        return found

    @cached_property
    def at_end(self) -> set[str]:
        """The variables that a step reads at its end, as it does the distribution. It reads the others at its start.

        Each is then stepped the way in which it is stable: stocks forward from t = 0, and the others back from rest.
        """
        return {*self.predetermined, *self.stocks, *self.anchors}

    def is_balance(self, formula: Formula) -> bool:
        """Whether it weighs wealth against assets. Only such an equation reads an asset price at a step's end.

        If investment did too, it would be a step ahead of consumption, and the path would alternate.
        """
        read = self.moving(*formula.names) - {*self.shocked}
        is_flow = bool(read & self.system.names.rates.keys())
        has_wealth = self.system.names.closure(formula.names, self.given) & (
            self._all_stocks - self._head_counts
        )
        return not is_flow and bool(has_wealth or (read & self.at_end and read <= self.at_end | self.prices))

    @cached_property
    def balances(self) -> set[str]:
        return {name for name, formula in self.equations.items() if self.prices and self.is_balance(formula)}

    @cached_property
    def is_terminal(self) -> np.ndarray:
        """For each variable, whether its one more equation is for the horizon, and not for t = 0 or an agent's."""
        others = {*self.predetermined, *self.anchors, *self.means, *self.instruments}
        return np.array([name not in others for name in self.variables], dtype=bool)
