"""How to solve, and what to report."""

from typing import Annotated, Literal

from pydantic import Field

from bewley.specs.base import Listed, NotBoolean, Part, Positive, fresh


class Solver(Part):
    tolerance: Annotated[float, Field(ge=1e-14, le=1e-2), NotBoolean] = 1e-8
    """The largest relative residual that a market may keep. The HJB equation is solved 100 times tighter."""
    max_iterations: Annotated[int, Field(ge=1, le=10**9), NotBoolean] | None = None
    """For each loop of the solver: 200, or 1,000,000 with the explicit method."""
    time_limit: Positive | None = None
    """In seconds."""
    method: Literal["implicit", "explicit"] = "implicit"
    """How the HJB equation is stepped. Both give the same answer; explicit steps are far slower."""
    accuracy: Positive | None = None
    """The error in r at which an automatic grid is fine enough: 0.0001, or rho/100 if that is less."""
    estimate_error: bool = True
    """Whether to report `grid_error` and `extrapolated`."""

    @property
    def iteration_limit(self) -> int:
        return self.max_iterations or (200 if self.method == "implicit" else 1_000_000)


class Mobility(Part):
    """The chances of moving between equal groups of wealth."""

    period: Annotated[float, Field(ge=1e-9, le=1e4), NotBoolean]
    groups: Annotated[int, Field(ge=2, le=100), NotBoolean] = 5


class AnyStatistics(Part):
    mobility: Mobility | None = None


class Statistics(AnyStatistics):
    mpc_period: Annotated[float, Field(ge=1e-9, le=1e9), NotBoolean] = 1.0
    """The time over which the marginal propensity to consume is counted."""
    mpc_gift: Positive | None = None
    """If given, the MPC is that out of a gift of this size, and not the slope."""
    quantiles: Annotated[
        Listed[Annotated[float, Field(gt=0, lt=1), NotBoolean]], Field(min_length=1, max_length=1000)
    ] = fresh([0.1, 0.25, 0.5, 0.75, 0.9, 0.99])
    """The probabilities at which to report quantiles of wealth."""
