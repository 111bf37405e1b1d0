"""An `economy`, compiled: its unknowns at rest, the equations for them, and a first point at which all make sense."""

import math
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from bewley.errors import Place, SolveError, suggest
from bewley.numerics.formulas.derivatives import FIXED, Dual, dual
from bewley.numerics.formulas.parser import Formula
from bewley.specs.cost import seconds
from bewley.specs.data import Estimate
from bewley.specs.dynamics import Transition
from bewley.specs.economy import EconomySpec
from bewley.specs.linear import AggregateShocks
from bewley.specs.paths import PathError, entries, lookup
from bewley.specs.spec import Spec
from bewley.specs.tasks import Sweep
from bewley.system.equations import Names, defined
from bewley.system.members import Member

# So many points near the guess are tried, before a formula is said to have no value there.
_TRIES = 150
# Large agents are validated at fewer of them: at as many as have so many entries and operations in all.
_TRIED_ENTRIES = 50_000
COMING_TO_REST = (
    "Write what grows in variables that come to rest, such as inflation in place of the price level."
)
# A spec is compiled to be checked, and again to be solved.
_LATEST: deque["System"] = deque(maxlen=4)


def system_of(spec: EconomySpec) -> "System":
    for system in tuple(_LATEST):
        if system.spec is spec:
            return system
    _LATEST.appendleft(system := System(spec))
    return system


class System:
    """A task's parameter is known by a symbol: `Z` for `parameters.Z`, and the path itself for `agents.hh.rho`."""

    def __init__(self, spec: EconomySpec) -> None:
        self.spec, self.names = spec, Names(spec)
        self.members, self.parameters = self.names.members, dict(spec.parameters)
        self.reported = [*spec.variables, *spec.definitions]
        self._require_square()
        self.ranges = {name: guess for name, guess in spec.variables.items() if isinstance(guess, list)}
        self.guess = {name: _middle(guess) for name, guess in spec.variables.items()}
        self.final_guess: Mapping[str, float] = FIXED
        """Where the search for a new long run starts, if not at the old one."""
        self.calibrated: dict[str, str] = {}
        """For each symbol that the calibration finds, its path."""
        self.targets: dict[str, Formula] = {}
        """As equations, by their dotted paths in the spec."""
        with np.errstate(all="ignore"):
            self.agents = self._typed_agents()
        """At a point near the guess."""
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

    def scope(self, values: Mapping[str, Any], moving: Mapping[str, Any] = FIXED) -> dict[str, Dual]:
        """At rest: the parameters and other fixed `values`, and those that are `moving`, in which slopes are taken."""
        fixed = dict.fromkeys(self.names.rates, 0.0) | self.parameters | dict(values)
        return {name: (np.float64(x), FIXED) for name, x in fixed.items()} | {
            name: (np.float64(x), {name: 1.0}) for name, x in moving.items()
        }

    def feedback(self) -> list[str]:
        """The aggregates on which agents' own inputs depend."""
        read = self.names.closure(name for each in self.members.values() for name in each.reads)
        return [name for name in self.names.aggregates if name in read]

    def moved_by(self, sources: Collection[str], *, through_agents: bool = False) -> set[str]:
        """Those names, and all that depend on any of them."""
        readers = defaultdict[str, list[str]](list)
        reads = {name: each.names for name, each in self.names.definitions.items()}
        if through_agents:
            reads |= {f"agents.{name}": frozenset(each.reads) for name, each in self.members.items()}
            reads |= {term: frozenset([f"agents.{x[0]}"]) for term, x in self.names.aggregates.items()}
        for name, read in reads.items():
            for each in read:
                readers[each].append(name)
        found, waiting = set(), list(sources)
        while waiting:
            if (name := waiting.pop()) not in found:
                found.add(name)
                waiting += readers[name]
        return found

    def _typed_agents(self) -> dict[str, Spec]:
        """The agents at the first start where their numbers are valid, and formulas that need no solve have values."""
        names, feedback = self.names, self.feedback()
        later = self.moved_by(names.aggregates.keys() - feedback)
        early = {name: each for name, each in names.equations.items() if later.isdisjoint(each.names)}
        read = [name for each in names.equations.values() for name in each.names]
        order = names.order(read + [name for each in self.members.values() for name in each.reads])
        order = {name: each for name, each in order.items() if name not in later}
        starts = self.starts(dict.fromkeys(feedback, 1.0))

        def evaluated(point: Mapping[str, Any]) -> tuple[dict[str, Dual], dict[str, Dual]]:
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

    def _agents_at(self, values: Mapping[str, Any]) -> dict[str, Spec]:
        return {name: each.typed(values) for name, each in self.members.items()}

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

    def value_at(self, path: str, place: Place) -> Any:
        """What the spec has at a task's `path`: a number, a list or a formula."""
        group, _, rest = path.partition(".")
        agent, _, field = rest.partition(".")
        try:
            if group == "agents" and agent in self.members and field:
                given = _entry(self.spec.agents[agent], field)
                is_formula = isinstance(given, str) and (
                    field not in self.members[agent].fields or _has_name(given)
                )
                return given if is_formula else lookup(self.agents[agent], field)
            if group in ("parameters", "agents", "definitions", "equations"):
                return lookup(self.spec, path)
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

    def symbol(self, path: str, place: Place) -> str:
        """The symbol of the number at `path`, which from now on is one of the `parameters`."""
        value = self.value_at(path, place)
        if not isinstance(value, int | float) or not path.startswith(("parameters.", "agents.")):
            advice = (
                "Name one entry, after a dot."
                if isinstance(value, list)
                else "Move a parameter that it reads."
            )
            kind = "a list" if isinstance(value, list) else "a formula" if value is not None else "not given"
            raise SolveError.at(
                place, f"'{path}' is {kind}. {advice if value is not None else 'Give it a number.'}"
            )
        if path.startswith("parameters."):
            return path.removeprefix("parameters.")
        _, agent, field = path.split(".", 2)
        old = self.members[agent]
        old.fields[field] = Formula.of(path)
        self.members[agent] = replace(old)  # which forgets what it has worked out from its fields
        self.parameters.setdefault(path, float(value))
        return path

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

    def reach(self, names: Iterable[str]) -> set[str]:
        """The names on which those depend at rest, also by way of agents."""
        found, more = set[str](), set(names)
        while more - found:
            found |= self.names.closure(more)
            agents = {self.names.aggregates[name][0] for name in found & self.names.aggregates.keys()}
            more = {name for agent in agents for name in self.members[agent].reads}
        return found

    def _require_used(self) -> None:
        equations = self.names.equations | self.targets
        used = self.reach(name for each in equations.values() for name in each.names)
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
        found, changing = self.moved_by(self.guess, through_agents=True), self.moved_by(self.names.rates)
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

    @property
    def cost_seconds(self) -> float:
        task, size = self.spec.task, len(self.guess) + len(self.names.definitions)
        own = sum(3 * seconds(agent.model_copy(update={"task": task})) for agent in self.agents.values())
        if isinstance(task, Estimate):
            return own + 1e-2 * size * (1 + len(task.unknowns)) ** 2
        if isinstance(task, Transition | AggregateShocks):
            return own + 1e-2 * size + 1e-7 * (len(self.guess) + 40 * len(self.agents)) ** 3
        return own + 2e-4 * (5 + size) * (len(task.values) if isinstance(task, Sweep) else 1)


def _middle(guess: float | list[float]) -> float:
    if not isinstance(guess, list):
        return guess
    return math.sqrt(guess[0] * guess[1]) if 0 < 10 * guess[0] <= guess[1] else (guess[0] + guess[1]) / 2


def _entry(data: Any, path: str) -> Any:
    """What plain data have at a dotted path, or None."""
    for key in path.split("."):
        if isinstance(data, list):
            data = data[int(key)] if key.isdecimal() and len(key) < 10 and int(key) < len(data) else None
        else:
            data = data.get(key) if isinstance(data, dict) else None
    return data


def _has_name(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return True
    return False
