"""The tasks that meet data: estimating from time series, and drawing a panel."""

import math
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from bewley.errors import SolveError
from bewley.specs.base import Listed, Name, NonNegative, NotBoolean, Number, Part, Positive, fault, fresh
from bewley.specs.linear import AggregateShocks, Disturbance, Seed
from bewley.specs.tasks import require_ranges
from bewley_client.text import suggest

MAX_DATES, MAX_SERIES, MAX_ESTIMATED = 20_000, 30, 60
MAX_PANEL_BYTES = 2 * 2**30


class Data(Part):
    """Time series, as deviations from rest."""

    period: Positive
    """The time between two rows, in the model's unit."""
    time_unit: Literal["year", "quarter", "month", "week", "day"] | Positive | None = None
    """The model's unit of time, by name or in years. The dates of a file or a DataFrame are checked against it."""
    series: Annotated[
        dict[Name, Annotated[Listed[Number | None], Field(min_length=1, max_length=MAX_DATES)]],
        Field(min_length=1, max_length=MAX_SERIES),
    ]
    """For each of the economy's names, its deviations from rest in levels, oldest first. Null is missing."""
    observed: dict[Name, Literal["point", "mean"]] = fresh({})
    """Whether a series is read at each date, as by default, or is the mean over the period that ends there."""
    noise: dict[Name, NonNegative] = fresh({})
    """The standard deviation of a series' error of measurement."""

    @field_validator("series", mode="before")
    @classmethod
    def _is_no_file(cls, series: object) -> object:
        if isinstance(series, str) or hasattr(series, "columns"):
            raise fault(
                "should hold lists of numbers by name. A server reads no file: 'bewley solve', bewley.solve and the "
                "Python client read a CSV file, a workbook or a DataFrame, and send its numbers."
            )
        return series

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        first = next(iter(self.series))
        for name, values in self.series.items():
            if len(values) != len(self.series[first]):
                message = (
                    f"has {len(values)} entries, and '{first}' has {len(self.series[first])}. A gap is null."
                )
                raise fault(message, "series", name)
            if all(value is None for value in values):
                raise fault("has no number.", "series", name)
        for field in ("observed", "noise"):
            for name in getattr(self, field).keys() - self.series.keys():
                raise fault(f"is not among the 'series'. {suggest(name, self.series)}", field, name)
        return self


class Estimate(Part):
    """Maximum likelihood for the first-order model."""

    type: Literal["estimate"]
    shocks: Annotated[dict[Name, Disturbance], Field(min_length=1, max_length=30)]
    """Independent shocks, by name."""
    data: Data
    unknowns: Annotated[dict[str, Listed[Number]], Field(max_length=MAX_ESTIMATED)] = fresh({})
    """For each dotted path, such as `task.shocks.demand.reversion` or `parameters.kappa`, its range [low, high]."""

    @model_validator(mode="after")
    def _can_be_fitted(self) -> Self:
        require_ranges(self.unknowns)
        own = self.own_values
        for path, (low, _) in self.unknowns.items():
            if path.startswith(("task.", "shocks.", "data.")) and path not in own:
                raise fault(f"the task has no such number. {suggest(path, own)}", "unknowns", path)
            if path in own and (low < 0 or (low == 0 and path.endswith(".reversion"))):
                raise fault(f"must stay above 0, but its range starts at {low:g}.", "unknowns", path)
        exact = {
            name: values
            for name, values in self.data.series.items()
            if not self.data.noise.get(name) and f"task.data.noise.{name}" not in self.unknowns
        }
        if any(len(row) - row.count(None) > len(self.shocks) for row in zip(*exact.values(), strict=True)):
            message = (
                f"there are more series without noise ({', '.join(exact)}) than shocks ({', '.join(self.shocks)}), so "
                "the model ties them together exactly. Give some of them 'noise', add a shock, or drop a series."
            )
            raise fault(message, "data", "noise")
        return self

    @property
    def disturbances(self) -> dict[tuple[str, ...], Disturbance]:
        return {("shocks", name): shock for name, shock in self.shocks.items()}

    @property
    def own_values(self) -> dict[str, float]:
        """The task's numbers that can be estimated, by path."""
        return {
            f"task.shocks.{name}.{field}": getattr(shock, field)
            for name, shock in self.shocks.items()
            for field in ("reversion", "volatility")
        } | {f"task.data.noise.{name}": self.data.noise.get(name, 0.0) for name in self.data.series}

    @property
    def structural(self) -> list[str]:
        """The unknowns that are the economy's."""
        return [path for path in self.unknowns if not path.startswith("task.")]

    def responses_to(self, reversions: list[float]) -> AggregateShocks:
        """The task of the same shocks, at those rates and with a volatility of 1."""
        shocks = {
            name: shock.model_copy(update={"reversion": rate, "volatility": 1.0})
            for (name, shock), rate in zip(self.shocks.items(), reversions, strict=True)
        }
        return AggregateShocks.model_construct(type="aggregate_shocks", shocks=shocks)


class Panel(Part):
    """Histories of agents, drawn from the stationary distribution."""

    type: Literal["panel"]
    agents: Annotated[int, Field(ge=1), NotBoolean]
    """How many."""
    horizon: Positive
    """The last date."""
    step: Positive = 1.0
    """The time between two dates."""
    seed: Seed = 0

    @model_validator(mode="after")
    def _has_dates(self) -> Self:
        if self.step > self.horizon:
            raise fault(f"is longer than the horizon, {self.horizon:g}.", "step")
        return self

    @property
    def dates(self) -> int:
        return math.floor(min(self.horizon / self.step + 1e-9, 1e18)) + 1

    def require_room(self, columns: int, most_bytes: float = math.inf) -> None:
        size, limit = 8 * self.agents * self.dates * columns, min(most_bytes, MAX_PANEL_BYTES)
        if size > limit:
            message = (
                f"{self.agents:,} agents at {self.dates:,} dates take at least {size:,} bytes, and the limit on a "
                f"result is {limit:,}. Draw several smaller panels, each with its own seed."
            )
            raise SolveError.at("task.agents", message, "too_large")
