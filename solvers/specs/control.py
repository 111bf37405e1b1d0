"""The user's own control problem."""

from collections import Counter
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from solvers.errors import suggest
from solvers.numerics.formulas.parser import FUNCTIONS, FormulaError, parse_formula
from solvers.specs.base import FormulaSource, Name, Number, Part, fault
from solvers.specs.distributions import DistributionSpec
from solvers.specs.grid import Axis, Crowd
from solvers.specs.processes import Process, ProcessSpec
from solvers.specs.spec import Spec

MAX_NODES = 200_000


class StateVariable(Part):
    """dx = drift dt + volatility dW between min and max. Both are formulas in the states, the controls and `z`."""

    min: Number
    max: Number
    drift: FormulaSource
    volatility: FormulaSource = 0.0
    """Each state has its own, independent dW."""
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


class ControlSpec(Spec):
    """rho v = max over the controls of reward + v' drift, with volatility and the jumps of an exogenous state."""

    process_field: ClassVar = "exogenous"
    power: ClassVar = 1.0
    effort: ClassVar = 30.0
    most_nodes: ClassVar = MAX_NODES
    tasks: ClassVar = (*Spec.tasks, "jacobians")

    model: Literal["control"]
    states: Annotated[dict[Name, StateVariable], Field(min_length=1, max_length=2)]
    controls: Annotated[dict[Name, ControlVariable], Field(min_length=1, max_length=4)]
    reward: FormulaSource
    """The flow to maximise, as a formula in the states, the controls and `z`."""
    exogenous: ProcessSpec | None = None
    """The process `z`."""
    means: Annotated[dict[Name, FormulaSource], Field(max_length=50)] = Field(default={})
    """Formulas whose stationary means to report."""
    initial_distribution: DistributionSpec | None = None
    """It matters where there are several stationary distributions. By default, the first node."""
    grid: dict[Name, Axis] = Field(default={})

    @model_validator(mode="after")
    def _names_are_known(self) -> Self:
        slopes, drifts = ([f"{prefix}_{name}" for name in self.states] for prefix in ("v", "drift"))
        groups: dict[str, dict[str, Any]] = {
            "parameters": self.parameters,
            "states": self.states,
            "controls": self.controls,
            "means": self.means,
        }
        uses = Counter([*FUNCTIONS, "z", *slopes, *drifts])
        for group, names in groups.items():
            uses.update(list(names))
            for name in (name for name in names if uses[name] > 1):
                raise fault(
                    "this name is already in use, or is kept for a function, a slope, a drift or 'z'.",
                    group,
                    name,
                )
        given = [*self.parameters, *self.states, *(["z"] if self.exogenous else [])]
        formulas: dict[tuple[str, ...], float | str] = {("reward",): self.reward}
        formulas |= {("means", name): source for name, source in self.means.items()}
        for name, state in self.states.items():
            formulas |= {
                ("states", name, "drift"): state.drift,
                ("states", name, "volatility"): state.volatility,
            }
        checks = [(place, source, [*given, *self.controls]) for place, source in formulas.items()]
        for name, control in self.controls.items():
            checks += [(("controls", name, end), getattr(control, end), given) for end in ("min", "max")]
            if control.foc is not None:
                checks.append((("controls", name, "foc"), control.foc, given + slopes))
            elif any(other.foc is not None for other in self.controls.values()):
                raise fault("give every control a first-order condition, or none.", "controls", name, "foc")
        for place, source, known in checks:
            try:
                parse_formula(source).require_names(known)
            except FormulaError as error:
                raise fault(str(error), *place) from None
        return self

    @model_validator(mode="after")
    def _grid_spans_the_states(self) -> Self:
        for name, axis in self.grid.items():
            if name not in self.states:
                raise fault(f"there is no such state. {suggest(name, self.states)}", "grid", name)
            state = self.states[name]
            if axis.low not in (None, state.min) or axis.high not in (None, state.max):
                raise fault(
                    f"must run between the state's own bounds, {state.min:g} and {state.max:g}.", "grid", name
                )
        return self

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
        central = {name: x.model_copy(update={"differences": "central"}) for name, x in self.states.items()}
        states = self.states | {
            name: central[name] for name in axes if axes[name].size and self.order(name) == 2
        }
        return self.model_copy(
            update={"grid": self.grid | axes, "states": states, "exogenous": process or self.exogenous}
        )

    def _has_own_noise(self, name: str) -> bool:
        volatility = self.states[name].volatility
        return volatility != 0 and not parse_formula(volatility).names & set(self.controls)

    def order(self, name: str) -> int:
        given = self.states[name].differences
        is_central = given == "central" if given else self.given_axis(name).size is None
        return 2 if is_central and self._has_own_noise(name) else 1

    def advice_on_top(self, name: str) -> str:
        return f"Unless that bound is part of the economics, raise states.{name}.max."

    def editable(self) -> Self:
        loose = {name: axis.model_copy(update={"min": None, "max": None}) for name, axis in self.grid.items()}
        return super().editable().with_grid(loose, None)
