"""The user's own control problem."""

import math
from collections.abc import Collection, Iterator, Mapping
from functools import lru_cache
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.breaks import tests_equality
from bewley.numerics.formulas.parser import Formula, definitions_read, with_definitions
from bewley.numerics.grids.bounds import SAME_PLACE, followed, is_ordered, without_rounding
from bewley.numerics.markov.chains import Chain, with_regimes
from bewley.specs.base import (
    FormulaSource,
    Listed,
    Name,
    NotBoolean,
    NumberOrFormula,
    Part,
    Positive,
    fault,
    fresh,
)
from bewley.specs.control_names import ControlNames, Reading
from bewley.specs.distributions import DistributionSpec, Point, require_level
from bewley.specs.grid import Axis, Crowd, require_nodes_at
from bewley.specs.moves import (
    IF_ANY,
    MAX_CLAIMS,
    MAX_DEFINITIONS,
    MAX_JUMPS,
    MAX_OPTIONS,
    MAX_REGIMES,
    REGIME,
    ClaimSpec,
    Entry,
    NamedMove,
    Option,
    StateJump,
)
from bewley.specs.paths import formulas_in, replaced
from bewley.specs.processes import Process, ProcessSpec
from bewley.specs.spec import AgeGrid, Spec
from bewley_client.text import suggest

MAX_NODES = 200_000
DATES, _MAX_NODE_DATES = 201, 10_000_000
_MOST_SUBSTEPS = 64
# The steps of a lifetime before it is refined, and the most. A quarter of the first still shows a profile's hump.
_FIRST_AGES, _MOST_AGES = 40, 2560
# Each node of each age keeps its policy and its moves, in about 250 bytes.
_MAX_NODE_AGES = 4_000_000
AGE = "age"
# With a finite life, by the number of states. A plane with fewer would get its errors from finer grids, at far more
# cost. Three states start from so few with or without one.
_FIRST_POINTS = {1: 201, 2: 41, 3: 25}
# A path solves each node at every age and date, so a life starts from fewer.
_FIRST_POINTS_IN_A_LIFE = 65
# Half as many cells must still show a distribution's two tails.
_FEWEST_POINTS = 13
# The values of each state at which a formula for the discount rate is read, to find a typical one.
_SAMPLES = 9


class StateVariable(Part):
    """dx = drift dt + volatility dW between min and max.

    The drift and the volatility are formulas in the states, the controls and `z`.
    """

    min: NumberOrFormula
    """A number, or a formula in the parameters and the regimes."""
    max: NumberOrFormula
    """A number, or a formula in the parameters and the regimes."""
    drift: FormulaSource
    volatility: FormulaSource = 0.0
    """Each state has its own dW."""
    differences: Literal["upwind", "central"] | None = None
    """`central` (second order) where the solver chooses the points, unless a control sets the volatility."""


class ControlVariable(Part):
    """Its bounds are formulas in the states and `z`."""

    min: FormulaSource
    max: FormulaSource
    foc: FormulaSource | None = None
    """Its best value, from the states, `z` and the slopes `v_<state>`. It starts the search, and is checked."""


def _keys(group: object) -> list[str]:
    return list(group) if isinstance(group, dict) else []


@lru_cache(maxsize=64)
def _bounds(
    ends: tuple[Formula, Formula], parameters: tuple[tuple[str, float], ...], regimes: tuple[str, ...]
) -> Array:
    indicators = dict(zip(regimes, np.eye(len(regimes)), strict=True))
    # Adding zero turns -0.0 into 0.
    bounds = np.array([end.raw(dict(parameters) | indicators) for end in ends]).reshape(2, -1) + 0.0
    bounds = without_rounding(bounds) if regimes else bounds
    bounds.flags.writeable = False
    return bounds


@lru_cache(maxsize=40)
def _chain(z: Chain, regimes: tuple[str, ...], bounds: tuple[tuple[str, bytes], ...]) -> Chain:
    return with_regimes(z, regimes, {name: np.frombuffer(x).reshape(2, -1) for name, x in bounds})


class ControlSpec(Spec):
    """rho v = max over the controls of reward + v' drift, with volatility and the jumps of an exogenous state."""

    process_field: ClassVar = "exogenous"
    power: ClassVar = 1.0
    most_nodes: ClassVar = MAX_NODES
    # Its formulas are read again at each date. This many usually meet the steps' aim, with little to spare.
    first_steps: ClassVar = 64

    model: Literal["control"]
    rho: NumberOrFormula | None = None  # type: ignore[assignment]
    """The discount rate: a number, or a formula in the states, the controls and `z`."""
    states: Annotated[dict[Name, StateVariable], Field(min_length=1, max_length=3)]
    controls: Annotated[dict[Name, ControlVariable], Field(max_length=4), IF_ANY] = fresh({})
    regimes: Annotated[Listed[Name], Field(max_length=MAX_REGIMES), IF_ANY] = fresh([])
    """Names of the discrete states between which moves lead. In a formula each is 1 in that regime, and else 0."""
    definitions: Annotated[dict[Name, FormulaSource], Field(max_length=MAX_DEFINITIONS), IF_ANY] = fresh({})
    """Named formulas. A formula may read one if it could read all that is in it."""
    reward: FormulaSource
    """The flow to maximise, as a formula in the states, the controls, `z` and the value `v`."""
    correlation: FormulaSource | None = None
    """Of the two states' noises."""
    jumps: Annotated[Listed[StateJump], Field(max_length=MAX_JUMPS), IF_ANY] = fresh([])
    """Moves that befall the agent."""
    options: Annotated[dict[Name, Option], Field(max_length=MAX_OPTIONS), IF_ANY] = fresh({})
    """Moves that the agent chooses, by name."""
    entry: Entry | None = None
    """Where entrants start. It is needed if any move is an exit, and with a `lifetime`."""
    claims: Annotated[dict[Name, ClaimSpec], Field(max_length=MAX_CLAIMS), IF_ANY] = fresh({})
    """Present values under the agent's own policy, by name. Every formula but a state's bounds may read them."""
    horizon: Positive | None = None
    """With one, formulas may use the date `t`, and `grid.t` sets the dates."""
    lifetime: Positive | None = None
    """The length of life. Cohorts then overlap, formulas may use `age`, and `grid.age` sets its steps."""
    terminal: FormulaSource | None = None
    """The value at the horizon or at the end of life, as a formula in the states and `z`. By default 0."""
    substeps: Annotated[int, Field(ge=1, le=_MOST_SUBSTEPS), NotBoolean] | None = None
    """The solver's steps between two dates. It chooses them along with a state's points, and otherwise takes one."""
    exogenous: ProcessSpec | None = None
    """The process `z`."""
    means: Annotated[dict[Name, FormulaSource], Field(max_length=50)] = fresh({})
    """Formulas whose stationary means to report. They may read the value `v` too."""
    initial_distribution: DistributionSpec | None = None
    """It matters where there are several stationary distributions. By default, the first node."""
    grid: dict[Name, Axis] = fresh({})

    @model_validator(mode="after")
    def _suits_its_lifetime(self) -> Self:
        if not self.lifetime:
            return self
        if self.horizon:
            message = (
                "give either 'lifetime', where cohorts overlap, or 'horizon', where all end at one date."
            )
            raise fault(message, "lifetime")
        if not self.entry:
            raise fault("is required with a 'lifetime'. Say where the newborn start.", "entry")
        if self.initial_distribution:
            raise fault("with a 'lifetime', agents start where 'entry' says.", "initial_distribution")
        given = self.given_axis(AGE)
        for field in (field for field in ("nodes", "power", "crowd") if getattr(given, field)):
            raise fault("the steps of age are equal, so give only their 'points'.", "grid", AGE, field)
        if (given.points or 0) > _MOST_AGES + 1:
            raise fault(f"the limit is {_MOST_AGES + 1:,}.", "grid", AGE, "points", code="too_large")
        return self

    @model_validator(mode="after")
    def _suits_its_horizon(self) -> Self:
        if not self.horizon:
            return self
        if self.entry:
            raise fault(
                "cannot be combined with a 'horizon', where those who exit are not replaced.",
                "entry",
            )
        if self.claims:
            raise fault("cannot be combined with a 'horizon', at which they would have no value.", "claims")
        is_riskless = not (self.exogenous or any(state.volatility for state in self.states.values()))
        is_timed = self.moves and all(each.move.rate is None for each in self.moves)
        if is_riskless and is_timed and isinstance(self.initial_distribution, Point):
            message = (
                "with a 'horizon', agents who start at one point and face no risk all move at one date, which the grid "
                "would blur. Spread the start, or leave it out for the value and the policies alone."
            )
            raise fault(message, "initial_distribution")
        if self.task.type == "panel" and not self.has_only_plain_jumps:
            raise fault(
                "with a 'horizon', a panel follows only jumps with a 'rate' and 'to', and no other moves.",
                "task",
                "type",
            )
        for name in (
            name for name, x in self.means.items() if "v" in self.formula(x).names and not self.hides_value
        ):
            raise fault("cannot read the value 'v' where there is a 'horizon'.", "means", name)
        return self

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        given = [*(["z"] if self.exogenous else []), *self._date]
        groups = self.parameters, self.states, self.controls, self.regimes, self.definitions, self.claims
        names = ControlNames(*groups, self.means, self.moves, self.entry, given)
        names.require_unique()
        names.require_known_keys()
        without_foc = [name for name, control in self.controls.items() if control.foc is None]
        if 0 < len(without_foc) < len(self.controls):
            raise fault(
                "give every control a first-order condition, or none.", "controls", without_foc[0], "foc"
            )
        readings = [*self._formulas(names.place, names.slopes), *names.readings()]
        names.require_readable(readings)
        for place, source, _ in readings if self.lifetime else ():
            if isinstance(source, str) and tests_equality(self.formula(source), AGE):
                raise fault("age equals a number only for an instant. Compare it by >= or <.", *place)
        return self

    def _formulas(self, given: list[str], slopes: list[str]) -> Iterator[Reading]:
        chosen = [*given, *self.controls]
        yield ("rho",), self.rho, chosen
        yield ("correlation",), self.correlation, chosen
        for name, source in self.means.items():
            yield ("means", name), source, [*chosen, "v"]
        for name, state in self.states.items():
            yield ("states", name, "min"), state.min, [*self.parameters, *self.regimes]
            yield ("states", name, "max"), state.max, [*self.parameters, *self.regimes]
            yield ("states", name, "drift"), state.drift, chosen
            yield ("states", name, "volatility"), state.volatility, chosen
        yield ("reward",), self.reward, [*chosen, "v"]
        yield ("terminal",), self.terminal, given
        for name, control in self.controls.items():
            yield ("controls", name, "min"), control.min, given
            yield ("controls", name, "max"), control.max, given
            yield ("controls", name, "foc"), control.foc, given + slopes

    @model_validator(mode="after")
    def _states_have_room(self) -> Self:
        """A state may be fixed in some regimes, as a renter's mortgage is."""
        for name in self.states:
            bounds = self.bounds(name)
            for regime, (low, high) in zip(self.regimes or [""], bounds.T.tolist(), strict=True):
                where = f" in the regime '{regime}'" if regime else ""
                for end, x in (("min", low), ("max", high)):
                    if not math.isfinite(x):
                        raise fault(f"must be finite, but is {x}{where}.", "states", name, end)
                if high < low or (bounds[0] == bounds[1]).all():
                    raise fault(f"must be above min, which is {low:g}{where}.", "states", name, "max")
            require_nodes_at(self.given_axis(name), np.unique(bounds), name)
        return self

    @model_validator(mode="after")
    def _entrants_have_a_place(self) -> Self:
        entry = self.entry
        if entry is None:
            for each in (each for each in self.moves if each.move.exit and not self.horizon):
                message = f"is required, since agents exit by '{each.label}'. Say where those start who replace them."
                raise fault(message, "entry")
            return self
        regime = self.regimes.index(str(entry.at.get(REGIME, self.regimes[0]))) if self.regimes else 0
        for name in self.states:
            low, high = self.bounds(name)[:, regime]
            if name in entry.at:
                if not low <= (x := self.number(entry.at[name])) <= high:
                    message = f"must lie within the state's bounds, from {low:g} to {high:g}, but is {x:g}."
                    raise fault(message, "entry", "at", name)
            elif entry.density is None and low < high:
                raise fault("is required, or else a 'density' over this state.", "entry", "at", name)
        if entry.rate is not None and not 0 <= (rate := self.number(entry.rate)) < math.inf:
            raise fault(f"is a flow of entrants, so it must be at least 0, but is {rate:g}.", "entry", "rate")
        return self

    @model_validator(mode="after")
    def _parts_have_a_meaning(self) -> Self:
        if self.terminal is not None and not self.has_finite_life:
            raise fault(
                "is the value at the 'horizon', or at the end of a 'lifetime', so it needs one.", "terminal"
            )
        if self.substeps is not None and not self.horizon:
            raise fault("are steps in time up to the 'horizon', so they need one.", "substeps")
        if self.correlation is not None and len(self.states) != 2:
            there = "is one state" if len(self.states) == 1 else "are three states"
            raise fault(f"is that of two states' noises, but there {there}.", "correlation")
        ends = {name: self.span(name) for name in self.states}
        ends |= dict.fromkeys(self._date, (0.0, self.horizon or self.lifetime or 0.0))
        for name, axis in self.grid.items():
            if name not in ends:
                raise fault(f"there is no such state. {suggest(name, self.states)}", "grid", name)
            low, high = ends[name]
            gaps = [abs(x - end) for x, end in ((axis.low, low), (axis.high, high)) if x is not None]
            if max(gaps, default=0) > SAME_PLACE * (high - low):
                raise fault(f"must run between the state's own bounds, {low:g} and {high:g}.", "grid", name)
        return self

    @classmethod
    def state_names(cls, data: Mapping[str, object]) -> list[str]:
        exogenous = ["z"] if data.get("exogenous") else []
        return [*_keys(data.get("states")), *exogenous]

    @classmethod
    def own_names(cls, data: Mapping[str, object], path: str, defined: Collection[str]) -> set[str]:
        names = {*cls.state_names(data), *_keys(data.get("controls"))}
        names |= {f"v_{name}" for name in _keys(data.get("states"))}
        names |= {*cls.regime_names(data), *_keys(data.get("claims")), *_keys(data.get("definitions"))}
        options = data.get("options")
        for option in options.values() if isinstance(options, dict) else ():
            names.update(_keys(option.get("choose")) if isinstance(option, dict) else ())
        if data.get("horizon"):
            names.add("t")
        if data.get("lifetime"):
            names.add(AGE)
        if path.partition(".")[0] in ("reward", "means", "definitions") and "v" not in defined:
            names.add("v")
        return names

    def formula(self, source: float | str) -> Formula:
        if not isinstance(source, str):
            return Formula.number(source)
        return with_definitions(source, tuple(self.definitions.items()))

    def number(self, source: float | str) -> float:
        """A formula in the parameters alone."""
        return source if isinstance(source, float) else float(self.formula(source).raw(self.parameters))

    @property
    def moves(self) -> list[NamedMove]:
        """The jumps, and then the options."""
        jumps = [NamedMove(jump.name, ("jumps", k), jump) for k, jump in enumerate(self.jumps)]
        return jumps + [NamedMove(name, ("options", name), option) for name, option in self.options.items()]

    @property
    def has_moves(self) -> bool:
        """Or any of what goes with them."""
        return bool(self.jumps or self.options or self.regimes or self.entry or self.claims)

    @property
    def has_exits(self) -> bool:
        return any(each.move.exit for each in self.moves)

    @property
    def has_instant_moves(self) -> bool:
        return any(each.move.rate is None for each in self.moves)

    @property
    def has_only_plain_jumps(self) -> bool:
        """Whether all that it has of moves is jumps at a rate between places."""
        is_plain = all(not x.model_dump(exclude_none=True, exclude={"rate", "to"}) for x in self.jumps)
        return is_plain and not (self.options or self.regimes or self.entry or self.claims)

    def bounds(self, state: str) -> Array:
        """Its min and its max in each regime: (2, regimes or 1)."""
        low, high = self.formula(self.states[state].min), self.formula(self.states[state].max)
        read = tuple(
            (name, self.parameters[name]) for name in (low.names | high.names) & self.parameters.keys()
        )
        return _bounds((low, high), read, tuple(self.regimes))

    def span(self, state: str) -> tuple[float, float]:
        """Its least min and its greatest max, over the regimes."""
        own = self.states[state]
        if isinstance(own.min, float) and isinstance(own.max, float):
            return own.min, own.max
        lows, highs = self.bounds(state).tolist()
        return min(lows), max(highs)

    def chain(self) -> Chain:
        """z in each regime."""
        if not self.regimes:
            return self.exogenous_chain()
        bounds = {name: self.bounds(name) for name in self.states}
        differing = tuple((name, x.tobytes()) for name, x in bounds.items() if (x != x[:, :1]).any())
        return _chain(self.exogenous_chain(), tuple(self.regimes), differing)

    @property
    def bound_fields(self) -> tuple[str, ...]:
        fields = []
        for name, state in self.states.items():
            fields += [f"states.{name}.min", f"states.{name}.max"]
            for end in (end for end in (state.min, state.max) if isinstance(end, str)):
                formula = self.formula(end)
                fields += [f"parameters.{each}" for each in sorted(formula.names & self.parameters.keys())]
                fields += [
                    f"definitions.{each}" for each in definitions_read(end, (*self.definitions.items(),))
                ]
        return tuple(fields)

    def limit_of(self, axis: str) -> str:
        return f"states.{axis}.min"

    def moving_bounds(self) -> list[Array]:
        return [self.bounds(name) for name in self.states]

    def grid_following(self, values: Mapping[str, object]) -> dict[str, object]:
        moved = {path: values[path] for path in self.bound_fields if path in values}
        fields: dict[str, object] = {}
        for name in self.grid.keys() & self.states.keys() if moved else ():
            fields |= {f"grid.{name}.min": None, f"grid.{name}.max": None}
            if (nodes := self.grid[name].nodes) and all(isinstance(x, int | float) for x in moved.values()):
                spec = self
                for path, x in moved.items():
                    spec = replaced(spec, path, x)
                if is_ordered(spec.bounds(name)):
                    fields[f"grid.{name}.nodes"] = followed(
                        np.array(nodes), self.bounds(name), spec.bounds(name)
                    ).tolist()
        return fields

    @property
    def _date(self) -> list[str]:
        """The name of the time that its formulas may read, if there is one."""
        return ["t"] if self.horizon else [AGE] if self.lifetime else []

    @property
    def life_field(self) -> str:  # type: ignore[override]
        return "lifetime" if self.lifetime else "horizon"

    @property
    def age_grid(self) -> AgeGrid | None:
        if not self.lifetime:
            return None
        return AgeGrid(self.lifetime, (self.given_axis(AGE).points or _FIRST_AGES + 1) - 1)

    def with_ages(self, steps: int) -> Self:
        return self.with_grid({AGE: Axis(points=steps + 1)}, None) if self.lifetime else self

    def formulas(self) -> dict[str, Formula]:
        """All that are given as text, by dotted path, with the definitions that they read."""
        data = self.model_dump(exclude={"model", "task", "solver", "calibration", "definitions"})
        return {path: self.formula(text) for path, text in formulas_in(data)}

    @property
    def lacks_distribution(self) -> str:
        needs_start = self.horizon and not self.initial_distribution
        return "with a 'horizon', agents need an 'initial_distribution'" if needs_start else ""

    @property
    def has_finite_life(self) -> bool:
        return bool(self.horizon or self.lifetime)

    @property
    def dates(self) -> Axis:
        return self.given_axis("t").completed(min=0.0, max=self.horizon, points=DATES, power=1.0)

    @property
    def time_steps(self) -> int:
        return (self.dates.size or 1) * (self.substeps or 1)

    @property
    def node_limit(self) -> int:
        if life := self.age_grid:
            return min(self.most_nodes, _MAX_NODE_AGES // life.steps)
        return min(self.most_nodes, _MAX_NODE_DATES // self.time_steps) if self.horizon else self.most_nodes

    @property
    def refinement_limit(self) -> float:
        """With a horizon every node is solved at every step, and costs twice as much with two states.

        Fewer dates than the default save little, since the short steps before the horizon remain.
        """
        if self.lifetime:  # the grids that measure its error are held too
            return min(super().refinement_limit, self.node_limit / 3) / self.regime_count
        steps = max(self.dates.size or 1, DATES) * (self.substeps or 1)
        by_steps = _MAX_NODE_DATES / (2 * len(self.states) * steps) if self.horizon else np.inf
        by_steps /= 1 if self.has_only_plain_jumps else 2  # each step keeps its moves too
        return min(super().refinement_limit, by_steps) / self.regime_count

    @property
    def most_substeps(self) -> int:
        if self.lifetime:
            return 1 if self.given_axis(AGE).points else _MOST_AGES // _FIRST_AGES
        return _MOST_SUBSTEPS if self.horizon and self.substeps is None else 1

    def with_substeps(self, substeps: int) -> Self:
        if self.lifetime:
            return self if self.given_axis(AGE).points else self.with_ages(substeps * _FIRST_AGES)
        return self.model_copy(update={"substeps": self.substeps or substeps}) if substeps > 1 else self

    @property
    def first_points(self) -> int:
        count = len(self.states)
        if count == 3:
            # With many exogenous states or dates, fewer points leave room to refine the axis that needs it.
            side = (self.refinement_limit / 2 / (self.process.states if self.process else 1)) ** (1 / 3)
            return min(max(4 * int(side / 4) + 1, _FEWEST_POINTS), _FIRST_POINTS[count])
        if self.lifetime and count == 1:
            return _FIRST_POINTS_IN_A_LIFE
        return _FIRST_POINTS[count] if self.has_finite_life else super().first_points

    @property
    def reads_value(self) -> bool:
        """A `v` of the user's own hides the value."""
        return "v" in self.formula(self.reward).names and not self.hides_value

    @property
    def hides_value(self) -> bool:
        return "v" in (*self.parameters, *self.states, *self.controls, *self.regimes, *self.claims)

    @property
    def discount_rate(self) -> float:
        """Where it is a formula, its median over the states, with each control halfway between its bounds."""
        if not isinstance(self.rho, str):
            return super().discount_rate
        known: dict[str, Array | float] = {**self.parameters, "z": self.chain().mean}
        known.update(dict.fromkeys(self._date, 0.0))
        known.update(dict.fromkeys(self.claims, 1.0))
        samples = [np.linspace(*self.span(name), _SAMPLES) for name in self.states]
        *nodes, regime = np.ix_(*samples, np.arange(self.regime_count, dtype=np.float64))
        known.update(zip(self.states, nodes, strict=True))
        known.update({name: 1.0 * (regime == k) for k, name in enumerate(self.regimes)})
        for name, control in self.controls.items():
            known[name] = (self.formula(control.min).raw(known) + self.formula(control.max).raw(known)) / 2
        rates = self.formula(self.rho).raw(known)
        return float(np.median(rates[rates > 0])) if (rates > 0).any() else 0.0

    def check_economics(self) -> None:
        super().check_economics()
        if not (self.has_finite_life or 0 < self.discount_rate < np.inf):
            raise SolveError.at("rho", "must be above 0, unless there is a 'horizon' or a 'lifetime'.")
        if self.entry and self.exogenous and "z" in self.entry.at:
            require_level(self.number(self.entry.at["z"]), self.exogenous, "entry.at.z")
        if self.has_own_entry and not (self.has_exits or self.lifetime):
            message = "no move is an exit, so agents never leave and their mass grows without end. Add one."
            raise SolveError.at("entry.rate", message, "no_solution")

    def filled(self) -> Self:
        return self.model_copy(update={"grid": self.grid | {"t": self.dates}}) if self.horizon else self

    @property
    def outputs(self) -> dict[str, bool]:
        place = [*self.states, *(["z"] if self.exogenous else []), *self.regimes]
        outputs = dict.fromkeys(place, True) | dict.fromkeys(
            [*self.controls, *self.claims, *self.rates], False
        )
        if self.entry:
            outputs |= {"mass": True} | {f"entry_{name}": False for name in ("value", *self.claims)}
        if self.horizon and self.has_exits:
            outputs["mass"] = True
        fixed = {*place, *self.parameters, *([AGE] if self.lifetime else [])}
        return outputs | {name: self.formula(source).names <= fixed for name, source in self.means.items()}

    def is_exogenous(self, output: str, moved: Collection[str]) -> bool:
        """Exits and entry change the mix of z."""
        is_fixed = not self.entry and not any(path.startswith("definitions.") for path in moved)
        return is_fixed and super().is_exogenous(output, moved)

    @property
    def rates(self) -> list[str]:
        """The `outputs` that count moves per unit of time."""
        moves = self.moves
        totals = dict.fromkeys(name for each in moves for name in each.move.totals)
        return [*(each.name for each in moves if each.name), *totals, *(["entry"] if self.entry else [])]

    @property
    def lumps(self) -> list[str]:
        instant = [each for each in self.moves if each.move.rate is None]
        names = {name for each in instant for name in (each.name, *each.move.totals)}
        if self.entry and self.entry.rate is None and any(each.move.exit for each in instant):
            names.add("entry")
        return [name for name in self.rates if name in names]

    @property
    def borders_with_slopes(self) -> list[str]:
        """Each `when`, unless the value may jump at its border and agents may land on both sides of it.

        It can jump where a state has no noise, and at a barrier that an option would avoid. A landing is shared between
        nodes wherever the border lies between them, so it would miss those whom the border passes.
        """
        instant = [each for each in self.moves if each.move.rate is None]
        landings = [x for each in self.moves for name, x in each.move.to.items() if name in self.states]
        is_scattered = bool(self.entry and self.entry.density) or any(
            self.formula(x).names & self.states.keys() for x in landings
        )
        if any(state.volatility == 0 for state in self.states.values()):
            jumping = instant
        else:
            jumping = [x for x in instant if not x.is_option and any(each.is_option for each in instant)]
        smooth = [each for each in self.moves if not (is_scattered and each in jumping)]
        return [".".join(map(str, (*each.place, "when"))) for each in smooth]

    @property
    def has_own_entry(self) -> bool:
        return self.entry is not None and self.entry.rate is not None

    def given_axis(self, name: str) -> Axis:
        return self.grid.get(name, Axis())

    def automatic_axis(self, name: str, high: float, points: int, crowd: list[Crowd] | None) -> Axis:
        return self.given_axis(name).completed(points=points, power=1.0, crowd=crowd)

    def axes(self) -> dict[str, Axis]:
        spans = {name: self.span(name) for name in self.states}
        return {
            name: self.given_axis(name).completed(min=low, max=high) for name, (low, high) in spans.items()
        }

    def with_grid(self, axes: dict[str, Axis], process: Process | None) -> Self:
        # Once it has points, a grid no longer shows that they were the solver's.
        states = dict(self.states)
        for name, axis in axes.items():
            if name in states and axis.size and self.order(name) == 2:
                states[name] = states[name].model_copy(update={"differences": "central"})
        return super().with_grid(axes, process).model_copy(update={"states": states})

    def _has_own_noise(self, name: str) -> bool:
        volatility = self.states[name].volatility
        return volatility != 0 and not self.formula(volatility).names & set(self.controls)

    def order(self, name: str) -> int:
        if name not in self.states:  # the steps in time
            return 2
        given = self.states[name].differences
        is_central = given == "central" if given else self.given_axis(name).size is None
        return 2 if is_central and self._has_own_noise(name) else 1

    def advice_on_error(self, field: str, is_free: bool) -> str:
        advice = super().advice_on_error(field, is_free)
        return advice + " Its steps of age count too: see grid.age.points." * bool(
            self.lifetime and field == "grid"
        )

    def advice_on_top(self, name: str) -> str:
        return f"Unless that bound is part of the economics, raise states.{name}.max."

    def editable(self) -> Self:
        loose = {name: axis.model_copy(update={"min": None, "max": None}) for name, axis in self.grid.items()}
        return super().editable().with_grid(loose, None)
