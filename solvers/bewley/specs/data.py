"""The tasks that meet data: estimating from time series, and drawing a panel."""

import math
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.base import Listed, Name, NonNegative, NotBoolean, Number, Part, Positive, fault, fresh
from bewley.specs.linear import AggregateShocks, Disturbance, Seed
from bewley.specs.priors import Prior
from bewley.specs.tasks import require_ranges
from bewley.specs.transforms import Steps, transformed
from bewley_client.text import suggest

MAX_DATES, MAX_SERIES, MAX_ESTIMATED = 20_000, 30, 60
MAX_DRAWS, MAX_CHAINS, MAX_FORECAST = 200_000, 64, 1000
# Draws times unknowns. Every round of a study stores all of them.
MAX_DRAWN = 1_000_000
MAX_PANEL_BYTES = 2 * 2**30

# R-hat splits each chain in two, and says nothing of shorter ones.
_LEAST_DRAWS_A_CHAIN = 10
# A chain takes a step between two kept draws for every so many unknowns, as it forgets its past more slowly in more.
_UNKNOWNS_A_STEP = 8
# The warm-up's steps over all chains: so many, and so many more for each unknown.
_WARM_UP, _WARM_UP_AN_UNKNOWN = 200, 250


class Data(Part):
    """Time series, which are deviations from rest once they are transformed."""

    period: Positive
    """The time between two rows, in the model's unit."""
    time_unit: Literal["year", "quarter", "month", "week", "day"] | Positive | None = None
    """The model's unit of time, by name or in years. The dates of a file or a DataFrame are checked against it."""
    series: Annotated[
        dict[Name, Annotated[Listed[Number | None], Field(min_length=1, max_length=MAX_DATES)]],
        Field(min_length=1, max_length=MAX_SERIES),
    ]
    """For each of the economy's names, its values, oldest first. Null is missing."""
    columns: dict[Name, str] = fresh({})
    """For each series, the name of its column. If any is given, no other column is read."""
    transform: dict[Name, Steps] = fresh({})
    """For each series, the steps that make it a deviation from rest: `log`, `difference`, `demean`, `detrend` or
    {`scale`: a factor}, in order."""
    observed: dict[Name, Literal["point", "mean"]] = fresh({})
    """Whether a series is read at each date, as by default, or is the mean over the period that ends there."""
    noise: dict[Name, NonNegative] = fresh({})
    """The standard deviation of a series' error of measurement."""

    @model_validator(mode="before")
    @classmethod
    def _with_columns_named(cls, data: object) -> object:
        """Series that bear the names of `columns` already, as a client sends them, stay as they are."""
        if not isinstance(data, dict):
            return data
        series, columns = data.get("series"), data.get("columns")
        if not (isinstance(series, dict) and isinstance(columns, dict) and columns):
            return data
        if series.keys() == columns.keys() or not all(isinstance(x, str) for x in columns.values()):
            return data
        for name, column in columns.items():
            if column not in series:
                raise fault(f"the 'series' have no '{column}'. {suggest(column, series)}", "columns", name)
        return data | {"series": {name: series[column] for name, column in columns.items()}}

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
        for field in ("observed", "noise", "transform"):
            for name in getattr(self, field).keys() - self.series.keys():
                raise fault(f"is not among the 'series'. {suggest(name, self.series)}", field, name)
        for name, steps in self.transform.items():
            try:
                transformed(self.series[name], steps)
            except ValueError as error:
                raise fault(str(error), "transform", name) from None
        return self

    def table(self) -> Array:
        """The transformed series, as (date, series), with NaN for what is missing."""
        columns = [transformed(values, self.transform.get(name, [])) for name, values in self.series.items()]
        return np.column_stack(columns)

    def are_means(self) -> np.ndarray:
        return np.array([self.observed.get(name) == "mean" for name in self.series])


class Estimate(Part):
    """The first-order model, fitted to time series by maximum likelihood or with priors."""

    type: Literal["estimate"]
    shocks: Annotated[dict[Name, Disturbance], Field(min_length=1, max_length=30)]
    """Independent shocks, by name."""
    data: Data
    unknowns: Annotated[dict[str, Listed[Number]], Field(max_length=MAX_ESTIMATED)] = fresh({})
    """For each dotted path, such as `task.shocks.demand.reversion` or `parameters.kappa`, its range [low, high]."""
    priors: Annotated[dict[str, Prior], Field(max_length=MAX_ESTIMATED)] = fresh({})
    """In place of `unknowns`: for each dotted path, its prior distribution."""
    draws: Annotated[int, Field(ge=0, le=MAX_DRAWS), NotBoolean] | None = None
    """How many draws of the posterior to keep over all chains: 4000 by default. With 0, only its mode is found."""
    chains: Annotated[int, Field(ge=2, le=MAX_CHAINS), NotBoolean] = 8
    """How many Markov chains share the draws. So many workers or cores can be used."""
    seed: Seed = 0
    forecast: Annotated[int, Field(ge=0, le=MAX_FORECAST), NotBoolean] = 0
    """How many periods after the last row to forecast."""

    @model_validator(mode="before")
    @classmethod
    def _with_draws(cls, data: object) -> object:
        if isinstance(data, dict) and data.get("priors") and data.get("draws") is None:
            return data | {"draws": 4000}
        return data

    @model_validator(mode="after")
    def _can_be_sampled(self) -> Self:
        if self.priors and self.unknowns:
            message = "take the place of 'unknowns'. Give each of those a 'uniform' prior on its range."
            raise fault(message, "priors")
        if self.draws and not self.priors:
            raise fault("are draws of a posterior, which needs 'priors'.", "draws")
        if self.draws and self.draws * len(self.priors) > MAX_DRAWN:
            most = MAX_DRAWN // len(self.priors)
            raise fault(f"with {len(self.priors)} unknowns, at most {most:,} can be kept.", "draws")
        if self.draws and self.draws < (least := _LEAST_DRAWS_A_CHAIN * self.chains):
            raise fault(
                f"{self.chains} chains need at least {least} draws. Give 0 for the mode alone.", "draws"
            )
        return self

    @model_validator(mode="after")
    def _can_be_fitted(self) -> Self:
        require_ranges(self.unknowns)
        own = self.own_values
        for path in self.estimated:
            if path.startswith(("task.", "shocks.", "data.")) and path not in own:
                raise fault(f"the task has no such number. {suggest(path, own)}", *self.place_of(path))
        for path, (low, _) in self.unknowns.items():
            if path in own and (low < 0 or (low == 0 and path.endswith(".reversion"))):
                raise fault(f"must stay above 0, but its range starts at {low:g}.", "unknowns", path)
        for path, prior in self.priors.items():
            if path in own and ((prior.low or 0) < 0 or (prior.mean is not None and prior.mean <= 0)):
                raise fault("must stay above 0, and so must its prior's mean or range.", "priors", path)
        exact = {
            name: values
            for name, values in self.data.series.items()
            if not self.data.noise.get(name) and f"task.data.noise.{name}" not in self.estimated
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
    def estimated(self) -> list[str]:
        """The paths of the unknowns, whether they have ranges or priors."""
        return list(self.priors or self.unknowns)

    def place_of(self, path: str) -> tuple[str, str]:
        return "priors" if self.priors else "unknowns", path

    @property
    def thinning(self) -> int:
        """The steps of a chain for each draw that is kept."""
        return math.ceil(len(self.priors) / _UNKNOWNS_A_STEP)

    @property
    def warm_up(self) -> int:
        """The steps over all chains before any draw is kept."""
        return _WARM_UP + _WARM_UP_AN_UNKNOWN * len(self.priors) if self.draws else 0

    @property
    def steps(self) -> int:
        """Those of all chains together, each of which takes one likelihood."""
        return self.warm_up + self.thinning * (self.draws or 0)

    @property
    def structural(self) -> list[str]:
        """The unknowns that are the economy's."""
        return [path for path in self.estimated if not path.startswith("task.")]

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
