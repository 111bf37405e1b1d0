"""Tasks that take an economy to first order."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bewley.specs.base import Listed, Name, NotBoolean, Part, Positive, fault, fresh
from bewley.specs.dynamics import MAX_STEPS, Dates, Selection, Spans
from bewley.specs.planner import PlannerSpec

MAX_SIMULATED = 1_000_000
MAX_ENTRIES = 16_000_000

Seed = Annotated[int, Field(ge=0, lt=2**63), NotBoolean]


class Simulate(Part):
    horizon: Positive
    seed: Seed = 0


class Disturbance(Part):
    """A parameter that moves with Z, where dZ = -reversion Z dt + volatility dW."""

    parameter: str
    form: Literal["log", "level"] = "log"
    """Whether the parameter is its resting value times exp(Z), or plus Z."""
    reversion: Positive
    volatility: Positive


class AggregateShocks(Part):
    """First-order responses and moments when a parameter moves with Z, where dZ = -reversion Z dt + volatility dW."""

    type: Literal["aggregate_shocks"]
    parameter: str | None = None
    """By default `firm.tfp`."""
    form: Literal["log", "level"] | None = None
    """Whether the parameter is its resting value times exp(Z), as by default, or plus Z."""
    reversion: Positive | None = None
    volatility: Positive | None = None
    shocks: Annotated[dict[Name, Disturbance], Field(min_length=1, max_length=30)] | None = None
    """Several independent shocks by name, in place of the four fields above."""
    times: Annotated[Dates, Field(min_length=1)] | None = None
    """The dates of the impulse responses. By default the solver's own."""
    averages: Spans | None = None
    """The spans [from, to] over which to report the mean of each response."""
    lags: Annotated[Dates, Field(min_length=1, max_length=200)] = fresh([1.0])
    """The lags of the autocorrelations."""
    simulate: Simulate | None = None
    selection: Selection = None
    """Where many paths solve the economy, `minimal` gives the one without the slowest surplus roots."""
    planner: PlannerSpec | None = None
    """Who sets the responses of some parameters, so as to minimise a loss."""

    @model_validator(mode="before")
    @classmethod
    def _with_defaults(cls, data: object) -> object:
        if isinstance(data, dict) and data.get("shocks") is None:
            return {"parameter": "firm.tfp"} | data
        return data

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        for name in Disturbance.model_fields:
            if self.shocks and getattr(self, name) is not None:
                raise fault("with 'shocks', each of them has its own.", name)
            if not self.shocks and getattr(self, name) is None and name != "form":
                raise fault("is required, unless there are several 'shocks'.", name)
        for name in {"t", "decomposition"} & set(self.shocks or ()):
            raise fault("is a name that results use. Choose another.", "shocks", name)
        if self.simulate and self.simulate.horizon > MAX_SIMULATED * self.simulation_step:
            message = f"at a step of {self.simulation_step:g}, this is more than {MAX_SIMULATED:,} dates."
            raise fault(message, "simulate", "horizon", code="too_large")
        if self.planner:
            self.planner.require_unshocked([shock.parameter for shock in self.disturbances.values()])
            if self.planner.subject_to:
                message = "a bound has no first order. Use a 'transition', where it holds at every date."
                raise fault(message, "planner", "subject_to")
        return self

    @property
    def disturbances(self) -> dict[tuple[str, ...], Disturbance]:
        """The shocks, by their places in the task."""
        if self.shocks:
            return {("shocks", name): shock for name, shock in self.shocks.items()}
        return {(): Disturbance(**self.model_dump(include=set(Disturbance.model_fields), exclude_none=True))}

    @property
    def simulation_step(self) -> float:
        fastest = max(shock.reversion for shock in self.disturbances.values())
        return min(1.0, 0.1 / fastest, self.simulate.horizon / 100 if self.simulate else 1.0)


class Jacobians(Part):
    """Sequence-space Jacobians of agents alone.

    Entry (t, s) is the derivative of an output's mean over period t (a stock: its level at the end of that period)
    with respect to an input that is held higher throughout period s.
    """

    type: Literal["jacobians"]
    inputs: Annotated[Listed[str], Field(min_length=1, max_length=20)]
    """Parameters, by dotted path."""
    outputs: Annotated[Listed[str], Field(min_length=1, max_length=20)]
    """Names in `aggregates`."""
    step: Annotated[float, Field(ge=1e-6, le=1e6), NotBoolean] = 1.0
    """The length of a period."""
    steps: Annotated[int, Field(ge=1, le=MAX_STEPS), NotBoolean] = 300
    """The number of periods."""

    @model_validator(mode="after")
    def _is_small(self) -> Self:
        for field, names in (("inputs", self.inputs), ("outputs", self.outputs)):
            if len(set(names)) < len(names):
                raise fault("names one of them twice.", field)
        entries = len(self.inputs) * len(self.outputs) * self.steps**2
        if entries > MAX_ENTRIES:
            message = f"these Jacobians have {entries:,} entries; the limit is {MAX_ENTRIES:,}."
            raise fault(message, "steps", code="too_large")
        return self
