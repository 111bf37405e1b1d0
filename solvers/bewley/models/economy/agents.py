"""Reading an agent of an `economy`: which of its numbers the economy's names decide."""

import re
from collections.abc import Callable, Collection, Mapping
from graphlib import CycleError
from typing import Any, NamedTuple

from bewley.errors import Place, SolveError
from bewley.numerics.formulas.parser import Formula, FormulaError, parse_formula, with_definitions
from bewley.specs.checks import typed
from bewley.specs.economy import AGENTS
from bewley.specs.faults import shown
from bewley.specs.moves import MAX_SHARED_STEPS
from bewley.specs.paths import formulas_in, replaced
from bewley.specs.spec import Spec
from bewley.system.equations import alias_of, in_order
from bewley.system.members import Member, Values
from bewley_client.text import suggest

# From a name as it was typed, at a place, to the economy's own name for it. The last argument is for a suggestion.
Resolver = Callable[[str, Place, Collection[str]], str]

_NOT_ECONOMIC = ("grid", "solver", "statistics", "initial_distribution", "revaluation")


class Nested(NamedTuple):
    """An agent as the economy's spec gives it."""

    member: Member
    data: dict[str, Any]
    """Its own spec. Names that its formulas read are among its `parameters`."""

    def typed(self, values: Values) -> Spec:
        """Its spec, where the economy's names have those `values`."""
        data = self.data
        for path, level in self.member.levels(values).items():
            data = replaced(data, path, float(level))
        try:
            return typed(AGENTS[data["model"]], data).editable()
        except SolveError as error:
            raise self.member.blamed(error) from None


def _require_form(name: str, data: Mapping[str, Any], names: Mapping[str, Place]) -> None:
    model = data.get("model")
    if not isinstance(model, str) or model not in AGENTS:
        found = "is required" if model is None else f"cannot be {shown(model)}"
        raise SolveError.at(("agents", name, "model"), f"{found}. An agent is one of {', '.join(AGENTS)}.")
    for field in {"task", "calibration"} & set(data):
        raise SolveError.at(("agents", name, field), "belongs to the whole economy. Move it to the top.")
    for state in set(AGENTS[model].state_names(data)) & set(names):
        raise SolveError.at(names[state], f"is a state of the agent '{name}'. Choose another name.")
    if not isinstance(data.get("parameters", {}), dict):
        raise SolveError.at(("agents", name, "parameters"), "should be an object with named numbers.")
    if not isinstance(data.get("revaluation", {}), dict):
        raise SolveError.at(("agents", name, "revaluation"), 'should be like {"a": "a*q/rest(q)"}.')


class _Terms:
    """An agent's formulas in the economy's names, which win over the agent's own parameters and fields."""

    def __init__(self, name: str, data: Mapping[str, Any], names: Collection[str], resolve: Resolver) -> None:
        self._name, self._data, self._resolve, self._steps = name, data, resolve, 0
        self._names, self._parameters = names, list(data["parameters"])
        self.own = {
            key: x
            for key, x in {**data, **data["parameters"]}.items()
            if isinstance(x, int | float | str) and key not in names and key != "model"
        }
        self._parts: dict[str, Formula] = {}
        self._definitions = data.get("definitions")

    def local(self, path: str) -> set[str]:
        """The names that have the agent's own meaning in the formula at `path`."""
        return AGENTS[self._data["model"]].own_names(self._data, path, {*self._names, *self.own})

    def _place(self, path: str) -> Place:
        return "agents", self._name, *path.split(".")

    def parsed(self, source: object, path: str) -> Formula:
        try:
            if isinstance(source, bool) or not isinstance(source, int | float | str):
                raise FormulaError("should be a number, or a formula as text.")
            return parse_formula(source)
        except (FormulaError, OverflowError) as error:
            raise SolveError.at(self._place(path), str(error)) from None

    def defined(self, source: float | str, path: str, states: Collection[str]) -> Formula:
        """The formula at `path`, with those of the agent's definitions that it reads. They may read its `states`."""
        formula = self.parsed(source, path)
        if not isinstance(self._definitions, dict) or formula.names.isdisjoint(self._definitions):
            return formula
        for name, text in self._definitions.items():
            self.parsed(text, f"definitions.{name}")
        try:
            defined = with_definitions(source, tuple(self._definitions.items()))
        except CycleError:
            return Formula.of(path.rpartition(".")[2])  # the agent's own check names the cycle
        for name in sorted((defined.names - formula.names) & self.local(path) - {*states}):
            message = (
                f"cannot read '{name}', as one of its definitions does. It knows only states and regimes."
            )
            raise SolveError.at(self._place(path), message)
        return defined

    def meaning(self, formula: Formula, path: str, states: Collection[str] = ()) -> Formula:
        """Of the `formula` at `path`. The agent's own names in it are shared, since substituting them multiplies."""
        if all(term in self._names for term in formula.names):
            return formula
        parts: dict[str, Formula] = {}
        waiting = sorted(x for x in formula.names if x in self.own and x not in states)
        while waiting:
            if (term := waiting.pop()) not in parts:
                if term not in self._parts:
                    self._parts[term] = self._resolved(self.parsed(self.own[term], term), path)
                parts[term] = self._parts[term]
                waiting += sorted(x for x in parts[term].names if x in self.own)
                self._steps += len(parts[term].steps) - 1
        if self._steps > MAX_SHARED_STEPS:
            message = (
                f"its own parameters, counted in each field that reads them, come to over {MAX_SHARED_STEPS:,} "
                "numbers, names and operations. Move their formulas to the economy's 'definitions'."
            )
            raise SolveError.at(("agents", self._name), message, "too_large")
        try:
            parts = in_order(parts)
        except CycleError as error:
            cycle = error.args[1][::-1]
            if len(cycle) == 2:  # as in "r": "r", where the economy was meant to have an r
                self._term(cycle[0], path)
            raise SolveError.at(
                self._place(path), f"is defined in a cycle: {' needs '.join(cycle)}."
            ) from None
        return self._resolved(formula, path, states).sharing(parts)

    def _resolved(self, formula: Formula, path: str, states: Collection[str] = ()) -> Formula:
        others = sorted(x for x in formula.names if x not in self.own and x not in states)
        spelt = {term: self._term(term, path) for term in others}
        return formula.substituted(lambda term: Formula.of(spelt.get(term, term)))

    def _term(self, term: str, path: str) -> str:
        known = [*self.local(path), *self._parameters]
        return self._resolve(term, self._place(path), known)


def nested(name: str, given: Mapping[str, Any], names: Mapping[str, Place], resolve: Resolver) -> Nested:
    """The agent that is `given`, in an economy with those `names`."""
    _require_form(name, given, names)
    data = {key: value for key, value in given.items() if key != "revaluation"}
    data["parameters"], fields = dict(data.get("parameters", {})), {}
    terms = _Terms(name, data, names, resolve)
    for path, text in list(formulas_in({key: x for key, x in data.items() if key not in _NOT_ECONOMIC})):
        formula, local = terms.parsed(text, path), terms.local(path)
        local |= {term for term in formula.names if term.startswith("after(") and data["model"] == "control"}
        _require_reachable(data, name, path)
        if formula.names.isdisjoint(local) and not path.startswith("means."):
            fields[path] = terms.meaning(formula, path)
            continue
        for term in sorted(formula.names - local, key=lambda term: (-len(term), term)):
            alias = term if term.isidentifier() else alias_of(term)
            fields[f"parameters.{alias}"] = terms.meaning(Formula.of(term), path)
            data["parameters"][alias] = 0.0
            text = re.sub(rf"(?<![\w.]){re.escape(term)}(?![\w.])", alias, text) if alias != term else text
        data = replaced(data, path, text)
    kind = AGENTS[data["model"]]
    revaluation, states = {}, kind.state_names(data)
    known = [*states, *kind.regime_names(data)]
    for state, source in given.get("revaluation", {}).items():
        path = f"revaluation.{state}"
        if state not in states or state == "z":
            others = [each for each in states if each != "z"]
            raise SolveError.at(
                ("agents", name, "revaluation", state), f"no such asset. {suggest(state, others)}"
            )
        revaluation[state] = terms.meaning(terms.defined(source, path, known), path, known)
    if revaluation:
        data = kind.revaluation_defaults(data) | data
    return Nested(Member(name, fields, revaluation, known), data)


def _require_reachable(data: Any, name: str, path: str) -> None:
    """A key with a dot in it would be taken for two."""
    for key in path.split("."):
        if isinstance(data, dict) and key not in data:
            raise SolveError.at(("agents", name), f"the name in '{path[:100]}' may not have a dot.")
        data = data[int(key) if isinstance(data, list) else key]


def filled_agent(given: Mapping[str, Any], solved: Spec) -> dict[str, Any]:
    """The agent that was `given`, with the defaults and the grid with which it was `solved`."""
    formulas = dict(formulas_in({key: x for key, x in given.items() if key not in ("solver", "revaluation")}))
    data = solved.filled().editable().model_dump(exclude_none=True, exclude={"task", "parameters", "solver"})
    data |= {key: given[key] for key in ("parameters", "solver", "revaluation") if key in given}
    # Nodes that follow a formula are chosen again.
    if solved.moves_bounds(formulas) or any(path.endswith((".min", ".max")) for path in formulas):
        data["grid"] = given.get("grid", {})
    if solved.moves_chain(formulas):
        data[solved.process_field] = given[solved.process_field]
    for path, text in formulas.items():
        data = replaced(data, path, text)
    return data
