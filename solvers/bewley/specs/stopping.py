"""Problems of when to stop, exit or reset."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.theory.inaction import fall_to_death, fall_to_exit, menu_cost_band
from bewley.numerics.theory.tails import brownian_exponent
from bewley.specs.base import FormulaSource, NonNegative, Number, Part, Positive, Share, evaluate, fault
from bewley.specs.control import ControlSpec
from bewley.specs.distributions import DistributionSpec
from bewley.specs.grid import Axis
from bewley.specs.moves import Entry, Option, StateJump
from bewley.specs.processes import Process, ProcessSpec
from bewley.specs.spec import Spec
from bewley.specs.stated import StatedSpec, statement

# A normal distribution has a mass of 1e-12 beyond this many deviations.
_DEVIATIONS = 7
# The tail of firm size is read this many times the spread of x above the mean entrant.
_FAR = 30
# Below this exponent the tail sets the top of the grid, where exp(-21) = 1e-9 of the workers are left beyond it.
_FAT_TAIL, _E_FOLDS = 3.0, 21
# Caps on the fall of x below the entrants, and on the rise of log size above them: exp(710) overflows.
_MOST_FALL, _MOST_RISE = 1e3, 500
# An exponent within this of 1 is 1, so that rounding does not decide whether mean size is finite.
_ROUNDING = 1e-9
# An automatic axis of price gaps reaches this multiple of the bound on the inaction band.
_BAND_MARGIN = 1.5


_ENTRY_OUTPUTS = {"mass": True, "entry": False, "entry_value": False}
_STOP = {"stop": Option(exit=True, payoff="_scrap", totals={"exits": 1.0})}


class _StoppingFields(StatedSpec):
    process_field: ClassVar = "exogenous"

    model: Literal["stopping"]
    profit: FormulaSource = 0.0
    drift: FormulaSource
    volatility: FormulaSource
    scrap: FormulaSource
    exogenous: ProcessSpec | None = None
    """A second state, `z`, which every formula may use."""
    initial_distribution: DistributionSpec | None = None
    """Where agents start, and what the mean value and the mean time to stop are taken over. Uniform by default."""
    differences: Literal["upwind", "central"] | None = None
    """`central` (second order) where the solver chooses the points, and else `upwind`, as in the lectures."""

    @model_validator(mode="after")
    def _has_ends(self) -> Self:
        if self.grid.x.low is None or self.grid.x.high is None:
            raise fault("needs a min and a max (or nodes): they are where x reflects.", "grid", "x")
        return self

    def axes(self) -> dict[str, Axis]:
        return {"x": self.grid.x}

    def order(self, name: str) -> int:
        is_central = self.differences == "central" if self.differences else self.grid.x.size is None
        return super().order(name) if is_central else 1

    def with_grid(self, axes: dict[str, Axis], process: Process | None) -> Self:
        # Once it has points, a grid no longer shows that they were the solver's.
        is_pinned = "x" in axes and axes["x"].size and self.order("x") == 2
        gridded = super().with_grid(axes, process)
        return gridded.model_copy(update={"differences": "central"}) if is_pinned else gridded

    def on(self, field: str, x: Array, z: Array) -> Array:
        variables = {"x": x[:, None]} | ({"z": z} if self.exogenous else {})
        return evaluate(getattr(self, field), field, self.parameters, **variables)

    def require_finite(self, x: Array, z: Array) -> None:
        for field in ("profit", "drift", "volatility", "scrap"):
            self.on(field, x, z)

    def check_economics(self) -> None:
        super().check_economics()
        self.require_finite(np.array([self.grid.x.low, self.grid.x.high]), self.chain().levels)


class StoppingSpec(_StoppingFields):
    """Collect `profit` while dx = drift dt + volatility dW, and choose when to take `scrap` instead."""

    stated: ClassVar = statement("_drift", reward="_profit", options=_STOP)

    @model_validator(mode="after")
    def _has_no_means(self) -> Self:
        if self.means:
            raise fault("this model has no stationary distribution to take them over.", "means")
        return self

    @property
    def lacks_distribution(self) -> str:
        return "a stopping problem has no distribution"


class StoppingAgentSpec(_StoppingFields):
    """The same as an agent of an `economy`, where entrants take the place of those who stop."""

    stated: ClassVar = StoppingSpec.stated.model_copy(update={"entry": Entry()})
    shows: ClassVar = {"x": True, "exits": False, **_ENTRY_OUTPUTS}

    entry_rate: NonNegative | None = None
    """The flow of entrants. Without it each leaver is replaced at once, and the mass is 1."""


class NormalEntrants(Part):
    """Entrants' log productivity is normal."""

    mean: Number = 0.0
    deviation: Positive


class FirmsSpec(StatedSpec):
    """Firms with log productivity x, which sell at the price p, hire at a wage of 1, and choose when to exit."""

    policy_names: ClassVar = ("stop", "labor")
    stated: ClassVar = statement(
        "_drift",
        definitions={"_labor": "exp((x + log(_returns_to_scale*_p))/(1 - _returns_to_scale))"},
        reward="_labor*(1/_returns_to_scale - 1) - _fixed_cost",
        options=_STOP,
        jumps=[StateJump(rate="_death_rate", exit=True, totals={"exits": 1.0})],
        entry=Entry(),
        means={"labor": "_labor", "output": "_labor/(_returns_to_scale*_p)"},
    )

    model: Literal["hopenhayn"]
    drift: FormulaSource
    volatility: FormulaSource
    """Of x, as formulas in `x`."""
    returns_to_scale: Share
    """A firm makes exp(x) labor^returns_to_scale."""
    fixed_cost: NonNegative
    scrap: NonNegative = 0.0
    death_rate: NonNegative = 0.0
    """The rate at which a firm closes by chance, and gets nothing."""
    entrants: NormalEntrants

    @property
    @abstractmethod
    def entrant_profit(self) -> float:
        """Roughly, the variable profit of the mean entrant."""

    def require_finite(self, x: Array, z: Array) -> None:
        self.motion(x)

    def motion(self, x: Array) -> tuple[Array, Array]:
        drift = evaluate(self.drift, "drift", self.parameters, x=x)
        return drift, evaluate(self.volatility, "volatility", self.parameters, x=x)

    def _motion_at(self, x: float) -> tuple[float, float]:
        drift, volatility = self.motion(np.array([x]))
        return drift.item(), volatility.item()

    @property
    def reach(self) -> float:
        """How far x spreads: among entrants, and within a firm's horizon."""
        drift, volatility = self._motion_at(self.entrants.mean)
        rate = self.discount_rate + self.death_rate
        return self.entrants.deviation + abs(volatility) / math.sqrt(2 * rate) + max(drift, 0) / rate

    @property
    def best_entrant(self) -> float:
        """The x beyond which entrants count for nothing, even weighted by their size."""
        mean, deviation = self.entrants.mean, self.entrants.deviation
        return mean + deviation * (_DEVIATIONS + deviation / (1 - self.returns_to_scale))

    def axes(self) -> dict[str, Axis]:
        mean, profit_share = self.entrants.mean, 1 - self.returns_to_scale
        drift, volatility = self._motion_at(mean)
        # A firm stays until it no longer covers the fixed cost and the interest on the scrap value.
        at_exit = self.fixed_cost + (self.discount_rate + self.death_rate) * self.scrap
        to_exit = fall_to_exit(self.entrant_profit, at_exit, profit_share)
        fall = min(to_exit, fall_to_death(drift, volatility, self.death_rate), _MOST_FALL)
        axis = self.grid.x.completed(min=mean - fall - _DEVIATIONS * self.reach)
        tail = self.tail_exponent(mean + _FAR * self.reach)
        if 1 < tail < _FAT_TAIL:
            # A trial grid would fatten such a tail for ever.
            rise = min(_E_FOLDS / (tail - 1), _MOST_RISE)
            axis = axis.completed(max=self.best_entrant + profit_share * rise)
        return {"x": axis}

    def tail_exponent(self, x: float) -> float:
        """The Pareto exponent of firm size, if the drift and the volatility stayed as they are at `x`."""
        drift, volatility = self._motion_at(x)
        return (1 - self.returns_to_scale) * brownian_exponent(drift, volatility**2, self.death_rate)

    def check_economics(self) -> None:
        super().check_economics()
        if self.fixed_cost == self.death_rate == self.scrap == 0:
            message = "with no fixed cost, scrap value or death rate, no firm ever exits."
            raise SolveError.at("fixed_cost", message, "no_solution")
        tail = self.tail_exponent(self.grid.x.high or self.entrants.mean + _FAR * self.reach)
        if tail <= 1 + _ROUNDING:
            message = (
                f"firm size would have a Pareto tail with the exponent {tail:.4g}, which is not above 1, so mean size "
                "is infinite. Lower the drift or the volatility, or raise death_rate."
            )
            raise SolveError.at("drift", message, "no_solution")


class HopenhaynSpec(FirmsSpec):
    """An industry of firms with log productivity x, which enter freely and choose when to exit. The wage is 1."""

    misplaced: ClassVar = Spec.misplaced | dict.fromkeys(
        ["p", "entry_rate"], "In this model the market sets it. As an agent of an 'economy', it is given."
    )

    entry_cost: Positive
    demand: FormulaSource = "1/p"
    """The quantity bought, as a formula in the price `p`."""

    @property
    def entrant_profit(self) -> float:
        """It must repay the cost of entry before it fades."""
        fading = max(-self._motion_at(self.entrants.mean)[0], 0) / (1 - self.returns_to_scale)
        return self.fixed_cost + (self.discount_rate + self.death_rate + fading) * self.entry_cost

    def check_economics(self) -> None:
        evaluate(self.demand, "demand", self.parameters, p=np.zeros(0))
        if self.scrap >= self.entry_cost:
            message = (
                f"must be below entry_cost = {self.entry_cost:g}, or entering to exit at once would pay."
            )
            raise SolveError.at("scrap", message, "no_solution")
        super().check_economics()


class HopenhaynAgentSpec(FirmsSpec):
    """The same firms at a given price, as an agent of an `economy`."""

    misplaced: ClassVar = Spec.misplaced | dict.fromkeys(
        ["entry_cost", "demand"],
        "An agent takes 'p' and 'entry_rate' as given. Write entry and demand in the economy's equations.",
    )
    shows: ClassVar = {"output": True, "labor": True, "exits": False, **_ENTRY_OUTPUTS}

    p: Positive
    """The price of output, in wages."""
    entry_rate: NonNegative | None = None
    """The flow of entrants. Without it each leaver is replaced at once, and the mass is 1."""

    def typical_prices(self) -> dict[str, float]:
        return {"p": self.p}

    @property
    def entrant_profit(self) -> float:
        nu = self.returns_to_scale
        return (1 / nu - 1) * math.exp(
            min((self.entrants.mean + math.log(nu * self.p)) / (1 - nu), _MOST_RISE)
        )


def _reset(**fields: object) -> Option:
    """To the best gap. The totals give the moments of price changes."""
    sizes = {"_sizes": "abs(_gap - x)", "_squares": "(_gap - x)^2", "_increases": "_gap > x"}
    totals = {"frequency": 1.0, "price_change": "_gap - x", **sizes}
    choose = {"_gap": {"min": "_low", "max": "_high"}}
    return Option.model_validate({"choose": choose, "to": {"x": "_gap"}, "totals": totals, **fields})


class MenuCostSpec(StatedSpec):
    """A firm loses curvature x^2 while its log price is x above the ideal, and pays `cost` to reset it."""

    tasks: ClassVar = Spec.tasks
    stated: ClassVar = statement(
        "-_inflation",
        reward="-_curvature*x^2",
        options={"paid_frequency": _reset(payoff="-_cost"), "_free": _reset(rate="_free_rate")},
        means={"mean_gap": "x"},
    )
    shows: ClassVar = {"mean_gap": True, "frequency": False, "paid_frequency": False, "price_change": False}

    model: Literal["menu_cost"]
    cost: Positive
    curvature: Positive
    volatility: NonNegative
    """Of the ideal log price."""
    inflation: Number = 0.0
    free_rate: NonNegative = 0.0
    """The rate of chances to reset for nothing, as in Calvo's model."""

    def as_control(self, nodes: Array, prices: Mapping[str, float]) -> ControlSpec:
        control = super().as_control(nodes, prices)
        options = {"paid_frequency": control.options["paid_frequency"]}
        return control if self.free_rate else control.model_copy(update={"options": options})

    def axes(self) -> dict[str, Axis]:
        ratio, rate = self.cost / self.curvature, self.discount_rate + self.free_rate
        reach = _BAND_MARGIN * menu_cost_band(ratio, self.volatility, self.inflation, rate)
        return {"x": self.grid.x.completed(min=-reach, max=reach)}

    def check_economics(self) -> None:
        super().check_economics()
        if self.volatility == self.inflation == 0:
            message = "with no volatility and no inflation, prices never need to change."
            raise SolveError.at("volatility", message, "no_solution")
