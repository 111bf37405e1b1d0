"""The names of a `control` spec: that each has one meaning, and which of them each formula may read."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import CycleError, TopologicalSorter

from bewley.errors import Place
from bewley.numerics.formulas.parser import FUNCTIONS, after, parse_formula
from bewley.specs.base import fault
from bewley.specs.moves import MAX_SHARED_STEPS, MAX_TOTALS, REGIME, ClaimSpec, Entry, NamedMove
from bewley_client.text import suggest

# A formula's place and text, and the names that it may read.
Reading = tuple[Place, float | str | None, list[str]]


@dataclass(frozen=True)
class ControlNames:
    """What a spec names. Its fields are the spec's own, and `given` has `z`, `t` and `age` where those exist."""

    parameters: Collection[str]
    states: Collection[str]
    controls: Collection[str]
    regimes: list[str]
    definitions: Mapping[str, float | str]
    claims: Mapping[str, ClaimSpec]
    means: Collection[str]
    moves: list[NamedMove]
    entry: Entry | None
    given: list[str]

    @cached_property
    def place(self) -> list[str]:
        """What is known wherever the agent is, before it chooses."""
        return [*self.parameters, *self.states, *self.given, *self.regimes, *self.claims]

    @cached_property
    def slopes(self) -> list[str]:
        return [f"v_{name}" for name in self.states]

    def require_unique(self) -> None:
        """A name has one meaning in formulas, and one in results.

        So a move or a total, which no formula reads, may be called like a parameter or a definition.
        """
        kept = dict.fromkeys(FUNCTIONS, "a function") | dict.fromkeys(self.slopes, "a slope of the value")
        kept |= {f"drift_{name}": "a drift" for name in self.states} | {"z": "the exogenous state"}
        kept |= {"t": "the date"} if "t" in self.given else {}
        kept |= {"age": "the age"} if "age" in self.given else {}
        in_formulas, in_results = dict(kept), dict(kept)
        if self.regimes:
            in_results[REGIME] = "the axis of the regimes"
        if self.entry:
            of_entry = ["mass", "entry", *(f"entry_{name}" for name in ("value", *self.claims))]
            in_results |= dict.fromkeys(of_entry, "an aggregate of agents with 'entry'")
        elif any(each.move.exit for each in self.moves):
            in_results |= dict.fromkeys(["mass", "entry"], "an aggregate of agents who exit")
        for kind, name, place in self._declared():
            groups = [in_formulas] if kind not in ("move", "total", "mean") else []
            groups += [in_results] if kind not in ("parameter", "definition") else []
            for taken in groups:
                if name in taken and not (kind == "total" and taken[name] == "a total"):
                    raise fault(f"this name is already in use, for {taken[name]}. Choose another.", *place)
                taken[name] = f"a {kind}"
            if kind == "mean" and name in self.parameters:
                raise fault("this name is already in use, for a parameter. Choose another.", *place)
            if name == "t" and kind in ("regime", "claim", "move", "total"):
                raise fault("this name is kept for the dates of a path. Choose another.", *place)
            if kind == "total" and list(in_results.values()).count("a total") > MAX_TOTALS:
                raise fault(f"the limit is {MAX_TOTALS} different totals.", *place, code="too_large")

    def _declared(self) -> Iterator[tuple[str, str, Place]]:
        """Each name's kind, the name, and where it is given."""
        for kind in ("parameter", "state", "control", "claim", "definition"):
            yield from ((kind, name, (f"{kind}s", name)) for name in getattr(self, f"{kind}s"))
        yield from (("regime", name, ("regimes", k)) for k, name in enumerate(self.regimes))
        for each in self.moves:
            if each.name:
                yield "move", each.name, each.place if each.is_option else (*each.place, "name")
            yield from (("chosen value", name, (*each.place, "choose", name)) for name in each.move.choose)
            yield from (("total", name, (*each.place, "totals", name)) for name in each.move.totals)
        yield from (("mean", name, ("means", name)) for name in self.means)

    def require_known_keys(self) -> None:
        """Of each move's `to`, of `entry.at` and of each claim's `on`."""
        for each in self.moves:
            self._require_destination(each.move.to, (*each.place, "to"), [*self.states])
        if self.entry:
            exogenous = ["z"] if "z" in self.given else []
            self._require_destination(self.entry.at, ("entry", "at"), [*self.states, *exogenous])
        moves = [each.name for each in self.moves if each.name]
        for claim, own in self.claims.items():
            for name in (name for name in own.on if name not in moves):
                hint = " A jump needs a 'name' for this." if len(moves) < len(self.moves) else ""
                raise fault(
                    f"there is no such move. {suggest(name, moves)}{hint}", "claims", claim, "on", name
                )

    def _require_destination(self, values: Mapping[str, float | str], place: Place, known: list[str]) -> None:
        for name, value in values.items():
            if name in known or (name == REGIME and value in self.regimes):
                continue
            if name == REGIME and self.regimes:
                message = f"there is no regime '{value}'. {suggest(str(value), self.regimes)}"
            elif name == REGIME:
                message = "the agent has no 'regimes'. List their names there."
            elif name in self.regimes:
                message = f'is a regime. Write "regime": "{name}".'
            elif name == "z":
                message = "no move changes z." if "z" in self.given else "the agent has no 'exogenous' state."
            else:
                message = f"there is no such state. {suggest(name, known + [REGIME] * bool(self.regimes))}"
            raise fault(message, *place, name)

    def readings(self) -> Iterator[Reading]:
        """Of the moves, the entry and the claims."""
        acting = [*self.place, *self.controls]
        for each in self.moves:
            move, before = each.move, self._before(each)
            for field in ("when", "rate", "taste"):
                yield (*each.place, field), getattr(move, field), before
            for name, chosen in move.choose.items():
                yield (*each.place, "choose", name, "min"), chosen.min, before
                yield (*each.place, "choose", name, "max"), chosen.max, before
            for name in (name for name in move.to if name in self.states):
                yield (*each.place, "to", name), move.to[name], [*before, *move.choose]
            made = self._at_landing(each)
            yield (*each.place, "payoff"), move.payoff, made
            yield from (((*each.place, "totals", name), x, made) for name, x in move.totals.items())
            for name, claim in self.claims.items():
                yield ("claims", name, "on", each.label), claim.on.get(each.label), made
        for name, claim in self.claims.items():
            yield ("claims", name, "flow"), claim.flow, acting
            yield ("claims", name, "discount"), claim.discount, acting
        if entry := self.entry:
            yield ("entry", "rate"), entry.rate, [*self.parameters]
            yield ("entry", "density"), entry.density, self.place
            for name in (name for name in entry.at if name in (*self.states, "z")):
                yield ("entry", "at", name), entry.at[name], [*self.parameters]

    def _before(self, each: NamedMove) -> list[str]:
        has_controls = not each.is_option and each.move.rate is not None
        return [*self.place, *self.controls] if has_controls else self.place

    def _at_landing(self, each: NamedMove) -> list[str]:
        landed = [*self.claims] if each.move.exit else [*self.states, *self.regimes, *self.claims]
        return [*self._before(each), *each.move.choose, *map(after, landed)]

    @cached_property
    def _chosen(self) -> dict[str, str]:
        """The option that picks each chosen value."""
        return {name: each.label for each in self.moves for name in each.move.choose}

    @cached_property
    def _needs(self) -> dict[str, set[str]]:
        """For each definition, itself and all the others that it reads."""
        graph = {
            name: sorted(parse_formula(x).names & self.definitions.keys())
            for name, x in self.definitions.items()
        }
        needs: dict[str, set[str]] = {}
        try:
            for name in TopologicalSorter(graph).static_order():
                needs[name] = {name}.union(*(needs[other] for other in graph[name]))
        except CycleError as error:
            cycle = error.args[1][::-1]
            raise fault(f"is defined in a cycle: {' needs '.join(cycle)}.", "definitions", cycle[0]) from None
        return needs

    def require_readable(self, readings: Iterable[Reading]) -> None:
        """Refuse a formula that reads what it may not, by itself or through a definition."""
        landed = map(after, [*self.states, *self.regimes, *self.claims])
        anywhere = [*self.place, *self.controls, *self._chosen, *landed, *self.slopes, "v"]
        definitions = {name: parse_formula(self.definitions[name]) for name in self._needs}
        for name, formula in definitions.items():
            self._require_known(formula.names, anywhere, ("definitions", name))
        steps = 0
        for place, source, known in readings:
            if isinstance(source, str):
                names = parse_formula(source).names
                self._require_known(names, known, place)
                for name in sorted(set().union(*(self._needs[x] for x in names & definitions.keys()))):
                    self._require_known(definitions[name].names, known, place, name)
                    steps += len(definitions[name].steps)
            if steps > MAX_SHARED_STEPS:
                message = (
                    f"counted in each formula that reads them, they come to over {MAX_SHARED_STEPS:,} numbers, "
                    "names and operations."
                )
                raise fault(message, "definitions", code="too_large")

    def _require_known(
        self, names: frozenset[str], known: list[str], place: Place, through: str = ""
    ) -> None:
        for name in sorted(names.difference(known, self.definitions)):
            if cause := self._why_not(name, place):
                way = f", as the definition '{through}' does" if through else ""
                raise fault(f"cannot read '{name}'{way}. {cause}", *place)
            raise fault(f"unknown name '{name}'. {suggest(name, [*known, *self.definitions])}", *place)

    def _why_not(self, name: str, place: Place) -> str:
        """Why the formula at `place` may not read a `name`, if that has a meaning elsewhere."""
        if name.startswith("after("):
            landed, known = name[len("after(") : -1], [*self.states, *self.regimes, *self.claims]
            if landed not in known:
                return f"after() takes a state, a regime or a claim. {suggest(landed, known)}"
            if place[0] in ("jumps", "options", "claims") and place[2] in ("payoff", "totals", "on"):
                return "An agent who exits lands nowhere."
            return "Only a move's 'payoff' and 'totals', and a claim's 'on', read the landing."
        if name not in (*self.place, *self.controls, *self._chosen, *self.slopes, "v"):
            if name == "age":
                return "Only an agent with a 'lifetime' has an age."
            is_result = name in self.means or any(name in (x.name, *x.move.totals) for x in self.moves)
            return (
                "It is an aggregate, which only the formulas of an 'economy' can read." if is_result else ""
            )
        if name in self._chosen:
            return (
                f"It is picked as '{self._chosen[name]}' is taken, so only that option's 'to', 'payoff', 'totals' "
                "and 'on' read it. Its limits are its own 'min' and 'max'."
            )
        if place[0] == "states" and place[-1] in ("min", "max"):
            return "A state's bounds read only parameters and regimes."
        if place[0] == "entry" and place[1] != "density":
            return "It is one number, so it reads only parameters."
        if name in self.slopes:
            return "Only a control's 'foc' reads a slope of the value."
        if name not in self.controls:
            return "Only 'reward' and 'means' read the value."
        if place[0] in ("jumps", "options", "claims"):
            return "It is a control, and of the moves only a jump with a 'rate' reads those."
        return "It is a control, which is not yet chosen here."
