"""What every spec compiles to, and all that the solvers see: blocks with named inputs and outputs, and equations."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from bewley.errors import Place, SolveError
from bewley.numerics.formulas.derivatives import FIXED, Dual
from bewley.numerics.formulas.parser import Formula
from bewley.specs import Request, Spec
from bewley.specs.dynamics import Transition
from bewley.specs.paths import entries, replaced
from bewley.specs.spec import Expense
from bewley.system.equations import Names, Statement, reading
from bewley.system.mandate import Mandate
from bewley.system.market import Market
from bewley.system.members import Member

if TYPE_CHECKING:  # Blocks load numba, which a process that only validates never needs.
    from bewley.blocks.block import Block, BlockState
    from bewley.blocks.report import Warnings

COMING_TO_REST = (
    "Write what grows in variables that come to rest, such as inflation in place of the price level."
)
# What a spec has at a dotted path: a number, a list of them, a formula, or nothing.
Given = float | list["Given"] | str | None


class Variant(NamedTuple):
    """An economy with some parameters changed: its system, and the new values of that one's symbols."""

    system: "System"
    values: dict[str, float]


class System(ABC):
    """An economy, compiled.

    Its unknowns at rest are the `guess`'s, and the agents' aggregates that its `names` read. A task's parameter is
    known to the formulas by a symbol, which `symbol` makes of its dotted path in the spec.
    """

    spec: Request
    stated: Statement
    names: Names
    members: dict[str, Member]
    agents: dict[str, Spec]
    """Each agent's spec, at a point near the guess."""
    parameters: dict[str, float]
    guess: dict[str, float]
    ranges: dict[str, list[float]]
    reported: dict[str, str]
    """For each name that a result shows, its dotted path there."""
    calibrated: dict[str, str]
    """For each symbol that the calibration finds, its path."""
    targets: dict[str, Formula]
    """As equations, by their dotted paths in the spec."""
    objective: Mandate | None = None
    """That of the task's planner."""
    states_market = False
    """Whether the model itself knows its `market`, or has no price. Then bracketing has the last word."""
    residual_name = "equations"
    """The name of its equations' residual in a result's diagnostics, if it has one."""
    final_guess: Mapping[str, float] = FIXED
    """Where the search for a new long run starts, if not at the old one."""

    def __init__(self, spec: Request) -> None:
        self.spec, self.ranges, self.calibrated, self.targets = spec, {}, {}, {}

    def recompiled(self, spec: Request) -> Self:
        """The system of another spec of the same model."""
        return type(self)(spec)

    @abstractmethod
    def value_at(self, path: str, place: Place = ()) -> Given:
        """What the spec has at a task's `path`. An error is put at that `place`."""

    @abstractmethod
    def symbol(self, path: str, place: Place = ()) -> str:
        """The symbol of the number at `path`, which from now on is one of the `parameters`."""

    @abstractmethod
    def formula_parameters(self, values: Mapping[str, float]) -> dict[str, float]:
        """The spec's own `parameters`, as a shock's formula reads them, where the symbols have those `values`."""

    @abstractmethod
    def varied(self, values: Mapping[str, float]) -> Variant:
        """The economy at rest with other `values` at some dotted paths."""

    @abstractmethod
    def reformed(self, task: Transition) -> Variant:
        """The economy after the task's `changes`."""

    @abstractmethod
    def filled(self, solved: Mapping[str, Spec], calibrated: Mapping[str, float]) -> Request:
        """The spec of a result: with the defaults and grids of the `solved` agents, and those values by path."""

    def market(self, values: Mapping[str, float], blocks: Mapping[str, "Block"]) -> Market:
        """The range in which the one unknown price must lie at those parameters' `values`, if the model states it."""
        raise NotImplementedError

    def unaffordable(self, blocks: Mapping[str, "Block"]) -> SolveError:
        """Why the `blocks` admit no price in the `market`."""
        return SolveError("no_solution", "agents have no stationary distribution at any price.")

    def uncleared(
        self, values: Mapping[str, float], states: Mapping[str, "BlockState"], is_too_low: bool
    ) -> SolveError:
        """Why the `market` is not clear at those `values`, although the price can go no further."""
        return SolveError("no_solution", "no price in its range clears the market.")

    def check(self, values: Mapping[str, float]) -> "Warnings":
        """Raise SolveError, or warn, if an equilibrium breaks a condition that the equations leave out."""
        return []

    def check_levels(self, path: str, levels: list[float], place: Place) -> None:  # noqa: B027
        """Raise SolveError at that `place` if the parameter cannot take those `levels` even for a moment."""

    def check_start(self, values: Mapping[str, float], start: "BlockState") -> None:  # noqa: B027
        """Raise SolveError if no path begins with agents as in `start`, after a rest with those `values`."""

    def check_one_path(self, values: Mapping[str, float], share_at_limit: float, when: str) -> None:  # noqa: B027
        """Raise SolveError if the model knows in closed form that many paths clear its market."""

    @property
    def is_flat(self) -> bool:
        """Whether it has one agent, whose fields and results are those of the whole."""
        return "" in self.members

    @property
    def expense(self) -> Expense:
        return max((each.expense for each in self.agents.values()), default=Expense.NONE)

    def with_settings(self, agent: Spec) -> Spec:
        """An agent's spec with those settings of the solver and the task that the whole economy decides."""
        return agent

    def _give_input(self, agent: str, field: str, symbol: str) -> None:
        old = self.members[agent]
        self.members[agent] = replace(old, fields={**old.fields, field: Formula.of(symbol)})

    def symbols(self, path: str, place: Place = ()) -> list[str]:
        """The symbol of the number at `path`, or those of a list's entries."""
        return [self.symbol(entry, place) for entry, _ in entries(self.value_at(path, place), path)]

    def level_at(self, path: str, values: Mapping[str, float]) -> Given:
        """The number or list at `path`, where some symbols have other `values`."""
        holder = {"level": self.value_at(path)}
        for (entry, _), symbol in zip(entries(holder["level"], "level"), self.symbols(path), strict=True):
            if symbol in values:
                holder = replaced(holder, entry, float(values[symbol]))
        return holder["level"]

    def starts(self, extra: Mapping[str, float] = FIXED) -> Iterator[dict[str, float]]:
        """The guess, then seeded points ever further from it. A guess keeps its sign, and a range is kept to."""
        guess = self.guess | dict(extra)
        yield guess
        random, count = np.random.default_rng(0), 0
        while guess:
            count += 1
            point, spread = {}, max(min(0.3 + 0.1 * count, 1.5), count / 100)
            for (name, x), u in zip(guess.items(), random.uniform(-1, 1, len(guess)).tolist(), strict=True):
                low, high = self.ranges.get(name, (0, 0))
                wider = 3 if name in self.names.aggregates else 1
                point[name] = (
                    (high + low + u * (high - low)) / 2 if low < high else x * math.exp(wider * spread * u)
                )
            yield point

    def scope(self, values: Mapping[str, float], moving: Mapping[str, float] = FIXED) -> dict[str, Dual]:
        """At rest: the parameters and other fixed `values`, and those that are `moving`, in which slopes are taken."""
        fixed = dict.fromkeys(self.names.rates, 0.0) | self.parameters | dict(values)
        return {name: (np.float64(x), FIXED) for name, x in fixed.items()} | {
            name: (np.float64(x), {name: 1.0}) for name, x in moving.items()
        }

    def feedback(self) -> list[str]:
        """The aggregates on which agents' own inputs depend."""
        read = self.names.closure(name for each in self.members.values() for name in each.reads)
        return [name for name in self.names.aggregates if name in read]

    def moved_by(self, sources: Collection[str]) -> set[str]:
        """Those names, and all whose definitions depend on any of them."""
        return reading(sources, self.names.definitions)

    def require_planner_can_act(self) -> None:
        """Refuse a loss, or a constraint, that reads only given numbers."""
        if self.objective:
            own = [
                *self.stated.variables,
                *self.objective.instruments,
                *self.names.aggregates,
                *self.names.rates,
            ]
            self.objective.require_reach(self.moved_by(own))

    def require_finite(
        self, scope: Mapping[str, Dual], definitions: Mapping[str, Formula], equations: Mapping[str, Dual]
    ) -> None:
        found = [(self.names.places[name], each, scope[name]) for name, each in definitions.items()]
        found += [(("equations", name), self.names.equations[name], each) for name, each in equations.items()]
        for place, formula, (value, slopes) in found:
            if not math.isfinite(value + sum(slopes.values())):
                where = ", ".join(f"{name} = {scope[name][0]:.6g}" for name in sorted(formula.names))
                fault = f"is {value}" if not math.isfinite(value) else "has no finite slope"
                message = (
                    f"{fault} at the guess{f', where {where}' * bool(where)}. Mend the formula, or the guess."
                )
                raise SolveError.at(place, message)
