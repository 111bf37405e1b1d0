"""The task that follows an economy through time."""

from contextlib import suppress
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, field_validator, model_validator

from bewley.numerics.arrays import Array
from bewley.specs.base import (
    FormulaSource,
    Listed,
    NonNegative,
    NotBoolean,
    Number,
    Part,
    Positive,
    fault,
    fresh,
    one_of,
)
from bewley.specs.distributions import DistributionSpec
from bewley.specs.grid import require_increasing
from bewley.specs.planner import MAX_CHOICES, PlannerSpec

MAX_STEPS = 5000

# A parameter's value.
Level = Number | Listed[Number] | Listed[Listed[Number]]
Numbers = Annotated[Level, one_of("a finite number, or a list of them")]
Selection = Literal["minimal"] | None
Dates = Annotated[Listed[NonNegative], Field(max_length=MAX_STEPS)]


def _is_span(ends: list[float]) -> list[float]:
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise fault("should be [from, to], the second date after the first.")
    return ends


Spans = Annotated[
    Listed[Annotated[Listed[NonNegative], AfterValidator(_is_span)]], Field(min_length=1, max_length=200)
]


class Shock(Part):
    """A temporary departure of a parameter from its long-run value. It becomes known at t = 0."""

    parameter: str
    initial: Numbers | None = None
    """The parameter's level at t = 0. Its distance from the long-run value decays as exp(-reversion t)."""
    size: Number | None = None
    """In place of `initial`: that first distance, as a share of the long-run value."""
    reversion: Positive | None = None
    path: (
        Annotated[
            Annotated[Listed[Level], Field(min_length=1)] | FormulaSource,
            one_of("a list of levels, or a formula in t"),
        ]
        | None
    ) = None
    """Its level by date: a formula in `t`, or a list with one level for each of `times`, or else for each step."""
    times: Dates | None = None
    """The dates from which the levels in `path` hold. The last level must be the long-run one."""

    @field_validator("path", mode="before")
    @classmethod
    def _a_level_is_a_list_of_one(cls, path: object) -> object:
        """MATLAB writes a list of one as a number. That cannot mean a constant formula, which belongs in `changes`."""
        with suppress(TypeError, ValueError, OverflowError):
            float(path)  # type: ignore[arg-type]
            return [path]
        return path

    @model_validator(mode="after")
    def _has_one_form(self) -> Self:
        if self.initial is not None and self.size is not None:
            raise fault("give either the first level, 'initial', or the share 'size'.", "size")
        for name in ("initial" if self.size is None else "size", "reversion"):
            if (getattr(self, name) is None) == (self.path is None):
                raise fault("a shock has either 'initial' (or 'size') and 'reversion', or a 'path'.", name)
        if self.times is not None and not (isinstance(self.path, list) and len(self.path) == len(self.times)):
            raise fault("needs a 'path' that lists one level for each of these dates.", "times")
        require_increasing(self.times, "dates", "times")
        return self

    @property
    def field(self) -> str:
        """The one that gives its levels."""
        return next(name for name in ("initial", "size", "path") if getattr(self, name) is not None)

    def first(self, rest: Level | Array) -> Level:
        """The level at t = 0 of a shock that decays to `rest`."""
        return (np.array(rest) * (1 + (self.size or 0))).tolist() if self.initial is None else self.initial

    @property
    def steps_listed(self) -> int:
        """How many steps the path covers, if it goes by steps."""
        return len(self.path) if isinstance(self.path, list) and self.times is None else 0


class Transition(Part):
    """The perfect-foresight path from the spec's stationary equilibrium, after news at t = 0."""

    type: Literal["transition"]
    horizon: Positive | None = None
    """When the economy is taken to be at rest again. The solver chooses it if it is left out."""
    steps: Annotated[int, Field(ge=2), NotBoolean] | None = None
    """Equal steps. Left out, the solver chooses steps that are finer early."""
    shocks: Annotated[Listed[Shock], Field(max_length=20)] = fresh([])
    changes: Annotated[
        dict[str, Annotated[Level | str, one_of("a finite number, a list of them, or a formula")]],
        Field(max_length=20),
    ] = fresh({})
    """New permanent values, by dotted path."""
    initial_distribution: DistributionSpec | None = None
    """By default the stationary one."""
    initial_values: Annotated[dict[str, Number], Field(min_length=1, max_length=1000)] | None = None
    """In an `economy`: where `predetermined` variables start, if not at rest."""
    redistribution: Annotated[float, Field(ge=0, le=1), NotBoolean] = 0.0
    """The rate of a one-time levy on wealth (and debt) at t = 0, which is returned in equal amounts."""
    times: Annotated[Dates, Field(min_length=1)] | None = None
    """Report the paths at just these dates, with the error of the time step extrapolated away."""
    averages: Spans | None = None
    """The spans [from, to] over which to report the mean of each path."""
    cohorts: Annotated[Listed[Number], Field(min_length=1, max_length=MAX_STEPS)] | None = None
    """With finite lives: the dates of birth at which to report gains. Those alive at t = 0 have negative ones."""
    snapshots: Annotated[Dates, Field(max_length=200)] = fresh([])
    """The dates at which to report the value, the policies and the distribution."""
    stepping: Literal["implicit", "semi_implicit"] = "implicit"
    """Whether a date's policies come from its own value function, or from the next date's."""
    selection: Selection = None
    """Where many paths solve the economy, `minimal` gives the one without the slowest surplus roots."""
    planner: PlannerSpec | None = None
    """Who sets the paths of some parameters, so as to minimise a loss."""

    @model_validator(mode="after")
    def _suits_its_planner(self) -> Self:
        if self.planner:
            self.planner.require_unshocked([shock.parameter for shock in self.shocks])
            if (self.step_count or 0) * len(self.planner.instruments) > MAX_CHOICES:
                message = f"a planner's steps times its instruments may be at most {MAX_CHOICES:,}."
                raise fault(message, "steps", code="too_large")
            if self.stepping != "implicit":
                raise fault("a planner's steps are implicit. Leave this out.", "stepping")
        return self

    @model_validator(mode="after")
    def _fits_its_dates(self) -> Self:
        if (self.step_count or 0) > MAX_STEPS:
            raise fault(f"a path may have at most {MAX_STEPS:,} steps.", "steps", code="too_large")
        require_increasing(self.snapshots, "dates", "snapshots")
        if self.horizon and self.snapshots and self.snapshots[-1] > self.horizon:
            raise fault(f"lies beyond the horizon, {self.horizon:g}.", "snapshots", len(self.snapshots) - 1)
        require_increasing(self.times, "dates", "times")
        require_increasing(self.cohorts, "dates", "cohorts")
        for field, dates in (("times", self.times), ("averages", self.averages), ("cohorts", self.cohorts)):
            if self.horizon and dates and np.max(dates) > self.horizon:
                raise fault(f"goes beyond the horizon, {self.horizon:g}.", field)
        names = [shock.parameter for shock in self.shocks]
        for index, shock in enumerate(self.shocks):
            if shock.parameter in names[:index]:
                raise fault("has two shocks. Write their sum as one 'path'.", "shocks", index, "parameter")
            if shock.steps_listed and self.horizon is None:
                message = (
                    "lists levels without dates. Give its 'times', or the task's 'horizon' and 'steps'. "
                    "A permanent level goes in 'changes'."
                )
                raise fault(message, "shocks", index, "path")
            if shock.steps_listed > (self.steps or MAX_STEPS):
                raise fault(
                    f"has {shock.steps_listed} levels for {self.steps} steps.", "shocks", index, "path"
                )
        return self

    @property
    def is_read_out(self) -> bool:
        return bool(self.times or self.averages or self.cohorts)

    @property
    def last_date(self) -> float:
        """The latest at which anything is to be reported."""
        ends = [end for _, end in self.averages or ()]
        return max([0.0, *self.snapshots, *(self.times or ()), *(self.cohorts or ()), *ends])

    @property
    def step_count(self) -> int | None:
        listed = max((shock.steps_listed for shock in self.shocks), default=0)
        return self.steps or (max(listed, 2) if listed else None)
