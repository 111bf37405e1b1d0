"""The user's own control problem."""

from collections.abc import Collection, Iterator, Mapping
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.errors import Place, SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import FUNCTIONS, FormulaError, parse_formula
from bewley.specs.base import (
    FormulaSource,
    Listed,
    Name,
    NotBoolean,
    Number,
    NumberOrFormula,
    Part,
    Positive,
    fault,
    fresh,
)
from bewley.specs.distributions import DistributionSpec
from bewley.specs.grid import Axis, Crowd
from bewley.specs.processes import Process, ProcessSpec
from bewley.specs.spec import AT_REST, Spec
from bewley_client.text import suggest

MAX_NODES = 200_000
DATES, _MAX_NODE_DATES = 201, 10_000_000
_MOST_SUBSTEPS = 64
# With a horizon, by the number of states. A plane with fewer would get its errors from finer grids, at far more cost.
_FIRST_POINTS = {1: 201, 2: 41}
# The values of each state at which a formula for the discount rate is read, to find a typical one.
_SAMPLES = 9


class StateVariable(Part):
    """dx = drift dt + volatility dW between min and max. Both are formulas in the states, the controls and `z`."""

    min: Number
    max: Number
    drift: FormulaSource
    volatility: FormulaSource = 0.0
    """Each state has its own dW."""
    differences: Literal["upwind", "central"] | None = None
    """`central` (second order) where the solver chooses the points, unless a control sets the volatility."""

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if self.max <= self.min:
            raise fault(f"must be above min, which is {self.min:g}.", "max")
        return self


class ControlVariable(Part):
    """Its bounds are formulas in the states and `z`."""

    min: FormulaSource
    max: FormulaSource
    foc: FormulaSource | None = None
    """Its best value, from the states, `z` and the slopes `v_<state>`. It starts the search, and is checked."""


class StateJump(Part):
    """Both are formulas in the states, the controls and `z`."""

    rate: FormulaSource
    to: Annotated[dict[Name, FormulaSource], Field(min_length=1)]
    """Where each state lands. One that is left out stays. A jump stops at a bound."""


def _keys(group: object) -> list[str]:
    return list(group) if isinstance(group, dict) else []


class ControlSpec(Spec):
    """rho v = max over the controls of reward + v' drift, with volatility and the jumps of an exogenous state."""

    process_field: ClassVar = "exogenous"
    life_field: ClassVar = "horizon"
    power: ClassVar = 1.0
    most_nodes: ClassVar = MAX_NODES
    tasks: ClassVar = (*AT_REST, "jacobians")

    model: Literal["control"]
    rho: NumberOrFormula | None = None  # type: ignore[assignment]
    """The discount rate: a number, or a formula in the states, the controls and `z`."""
    states: Annotated[dict[Name, StateVariable], Field(min_length=1, max_length=2)]
    controls: Annotated[dict[Name, ControlVariable], Field(min_length=1, max_length=4)]
    reward: FormulaSource
    """The flow to maximise, as a formula in the states, the controls, `z` and the value `v`."""
    correlation: FormulaSource | None = None
    """Of the two states' noises."""
    jumps: Annotated[Listed[StateJump], Field(max_length=50)] | None = None
    horizon: Positive | None = None
    """With one, formulas may use the date `t`, and `grid.t` sets the dates."""
    terminal: FormulaSource | None = None
    """The value at the horizon, as a formula in the states and `z`. By default 0."""
    substeps: Annotated[int, Field(ge=1, le=_MOST_SUBSTEPS), NotBoolean] | None = None
    """The solver's steps between two dates. It chooses them along with a state's points, and otherwise takes one."""
    exogenous: ProcessSpec | None = None
    """The process `z`."""
    means: Annotated[dict[Name, FormulaSource], Field(max_length=50)] = fresh({})
    """Formulas whose stationary means to report."""
    initial_distribution: DistributionSpec | None = None
    """It matters where there are several stationary distributions. By default, the first node."""
    grid: dict[Name, Axis] = fresh({})

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        slopes = [f"v_{name}" for name in self.states]
        taken = {*FUNCTIONS, "z", *slopes, *(f"drift_{name}" for name in self.states), *self._date}
        for group in ("parameters", "states", "controls", "means"):
            for name in getattr(self, group):
                if name in taken:
                    message = (
                        "this name is already in use, or is kept for a function, a slope, a drift or 'z'."
                    )
                    raise fault(message, group, name)
                taken.add(name)
        for index, jump in enumerate(self.jumps or ()):
            for name in jump.to.keys() - self.states.keys():
                message = f"there is no such state. {suggest(name, self.states)}"
                raise fault(message, "jumps", index, "to", name)
        without_foc = [name for name, control in self.controls.items() if control.foc is None]
        if 0 < len(without_foc) < len(self.controls):
            raise fault(
                "give every control a first-order condition, or none.", "controls", without_foc[0], "foc"
            )
        for place, source, known in self._formulas(slopes):
            try:
                parse_formula(source or 0).require_names(known)
            except FormulaError as error:
                raise fault(str(error), *place) from None
        return self

    def _formulas(self, slopes: list[str]) -> Iterator[tuple[Place, float | str | None, list[str]]]:
        """Each formula's place and text, and the names that it may read."""
        given = [*self.parameters, *self.states, *(["z"] if self.exogenous else []), *self._date]
        chosen = [*given, *self.controls]
        yield ("rho",), self.rho, chosen
        yield ("correlation",), self.correlation, chosen
        for index, jump in enumerate(self.jumps or ()):
            yield ("jumps", index, "rate"), jump.rate, chosen
            for name, source in jump.to.items():
                yield ("jumps", index, "to", name), source, chosen
        for name, source in self.means.items():
            yield ("means", name), source, chosen
        for name, state in self.states.items():
            yield ("states", name, "drift"), state.drift, chosen
            yield ("states", name, "volatility"), state.volatility, chosen
        yield ("reward",), self.reward, [*chosen, "v"]
        yield ("terminal",), self.terminal, given
        for name, control in self.controls.items():
            yield ("controls", name, "min"), control.min, given
            yield ("controls", name, "max"), control.max, given
            yield ("controls", name, "foc"), control.foc, given + slopes

    @model_validator(mode="after")
    def _parts_have_a_meaning(self) -> Self:
        if self.terminal is not None and not self.horizon:
            raise fault("is the value at the 'horizon', so it needs one.", "terminal")
        if self.substeps is not None and not self.horizon:
            raise fault("are steps in time up to the 'horizon', so they need one.", "substeps")
        if self.correlation is not None and len(self.states) < 2:
            raise fault("is that of two states' noises, but there is one state.", "correlation")
        ends = {name: (state.min, state.max) for name, state in self.states.items()}
        ends |= dict.fromkeys(self._date, (0.0, self.horizon or 0.0))
        for name, axis in self.grid.items():
            if name not in ends:
                raise fault(f"there is no such state. {suggest(name, self.states)}", "grid", name)
            low, high = ends[name]
            if axis.low not in (None, low) or axis.high not in (None, high):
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
        if data.get("horizon"):
            names.add("t")
        if path == "reward" and "v" not in defined:
            names.add("v")
        return names

    @property
    def _date(self) -> list[str]:
        return ["t"] if self.horizon else []

    @property
    def lacks_distribution(self) -> str:
        needs_start = self.has_finite_life and not self.initial_distribution
        return "with a 'horizon', agents need an 'initial_distribution'" if needs_start else ""

    @property
    def has_finite_life(self) -> bool:
        return bool(self.horizon)

    @property
    def dates(self) -> Axis:
        return self.given_axis("t").completed(min=0.0, max=self.horizon, points=DATES, power=1.0)

    @property
    def time_steps(self) -> int:
        return (self.dates.size or 1) * (self.substeps or 1)

    @property
    def node_limit(self) -> int:
        return min(self.most_nodes, _MAX_NODE_DATES // self.time_steps) if self.horizon else self.most_nodes

    @property
    def refinement_limit(self) -> float:
        """With a horizon every node is solved at every step, and costs twice as much with two states.

        Fewer dates than the default save little, since the short steps before the horizon remain.
        """
        steps = max(self.dates.size or 1, DATES) * (self.substeps or 1)
        by_steps = _MAX_NODE_DATES / (2 * len(self.states) * steps) if self.horizon else np.inf
        return min(super().refinement_limit, by_steps)

    @property
    def most_substeps(self) -> int:
        return _MOST_SUBSTEPS if self.horizon and self.substeps is None else 1

    def with_substeps(self, substeps: int) -> Self:
        return self.model_copy(update={"substeps": self.substeps or substeps}) if substeps > 1 else self

    @property
    def first_points(self) -> int:
        return _FIRST_POINTS[len(self.states)] if self.horizon else super().first_points

    @property
    def reads_value(self) -> bool:
        """A `v` of the user's own hides the value."""
        return "v" in parse_formula(self.reward).names - {*self.parameters, *self.states, *self.controls}

    @property
    def discount_rate(self) -> float:
        """Where it is a formula, its median over the states, with each control halfway between its bounds."""
        if not isinstance(self.rho, str):
            return super().discount_rate
        known: dict[str, Array | float] = {**self.parameters, "z": self.chain().mean}
        known.update(dict.fromkeys(self._date, 0.0))
        samples = [np.linspace(x.min, x.max, _SAMPLES) for x in self.states.values()]
        known.update(zip(self.states, np.ix_(*samples), strict=True))
        for name, control in self.controls.items():
            known[name] = (parse_formula(control.min).raw(known) + parse_formula(control.max).raw(known)) / 2
        rates = parse_formula(self.rho).raw(known)
        return float(np.median(rates[rates > 0])) if (rates > 0).any() else 0.0

    def check_economics(self) -> None:
        super().check_economics()
        if not (self.horizon or 0 < self.discount_rate < np.inf):
            raise SolveError.at("rho", "must be above 0, unless there is a 'horizon'.")

    def filled(self) -> Self:
        return self.model_copy(update={"grid": self.grid | {"t": self.dates}}) if self.horizon else self

    @property
    def outputs(self) -> dict[str, bool]:
        stocks = dict.fromkeys([*self.states, *(["z"] if self.exogenous else [])], True)
        return stocks | dict.fromkeys(self.controls, False) | super().outputs

    def given_axis(self, name: str) -> Axis:
        return self.grid.get(name, Axis())

    def automatic_axis(self, name: str, high: float, points: int, crowd: list[Crowd] | None) -> Axis:
        return self.given_axis(name).completed(points=points, power=1.0, crowd=crowd)

    def axes(self) -> dict[str, Axis]:
        return {
            name: self.given_axis(name).completed(min=x.min, max=x.max) for name, x in self.states.items()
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
        return volatility != 0 and not parse_formula(volatility).names & set(self.controls)

    def order(self, name: str) -> int:
        if name not in self.states:  # the steps in time
            return 2
        given = self.states[name].differences
        is_central = given == "central" if given else self.given_axis(name).size is None
        return 2 if is_central and self._has_own_noise(name) else 1

    def advice_on_top(self, name: str) -> str:
        return f"Unless that bound is part of the economics, raise states.{name}.max."

    def editable(self) -> Self:
        loose = {name: axis.model_copy(update={"min": None, "max": None}) for name, axis in self.grid.items()}
        return super().editable().with_grid(loose, None)
