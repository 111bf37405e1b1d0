"""An economy at rest: its unknowns, its equations, and the agents' inputs that they move."""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, Dual
from bewley.numerics.formulas.parser import Formula, parse_formula
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.dynamics import Transition
from bewley.specs.spec import Expense
from bewley.system.clearing import Clearing, one_price
from bewley.system.equations import computed, defined, reading
from bewley.system.market import Market
from bewley.system.system import System


class SteadyStateProblem:
    """The unknowns are the variables, any calibrated parameters, and the agents' aggregates that equations read.

    `fixed` has new values of parameters and, in a new long run, those of rest(x). A predetermined stock that turns out
    to have a unit root is held at its value in `stocks`, or else at its guess.
    """

    def __init__(
        self,
        system: System,
        monitor: Monitor,
        fixed: Mapping[str, float] = FIXED,
        *,
        calibrates: bool = True,
        stocks: Mapping[str, float] = FIXED,
    ) -> None:
        self._stocks = stocks
        self.held: dict[str, float] = {}
        """The stocks that no equation pins down, and the values at which they are held."""
        self.implied: dict[str, str] = {}
        """For each of them, the equation that follows from the others, in whose place it is held."""
        self.system, self.monitor, self.fixed, names = system, monitor, fixed, system.names
        self.equations = {f"equations.{name}": each for name, each in names.equations.items()}
        self.equations |= system.targets if calibrates else {}
        self.stated = self.equations
        """The equations as the user wrote them, whatever is held."""
        self.calibrated = system.calibrated if calibrates else {}
        self.own = [*system.stated.variables, *self.calibrated]
        read = [name for each in self.equations.values() for name in each.names]
        self._agents_read = [name for each in system.members.values() for name in each.reads]
        read += self._agents_read
        needed = names.closure(read, fixed)
        self.means = [name for name in names.aggregates if name in needed]
        self.unknowns = [*self.own, *self.means]
        self.order = {
            name: each for name, each in names.definitions.items() if name in needed and name not in fixed
        }
        """The definitions that the equations and the agents read."""
        self.inputs = self._read_by_agents(self.unknowns)
        """For each agent, the names that it reads and that the unknowns move."""
        self.own_levels = self._read_by_agents([*self.unknowns, *fixed]) if fixed else self.inputs
        """With those that are `fixed` here, which a block that was built for another steady state would have wrong."""
        self.outputs = {
            agent: [name for name in self.means if names.aggregates[name][0] == agent]
            for agent in system.members
        }
        self.fed = [name for each in self._read_by_agents(self.means).values() for name in each]
        """The inputs that depend on what agents do."""
        numbers = dict.fromkeys(names.rates, 0.0) | system.parameters | dict(fixed)
        self.given: dict[str, float] = {name: np.float64(x) for name, x in numbers.items()}
        self.columns = {name: index for index, name in enumerate(self.unknowns)}
        self.is_bracketed = not self.calibrated and (system.states_market or self._may_have_market())
        """Whether it is solved for one price, or none, by bracketing. Otherwise Newton's method solves it."""
        self.last_market: tuple[list[Spec], Market] | None = None
        """The range of the price, and the agents for which it was found."""

    def _read_by_agents(self, sources: list[str]) -> dict[str, list[str]]:
        """For each agent, the names that it reads and that depend on the `sources`."""
        moved = reading(sources, self.order)
        return {
            agent: [name for name in each.reads if name in moved]
            for agent, each in self.system.members.items()
        }

    def _may_have_market(self) -> bool:
        """Whether one price moves agents who are cheap to solve, and nothing that they do feeds back to them."""
        system = self.system
        if system.expense is not Expense.LOW or system.final_guess or self.fed or not self.means:
            return False
        clearing = self._clearing
        if clearing is None or clearing.feeds_back:
            return False
        return bool(clearing.price) and any(self.inputs.values())

    @cached_property
    def _clearing(self) -> Clearing | None:
        return one_price(self.system.names, self.system.stated.variables, self.order, self._agents_read)

    @property
    def clearing(self) -> Clearing:
        """The equations of a problem that `is_bracketed`, as one in one price."""
        assert self._clearing is not None
        return self._clearing

    def for_newton(self) -> Self:
        """A copy that is not bracketed."""
        if not self.is_bracketed:
            return self
        twin = copy(self)
        twin.is_bracketed = False
        return twin

    def solved_as(self, other: "SteadyStateProblem") -> Self:
        """This, left to Newton's method if the `other` was, unless the model states its market."""
        return self if other.is_bracketed or self.system.states_market else self.for_newton()

    @cached_property
    def still(self) -> dict[str, Dual]:
        return {name: (x, FIXED) for name, x in self.given.items()}

    @cached_property
    def typical(self) -> Array:
        return np.array([self._typical(name) for name in self.unknowns])

    def has_wiring_of(self, other: "SteadyStateProblem") -> bool:
        """Whether each agent has the same inputs and outputs in both."""
        return other.inputs == self.inputs and other.outputs == self.outputs

    def fixed_levels(self, agent: str) -> dict[str, float]:
        """The agent's inputs that the `fixed` values move, and the unknowns do not."""
        member, moving = self.system.members[agent], self.inputs[agent]
        if not (names := [name for name in self.own_levels[agent] if name not in moving]):
            return {}
        still = [name for name in member.reads if name not in moving]
        values = computed(self.system.names.order(still, self.fixed), dict(self.given))
        fields = {path: each for path, each in member.fields.items() if each.names.isdisjoint(moving)}
        return replace(member, fields=fields).levels(values, names)

    def path_of(self, name: str) -> str:
        """The dotted path in a result of a variable, a definition or a calibrated symbol."""
        if name in self.calibrated:
            return f"calibrated.{self.calibrated[name]}"
        return self.system.reported[name]

    def _typical(self, name: str) -> float:
        low, high = self.system.ranges.get(name, (0.0, 0.0))
        return abs(self.system.guess.get(name, 0.0)) or high - low or 1.0

    def given_stocks(self) -> dict[str, float]:
        """Where each predetermined stock would be held. One that agents' aggregates define has no value of its own."""
        names, guessed, given = self.system.names, self.system.scope({**self.system.guess, **self.fixed}), {}
        for name in self.system.stated.predetermined:
            if names.closure([name], self.fixed).isdisjoint([*names.aggregates, *names.rates]):
                scope = defined(names.order([name], self.fixed), dict(guessed))
                given[name] = self._stocks.get(name, float(scope[name][0]))
        return given

    def freeing(self, stock: str, equation: str) -> Self:
        """A copy in which that `stock` too is held, in place of an `equation`."""
        held = self.held | {stock: self.given_stocks()[stock]}
        return self._holding(held, self.implied | {stock: equation})

    def holding(self, values: Mapping[str, float]) -> Self:
        """A copy in which the `held` stocks have those `values`. Other names among them are passed over."""
        return self._holding({name: values.get(name, x) for name, x in self.held.items()}, self.implied)

    def like(self, other: "SteadyStateProblem") -> Self:
        """This, `solved_as` the `other` is, and with the stocks held that it holds, if this holds none itself."""
        if self.held or not other.held or not self.stated.keys() >= {*other.implied.values()}:
            return self.solved_as(other)
        return self._holding(other.held, other.implied)

    def _holding(self, held: dict[str, float], implied: dict[str, str]) -> Self:
        twin, stocks = copy(self), {equation: stock for stock, equation in implied.items()}
        twin.held, twin.implied, twin.equations, twin.is_bracketed = held, implied, {}, False
        for name, formula in self.stated.items():
            if stock := stocks.get(name):
                twin.equations[f"predetermined.{stock}"] = Formula.of(stock) - parse_formula(held[stock])
            else:
                twin.equations[name] = formula
        twin.order = self.system.names.order([*self.order, *held], self.fixed)
        return twin

    def starts(self) -> Iterator[Array]:
        for point in self.system.starts(dict.fromkeys(self.system.feedback(), 1.0)):
            yield np.array([point.get(name, 1.0) for name in self.unknowns])

    def scope(self, point: Array) -> dict[str, Dual]:
        unknowns = {name: (x, {name: 1.0}) for name, x in zip(self.unknowns, point, strict=True)}
        return defined(self.order, self.still | unknowns)

    def gradient(self, slopes: Mapping[str, float]) -> Array:
        row = np.zeros(len(self.unknowns))
        for name, slope in slopes.items():
            row[self.columns[name]] = slope
        return row

    def specs(self, point: Array | None) -> dict[str, Spec]:
        """The agents at a `point`, or with no regard to the unknowns, on the grids that they were given."""
        system, task, specs = self.system, self.system.spec.task, {}
        values = {} if point is None else {name: x for name, (x, _) in self.scope(point).items()}
        for name, member in system.members.items():
            levels = self.fixed_levels(name) if point is None else member.levels(values)
            spec = system.with_settings(member.moved(system.agents[name], levels))
            specs[name] = spec.for_paths() if isinstance(task, Transition) else spec
        return specs
