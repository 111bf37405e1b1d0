"""An economy's formulas, with each name resolved, and its definitions in the order in which they can be computed."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import TypeVar

from bewley.errors import Place, SolveError
from bewley.numerics.formulas.derivatives import Dual, dual
from bewley.numerics.formulas.parser import Formula, parse_formula
from bewley.specs.economy import sides
from bewley_client.text import suggest

_Level = TypeVar("_Level")
_HINTS = {
    "t": "Equations hold at every date, so they have no t. Move a parameter by a shock in the task.",
    "e": "Write exp(x) for a power of e.",
}


@dataclass(frozen=True)
class Statement:
    """An economy's equations as they are written. The fields mean what those of the model `economy` do."""

    parameters: Collection[str] = ()
    variables: Collection[str] = ()
    definitions: Mapping[str, float | str] = field(default_factory=dict)
    equations: Mapping[str, str] = field(default_factory=dict)
    checks: Mapping[str, str] = field(default_factory=dict)
    predetermined: Sequence[str] = ()
    derivatives: Mapping[str, str] = field(default_factory=dict)
    agents: Mapping[str, str] = field(default_factory=dict)
    """Each agent's name, by the word that stands for it before a dot."""


class Names:
    """Beside the user's own there are `hh.assets`, `d(x)`, `rest(x)`, and `(x*y)` for a formula under d or rest.

    Formulas of the agents are resolved too. Call `sort` after the last.
    """

    def __init__(self, spec: Statement) -> None:
        groups = ("parameters", "variables", "definitions")
        self.places: dict[str, Place] = {
            name: (group, name) for group in groups for name in getattr(spec, group)
        }
        """Where each name is given, or first used."""
        self.own, self._agents = dict(self.places), spec.agents
        self.aggregates: dict[str, tuple[str, str]] = {}
        """Each one's agent, and its name there."""
        self.rates: dict[str, str] = {}
        """For each d(x), the x."""
        self.resting: dict[str, str] = {}
        """For each rest(x), the x. It is also defined as x, for the equilibrium from which the economy starts."""
        self.definitions: dict[str, Formula] = {}
        for name, source in spec.definitions.items():
            self.definitions[name] = self.resolved(parse_formula(source), ("definitions", name))
        self.explicit: list[tuple[str, str, Formula]] = []
        """The equations that have one name alone on a side: the equation, that name, and the other side."""
        self.equations, self.checks = (
            {name: self._balance(text, (group, name)) for name, text in getattr(spec, group).items()}
            for group in ("equations", "checks")
        )

    def sort(self) -> None:
        """Put the definitions in an order in which they can be computed."""
        try:
            self.definitions = in_order(self.definitions)
        except CycleError as error:
            cycle = error.args[1][::-1]
            message = (
                f"is defined in a cycle: {' needs '.join(cycle)}. Make one of them a variable, with a guess, and "
                "its definition an equation."
            )
            raise SolveError.at(self.places[cycle[0]], message) from None

    def _balance(self, equation: str, place: Place) -> Formula:
        left, right = sides(equation)
        left, right = self.resolved(left, place), self.resolved(right, place)
        for side, other in ((left, right), (right, left)) if place[0] == "equations" else ():
            if len(side.steps) == 1 == len(side.names):
                self.explicit.append((str(place[1]), min(side.names), other))
        return left - right

    def resolved(self, formula: Formula, place: Place) -> Formula:
        if formula.names <= self.own.keys():
            return formula
        return formula.substituted(lambda term: Formula.of(self.resolve(term, place)))

    def resolve(self, term: str, place: Place, others: Collection[str] = ()) -> str:
        """The one spelling of a `term` that is used at `place`, where `others` are known too."""
        kind, _, inner = term.partition("(")
        agent, _, aggregate = term.partition(".")
        if kind == "after" and inner:
            message = f"cannot read '{term}'. Only a move's 'payoff' and 'totals', and a claim's 'on', read a landing."
            raise SolveError.at(place, message)
        if inner:
            return self.under(
                kind.strip(), self.resolved(parse_formula(inner[:-1]), place), f"({inner}", place
            )
        if term in self.own:
            return term
        if aggregate and agent in self._agents:
            agent = self._agents[agent]
            term = f"{agent}.{aggregate}"
            self.aggregates[term] = agent, aggregate
        elif aggregate:
            hint = f"Write '{aggregate}'." if aggregate in self.own else suggest(agent, self._agents)
            raise SolveError.at(place, f"'{term}' names an agent '{agent}', and there is none. {hint}")
        else:
            hint = f"Name one of its aggregates, as in '{term}.assets'." if term in self._agents else ""
            hint = hint or _HINTS.get(term) or suggest(term, [*self.own, *sorted(others)])
            raise SolveError.at(place, f"unknown name '{term}'. {hint}")
        self.places.setdefault(term, place)
        return term

    def under(self, kind: str, formula: Formula, label: str, place: Place) -> str:
        """The term for d() or rest() of a resolved `formula`. Unless that is a name, the `label` is defined as it."""
        name = formula.steps[0][1] if len(formula.steps) == 1 == len(formula.names) else label
        name = label if name in self.rates else name
        if name == label:
            self.definitions[name] = formula
            self.places.setdefault(name, place)
        term = kind + (name if name[0] == "(" else f"({name})")
        (self.rates if kind == "d" else self.resting)[term] = name
        if term in self.resting:
            self.definitions[term] = Formula.of(name)
        self.places.setdefault(term, place)
        return term

    def closure(self, names: Iterable[str], given: Collection[str] = ()) -> set[str]:
        """Those `names`, and all that their definitions read, short of what is `given`."""
        return closure(names, self.definitions, given)

    def order(self, names: Iterable[str], given: Collection[str] = ()) -> dict[str, Formula]:
        """The definitions that those `names` need."""
        needed = self.closure(names, given)
        return {name: each for name, each in self.definitions.items() if name in needed and name not in given}


def in_order(definitions: Mapping[str, Formula]) -> dict[str, Formula]:
    """Each after those that it reads. Raises CycleError."""
    graph = {name: sorted(formula.names & definitions.keys()) for name, formula in definitions.items()}
    return {name: definitions[name] for name in TopologicalSorter(graph).static_order()}


def closure(
    names: Iterable[str], definitions: Mapping[str, Formula], given: Collection[str] = ()
) -> set[str]:
    found, waiting = set(), list(names)
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            if name in definitions and name not in given:
                waiting += definitions[name].names
    return found


def reading(sources: Iterable[str], definitions: Mapping[str, Formula]) -> set[str]:
    """Those `sources`, and all that depend on them among the `definitions`, which are in order."""
    found = set(sources)
    for name, formula in definitions.items():
        if not found.isdisjoint(formula.names):
            found.add(name)
    return found


def defined(definitions: Mapping[str, Formula], scope: dict[str, Dual]) -> dict[str, Dual]:
    """`scope`, with the `definitions` added to it in turn."""
    for name, formula in definitions.items():
        scope[name] = dual(formula, scope)
    return scope


def computed(definitions: Mapping[str, Formula], values: dict[str, _Level]) -> dict[str, _Level]:
    """Like `defined`, without the slopes."""
    for name, formula in definitions.items():
        values[name] = formula.value(values)
    return values


def alias_of(term: str) -> str:
    """A plain name for a term such as d(q) or hh.labor."""
    return re.sub(r"\W+", "_", term).strip("_")[:64]
