"""An `economy`, compiled: its unknowns at rest, the equations for them, and a first point at which all make sense."""

import math
from collections import deque
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import islice
from typing import cast

import numpy as np

from bewley.errors import Place, SolveError
from bewley.models.economy.agents import filled_agent, nested
from bewley.models.economy.houses import with_capital_gains
from bewley.numerics.formulas.derivatives import Dual, dual
from bewley.numerics.formulas.parser import Formula
from bewley.specs.checks import typed
from bewley.specs.dynamics import Transition
from bewley.specs.economy import EconomySpec
from bewley.specs.moving import blamed, require_shape
from bewley.specs.paths import PathError, entries, lookup, replaced
from bewley.specs.planner import PlannerSpec, planner_of
from bewley.specs.spec import Spec
from bewley.system.equations import Names, Statement, defined
from bewley.system.mandate import PLANNER, Mandate
from bewley.system.members import Member, Values
from bewley.system.system import COMING_TO_REST, Given, System, Variant
from bewley_client.text import suggest

# So many points near the guess are tried, before a formula is said to have no value there.
_TRIES = 150
# Large agents are validated at fewer of them: at as many as have so many entries and operations in all.
_TRIED_ENTRIES = 50_000
# A spec is compiled to be checked, and again to be solved.
_LATEST: deque["Economy"] = deque(maxlen=4)


def system_of(spec: EconomySpec) -> "Economy":
    for system in tuple(_LATEST):
        if system.spec is spec:
            return system
    _LATEST.appendleft(system := Economy(spec))
    return system


class Economy(System):
    """A task's parameter has the symbol `Z` for `parameters.Z`, and the path itself for `agents.hh.rho`."""

    spec: EconomySpec

    def __init__(self, spec: EconomySpec, planner: PlannerSpec | None = None) -> None:
        """The economy after a reform has no task, and is given the `planner` of the one before."""
        super().__init__(spec)
        self.parameters = dict(spec.parameters)
        self.stated = Statement(
            spec.parameters,
            spec.variables,
            spec.definitions,
            spec.equations,
            spec.checks,
            spec.predetermined,
            spec.derivatives,
            agents={name: name for name in spec.agents},
        )
        self.names = names = Names(self.stated)
        self._nested = {
            name: nested(name, data, names.own, names.resolve) for name, data in spec.agents.items()
        }
        self._nested = {name: with_capital_gains(each, names) for name, each in self._nested.items()}
        if planner := planner or planner_of(spec.task):
            self.objective = Mandate.of(planner, names, lambda path: path.removeprefix("parameters."))
        names.sort()
        self.members = {name: each.member for name, each in self._nested.items()}
        self.reported = {name: f"aggregates.{name}" for name in (*spec.variables, *spec.definitions)}
        self._require_square()
        self.ranges = {name: guess for name, guess in spec.variables.items() if isinstance(guess, list)}
        self.guess = {name: _middle(guess) for name, guess in spec.variables.items()}
        with np.errstate(all="ignore"):
            self.agents = self._typed_agents()
        for term, (agent, name) in self.names.aggregates.items():
            if name not in (known := self.agents[agent].outputs):
                hint = suggest(term, [f"{agent}.{each}" for each in known])
                message = f"the agent has no aggregate '{name}'. {hint} Others can be added by its 'means'."
                raise SolveError.at(self.names.places[term], message)
        for field, calibration in spec.calibrations.items():
            for path, (low, high) in calibration.unknowns.items():
                symbol = self.symbol(path, (field, "unknowns", path))
                given = self.parameters[symbol]
                self.calibrated[symbol] = path
                self.ranges[symbol] = [low, high]
                self.guess[symbol] = given if low <= given <= high else _middle([low, high])
            for path, level in calibration.targets.items():
                target = self._target(path, (field, "targets", path))
                self.targets[f"{field}.targets.{path}"] = Formula.of(target) - Formula((("number", level),))
        for index, path in enumerate(planner.instruments if planner else ()):
            self.symbol(path, (*PLANNER, "instruments", index))
        self._require_used()

    def _require_square(self) -> None:
        variables, equations = self.spec.variables, self.spec.equations
        if len(variables) != len(equations):
            advice = (
                "If one follows from the others, as a market does by Walras's law, move it to 'checks'."
                if len(equations) > len(variables)
                else "What a formula gives belongs in 'definitions', and a given number in 'parameters'."
            )
            message = (
                f"there are {len(equations)} ({', '.join(equations) or 'none'}) for {len(variables)} variable(s) "
                f"({', '.join(variables) or 'none'}), and there must be as many. {advice}"
            )
            raise SolveError.at("equations", message)

    def _typed_agents(self) -> dict[str, Spec]:
        """The agents at the first start where their numbers are valid, and formulas that need no solve have values."""
        names, feedback = self.names, self.feedback()
        later = self.moved_by(names.aggregates.keys() - feedback)
        early = {name: each for name, each in names.equations.items() if later.isdisjoint(each.names)}
        read = [name for each in names.equations.values() for name in each.names]
        order = names.order(read + [name for each in self.members.values() for name in each.reads])
        order = {name: each for name, each in order.items() if name not in later}
        starts = self.starts(dict.fromkeys(feedback, 1.0))

        def evaluated(point: Values) -> tuple[dict[str, Dual], dict[str, Dual]]:
            # The slope along one line is finite only if all slopes are, and costs no more than the value.
            scope = defined(order, self.scope({}) | {name: (x, {"": 1.0}) for name, x in point.items()})
            return scope, {name: dual(each, scope) for name, each in early.items()}

        guess = {name: np.float64(x) for name, x in next(starts).items()}
        scope, equations = evaluated(guess)
        try:
            self.require_finite(scope, order, equations)
            return self._agents_at({name: x for name, (x, _) in scope.items()})
        except SolveError as error:
            if not (guess and self._may_pass(error)):
                raise
            first = error
        points = list(islice(starts, _TRIES))
        scope, equations = evaluated({name: np.array([each[name] for each in points]) for name in guess})
        total = sum((x + sum(slopes.values()) for x, slopes in (*scope.values(), *equations.values())), 0.0)
        size = sum(1 for _ in entries(self.spec.agents))
        size += sum(len(formula.steps) for each in self.members.values() for formula in each.fields.values())
        for index in np.flatnonzero(np.isfinite(total))[: 2 + _TRIED_ENTRIES // (size + 1)]:
            try:
                return self._agents_at(
                    {name: x[index] if np.ndim(x) else x for name, (x, _) in scope.items()}
                )
            except SolveError as error:
                if not self._may_pass(error):
                    raise
        raise first

    def _agents_at(self, values: Values) -> dict[str, Spec]:
        return {name: each.typed(values) for name, each in self._nested.items()}

    def _may_pass(self, error: SolveError) -> bool:
        """Whether other values of the unknowns could mend it."""
        paths = [each["pointer"].split("/", 3) for each in error.errors]
        return all(
            path[1] != "agents"
            or len(path) < 4
            or self._is_driven(self.members[path[2]], path[3].replace("/", "."))
            for path in paths
        )

    def _is_driven(self, member: Member, path: str) -> bool:
        group = path.rpartition(".")[0]
        return any(field == path or field.startswith(f"{group or path}.") for field in member.fields)

    def with_settings(self, agent: Spec) -> Spec:
        shared = self.spec.solver.model_dump(include={"accuracy", "estimate_error", "tolerance"})
        agent = replaced(agent, "solver", agent.solver.model_copy(update=shared))
        return replaced(agent, "task", self.spec.task) if self.spec.task.type == "panel" else agent

    def value_at(self, path: str, place: Place = ()) -> Given:
        group, _, rest = path.partition(".")
        agent, _, field = rest.partition(".")
        try:
            if group == "agents" and agent in self.members and field:
                with suppress(PathError):
                    given = lookup(self.spec, path)
                    if isinstance(given, str) and (
                        field not in self.members[agent].fields or _has_name(given)
                    ):
                        return given
                return cast("Given", lookup(self.agents[agent], field))
            if group in ("parameters", "agents", "definitions", "equations"):
                return cast("Given", lookup(self.spec, path))
        except PathError as error:
            raise SolveError.at(
                place, str(error).replace(f"'{field}'", f"'{path}'") if field else str(error)
            ) from None
        known = [f"parameters.{name}" for name in self.spec.parameters]
        hint = suggest(path if "." in path else f"parameters.{path}", known)
        if path in self.reported:
            hint = f"'{path}' is not given but found: move a parameter on which it depends."
        elif group in self.members:
            hint = f"Did you mean 'agents.{path}'?"
        raise SolveError.at(place, f"the spec has no parameter '{path[:100]}'. {hint}")

    def symbol(self, path: str, place: Place = ()) -> str:
        value = self.value_at(path, place)
        if not isinstance(value, int | float) or not path.startswith(("parameters.", "agents.")):
            message = "a formula. Move a parameter that it reads."
            if isinstance(value, list):
                message = "a list. Name one entry, after a dot."
            elif value is None:
                message = "not given. Give it a number."
            raise SolveError.at(place, f"'{path}' is {message}")
        if path.startswith("parameters."):
            return path.removeprefix("parameters.")
        _, agent, field = path.split(".", 2)
        self._give_input(agent, field, path)
        self.parameters.setdefault(path, float(value))
        return path

    def formula_parameters(self, values: Mapping[str, float]) -> dict[str, float]:
        return {name: values[name] for name in self.spec.parameters}

    def varied(self, values: Mapping[str, float]) -> Variant:
        return Variant(self, {self.symbol(path): x for path, x in values.items()})

    def reformed(self, task: Transition) -> Variant:
        """A formula that is replaced makes another system."""
        old = {path: self.value_at(path, ("task", "changes", path)) for path in task.changes}
        formulas = {
            path: new
            for path, new in task.changes.items()
            if isinstance(new, str) or isinstance(old[path], str)
        }
        after, values = self, dict[str, float]()
        if formulas:
            data = self.spec.model_dump(exclude_none=True, exclude={"task"})
            try:
                for path, new in formulas.items():
                    data = replaced(data, path, new)
                after = Economy(typed(EconomySpec, data), task.planner)
                after.final_guess = self.final_guess
            except SolveError as error:
                raise blamed(error, ("changes",), "in the new long run") from None
        for path, new in task.changes.items():
            require_shape(new, old[path], ("changes", path))
            if path not in formulas:
                for each in {self, after}:
                    symbols = each.symbols(path, ("task", "changes", path))
                values |= dict(zip(symbols, (x for _, x in entries(new)), strict=True))
        return Variant(after, values)

    def filled(self, solved: Mapping[str, Spec], calibrated: Mapping[str, float]) -> EconomySpec:
        agents = {name: filled_agent(given, solved[name]) for name, given in self.spec.agents.items()}
        spec = self.spec.model_copy(update={"agents": agents})
        for path, x in calibrated.items():
            spec = replaced(spec, path, x)
        return spec

    def _target(self, path: str, place: Place) -> str:
        """Every grid is calibrated, so a figure that meets its target has that limit too."""
        keys = [
            key for index, key in enumerate(path.split(".")) if key != "extrapolated" or index not in (0, 2)
        ]
        if keys[:1] == ["aggregates"] and ".".join(keys[1:]) in self.reported:
            return keys[1]
        if len(keys) > 3 and keys[0] == "agents" and keys[1] in self.members:
            name = ".".join(keys[3:] if keys[2] == "aggregates" else keys[2:])
            if name in self.agents[keys[1]].outputs or keys[2] in ("statistics", "prices"):
                return self.names.resolve(f"{keys[1]}.{name}", place)
        known = [f"aggregates.{name}" for name in self.reported]
        known += [
            f"agents.{name}.aggregates.{each}"
            for name, agent in self.agents.items()
            for each in agent.outputs
        ]
        nearly = next((each for each in known if each.endswith(f".{keys[-1]}")), path) if keys else path
        raise SolveError.at(place, f"no such scalar. {suggest(nearly, known)}")

    def _reach(self, names: Iterable[str]) -> set[str]:
        """The names on which those depend at rest, also by way of agents."""
        found, more = set[str](), set(names)
        while more - found:
            found |= self.names.closure(more)
            agents = {self.names.aggregates[name][0] for name in found & self.names.aggregates.keys()}
            more = {name for agent in agents for name in self.members[agent].reads}
        return found

    def _moved_by_unknowns(self) -> set[str]:
        """The names that depend on them at rest, also by way of agents."""
        found, more = set[str](), set(self.guess)
        while more - found:
            found |= self.moved_by(more)
            agents = {name for name, member in self.members.items() if not found.isdisjoint(member.reads)}
            more = {term for term, (agent, _) in self.names.aggregates.items() if agent in agents}
        return found

    def _require_used(self) -> None:
        equations = self.names.equations | self.targets
        used = self._reach(name for each in equations.values() for name in each.names)
        # A stock that stands only under d() has a unit root, and rests at its given value.
        moving = self.names.closure(self.names.rates[term] for term in used & self.names.rates.keys())
        stocks = [name for name in self.spec.predetermined if name in self.reported]
        used |= moving & self.names.closure(stocks)
        for name in (name for name in self.guess if name not in used):
            if name in self.calibrated:
                place = self.spec.place_of_unknown(self.calibrated[name])
                raise SolveError.at(place, "moves no equation and no target.")
            cause = (
                "it stands only under d(), which is 0 at rest. If it cannot jump, list it in 'predetermined', and "
                f"it rests at its given value. {COMING_TO_REST}"
                if name in self.names.closure(self.names.rates.values())
                else "none of them reads it, by itself, by a definition or by an agent."
            )
            raise SolveError.at(("variables", name), f"no equation pins '{name}' down: {cause}")
        found, changing = self._moved_by_unknowns(), self.moved_by(self.names.rates)
        for name in (name for name, each in equations.items() if found.isdisjoint(each.names)):
            is_dynamic = not changing.isdisjoint(equations[name].names)
            if not (is_dynamic and stocks):
                place = ("equations", name) if name in self.names.equations else tuple(name.split(".", 2))
                hint = (
                    " If it leaves a stock wherever that is, list the stock in 'predetermined'." * is_dynamic
                )
                raise SolveError.at(
                    place, f"at rest it depends on no unknown, so it cannot pin one down.{hint}"
                )


def _middle(guess: float | list[float]) -> float:
    if not isinstance(guess, list):
        return guess
    return math.sqrt(guess[0] * guess[1]) if 0 < 10 * guess[0] <= guess[1] else (guess[0] + guess[1]) / 2


def _has_name(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return True
    return False
