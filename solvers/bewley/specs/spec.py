"""What the tasks may ask of any spec with one kind of agent."""

import math
from abc import abstractmethod
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from enum import IntEnum
from typing import Annotated, ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import Formula, parse_formula
from bewley.numerics.grids.axes import stretched
from bewley.numerics.markov.chains import Chain
from bewley.specs.base import FormulaSource, Name, Number, Part, Positive, fault
from bewley.specs.distributions import Mass, Point, Uniform
from bewley.specs.grid import Axis, Crowd
from bewley.specs.options import AnyStatistics
from bewley.specs.paths import replaced
from bewley.specs.processes import Diffusive, Process, diffusions_in
from bewley.specs.request import Request
from bewley.specs.utility import AnyUtility
from bewley_client.results.tree import warning

# A discount rate this high is more likely a discount factor in the wrong field.
_UNUSUAL_RHO = 0.5
# Means of the states that built-in economies read, and that are not among the `aggregates`.
_STOCKS = ("z", "_estates", "_deaths")
_SAVERS_ONLY = (
    "Only the models 'household', 'huggett', 'aiyagari', 'housing' and 'two_asset' have this block."
)
# A life counts as this many of the spans of time in which a discount rate takes off a factor of e.
_PER_LIFE = 3.0
# The tasks that need no more than a steady state.
AT_REST = ("stationary", "sweep", "calibrate", "panel", "optimize", "minimum_distance")
MAX_NODES = 4_000_000
# The factors of the generator hold nodes x exogenous states numbers.
MAX_FACTOR_ENTRIES = 100_000_000
# A solve copies its spec many times, and each copy asks for the same chain.
_LATEST_CHAINS: deque[tuple[Process, dict[str, float | None], Chain]] = deque(maxlen=40)
_NO_RISK = Chain(np.ones(1), np.zeros((1, 1)))


class Expense(IntEnum):
    """What one solve of an economy's dearest agent costs. The solvers' budgets and goals go by it."""

    NONE = 0
    """There are only equations."""
    LOW = 1
    """The generator has exact factors, so nodes are cheap and errors can be made small."""
    HIGH = 2
    """Its solves are iterative, and each halving of the error takes several times the nodes."""


class AgeGrid(NamedTuple):
    """A life of that `length`, in equal `steps`."""

    length: float
    steps: int


class Spec(Request):
    """An economy of one kind of agent."""

    misplaced: ClassVar[dict[str, str]] = {
        "labor": _SAVERS_ONLY,
        **dict.fromkeys(["tax", "transfer", "death"], _SAVERS_ONLY),
        **dict.fromkeys(["risky_asset", "life_cycle"], "Only the model 'household' has this block."),
    }
    # The field that holds the exogenous process z, if the model has one.
    process_field: ClassVar[str] = ""

    # The field that makes life finite, if the model has one.
    life_field: ClassVar[str] = ""
    # The return on saving, if it is a field, and the outputs that count what earns it.
    interest_field: ClassVar[str] = "r"
    savings: ClassVar[tuple[str, ...]] = ("assets",)
    # The policies that a formula in `means` may read.
    policy_names: ClassVar[tuple[str, ...]] = ()
    # The inputs that a result shows among its `prices`.
    shown_prices: ClassVar[tuple[str, ...]] = ()
    # If these fields change, values before and after cannot be compared.
    tastes: ClassVar[tuple[str, ...]] = ("rho", "beta", "utility")
    # Parameters that are quantities held by agents, whose jumps have no first-order response.
    stocks: ClassVar[tuple[str, ...]] = ()
    # Parameters that may leave their range for a while, as a discount rate may be negative.
    free_on_paths: ClassVar[tuple[str, ...]] = ("rho", "beta")
    # Of an automatic axis. Squaring suits the square-root shape of saving near a borrowing limit.
    power: ClassVar[float] = 2.0
    most_nodes: ClassVar[int] = MAX_NODES
    # Where a date is dear, a path starts with no more steps than this.
    first_steps: ClassVar[int | None] = None
    tasks: ClassVar[tuple[str, ...]] = (*AT_REST, "transition", "aggregate_shocks", "estimate", "jacobians")

    rho: Number | None = None
    """The discount rate."""
    beta: Positive | None = None
    """In place of rho: the discount factor over one unit of time, so that rho = -ln beta."""
    grid: Part | dict[str, Axis]
    means: Annotated[dict[Name, FormulaSource], Field(min_length=1, max_length=50)] | None = None
    """Formulas in the states and policies, whose means join `aggregates`."""
    statistics: AnyStatistics | None = None

    @model_validator(mode="after")
    def _discounts(self) -> Self:
        if self.rho is None and self.beta is None:
            raise fault("is required, or else the discount factor 'beta'.", "rho")
        if self.rho is not None and self.beta is not None:
            raise fault("give either the discount rate 'rho' or the factor 'beta', not both.", "beta")
        if not isinstance(self.rho, str) and self.discount_rate <= 0 and not self.has_finite_life:
            if self.beta:
                raise fault(f"must be below 1, but is {self.beta:g}.", "beta")
            raise fault(f"must be above 0, but is {self.rho:g}.", "rho")
        return self

    @classmethod
    def state_names(cls, data: Mapping[str, object]) -> list[str]:
        """The states of an economy's agent, from its `data`, whose numbers may still be formulas.

        By default they are the fields of its grid, and z.
        """
        grid = cls.model_fields["grid"].default
        return [*type(grid).model_fields, "z"]

    @classmethod
    def regime_names(cls, data: Mapping[str, object]) -> list[str]:
        regimes = data.get("regimes")
        return [name for name in regimes if isinstance(name, str)] if isinstance(regimes, list) else []

    @classmethod
    def own_names(cls, data: Mapping[str, object], path: str, defined: Collection[str]) -> set[str]:
        """The names that have the agent's own meaning in the formula at `path`. The user has `defined` others."""
        policies = cls.policy_names if path.startswith("means.") else ()
        return {*cls.state_names(data), *policies}

    @classmethod
    def revaluation_defaults(cls, data: Mapping[str, object]) -> dict[str, object]:
        """The defaults of an agent whose wealth an economy revalues."""
        return {}

    @property
    def discount_rate(self) -> float:
        return 0 - math.log(self.beta) if self.beta else self.rho or 0.0

    @property
    def pace(self) -> float:
        """The rate that sets its scale of time. A life does so too, where it is short beside the discounting."""
        return max(self.discount_rate, _PER_LIFE / self.age_grid.length if self.age_grid else 0.0)

    @property
    def age_grid(self) -> AgeGrid | None:
        """Where cohorts overlap."""
        return None

    def with_ages(self, steps: int) -> Self:
        """The spec with so many steps in its `age_grid`, if it has one."""
        return replaced(self, f"{self.life_field}.steps", steps) if self.age_grid else self

    @property
    def has_finite_life(self) -> bool:
        return vars(self).get(self.life_field) is not None

    @property
    def lacks_distribution(self) -> str:
        """Why its agents have none, if so."""
        return ""

    def warnings(self) -> list[dict[str, str]]:
        """What can be said of the spec without solving it."""
        warnings = self.process.warnings(self.process_field) if self.process else []
        rho = self.discount_rate
        if rho >= _UNUSUAL_RHO:
            message = (
                f"beta = {self.beta:g} is a discount factor, and means the rate {rho:.3g}. If you meant a rate, "
                "give it as 'rho'."
                if self.beta
                else f"rho = {rho:g} is a discount rate: utility one unit of time ahead counts {math.exp(-rho):.3g} "
                "as much. If you meant a discount factor, give it as 'beta'."
            )
            warnings.append(warning("unusual_value", message))
        return warnings

    @abstractmethod
    def axes(self) -> dict[str, Axis]:
        """The axes of the states that agents control, with the bounds that the economics fixes."""

    @property
    def process(self) -> Process | None:
        process: Process | None = getattr(self, self.process_field, None)
        return process

    @property
    def preferences(self) -> AnyUtility | None:
        """The `utility` of consumption, in a model that has one."""
        return vars(self).get("utility")

    @property
    def start(self) -> Uniform | Point | Mass | None:
        """The `initial_distribution`, in a model that has one."""
        return vars(self).get("initial_distribution")

    @property
    def default_accuracy(self) -> float:
        return 1e-4 if self.has_finite_life else min(1e-4, self.discount_rate / 100)

    @property
    def is_smooth(self) -> bool:
        """False where policies or factor demands may jump, so that results depend on where nodes fall."""
        return False

    @property
    def node_limit(self) -> int:
        return self.most_nodes

    @property
    def refinement_limit(self) -> float:
        """The nodes at which the solver stops refining a grid of its own."""
        return 0.9 * self.node_limit

    @property
    def first_points(self) -> int:
        """The points on an automatic axis, before it is refined."""
        return 401 if len(self.axes()) == 1 else 65

    @property
    def nodes(self) -> int:
        """The size of the grid, as far as the spec fixes it."""
        return self.chain_size * math.prod(axis.size or 1 for axis in self.axes().values())

    @property
    def regime_count(self) -> int:
        return len(vars(self).get("regimes", ())) or 1

    @property
    def chain_size(self) -> int:
        """The exogenous states, in every regime."""
        return (self.process.states if self.process else 1) * self.regime_count

    def typical_prices(self) -> Mapping[str, float]:
        """The agent's inputs, where they are given, and else a guess at them that sets the scale of the grid."""
        return {}

    def filled(self) -> Self:
        """The spec with the defaults that depend on the grid."""
        return self

    def chain(self) -> Chain:
        """The last axis of arrays by node."""
        return self.exogenous_chain()

    def exogenous_chain(self) -> Chain:
        if (own := self.process) is None:
            return _NO_RISK
        read = {name: self.parameters.get(name) for name in own.names}
        for process, parameters, chain in tuple(_LATEST_CHAINS):
            if process is own and parameters == read:
                return chain
        chain = own.chain(self.process_field, self.parameters)
        _LATEST_CHAINS.appendleft((own, read, chain))
        return chain

    def moves_chain(self, paths: Iterable[str]) -> bool:
        """Whether the exogenous process depends on any of these parameters."""
        named = {f"parameters.{name}" for name in self.process.names} if self.process else set()
        return any(path in named or path.startswith(f"{self.process_field}.") for path in paths)

    def formula(self, source: float | str) -> Formula:
        """One of the spec's formulas, with any definitions that it reads."""
        return parse_formula(source)

    @property
    def outputs(self) -> dict[str, bool]:
        """The `aggregates` of agents alone, and whether each is a stock: a mean of the states, which cannot jump."""
        states = {*self.axes(), "z", *self.parameters}
        return {name: parse_formula(source).names <= states for name, source in (self.means or {}).items()}

    @property
    def rates(self) -> list[str]:
        """The `outputs` that count moves per unit of time."""
        return []

    @property
    def lumps(self) -> list[str]:
        """Those of the `rates` to which instant moves add, so that a mass may make them at one date."""
        return []

    @property
    def borders_with_slopes(self) -> list[str]:
        """The fields whose conditions have their borders between nodes, so that a tiny shock moves them."""
        return []

    @property
    def has_own_entry(self) -> bool:
        """Whether entrants come at a rate of their own, so that the mass need not be 1."""
        return False

    def is_stock(self, output: str) -> bool:
        return self.outputs.get(output, output in _STOCKS)

    @property
    def exogenous_states(self) -> set[str]:
        """Those whose distribution no choice moves."""
        return {"z"}

    def is_exogenous(self, output: str, moved: Collection[str]) -> bool:
        """Whether it is a mean of the `exogenous_states`, which stays as it is while only those parameters move."""
        formula = "z" if output == "z" else (self.means or {}).get(output)
        if formula is None:
            return False
        if not (names := self.formula(formula).names - self.exogenous_states) <= self.parameters.keys():
            return False
        # Deaths, whose rate may read any parameter, change the mix of states.
        read = ("death.", "parameters.") if getattr(self, "death", None) else ()
        is_read = any(path.startswith(read) or path.removeprefix("parameters.") in names for path in moved)
        return not (is_read or self.moves_chain(moved))

    @property
    def expense(self) -> Expense:
        return Expense.LOW if len(self.axes()) == 1 else Expense.HIGH

    @property
    def bound_fields(self) -> tuple[str, ...]:
        """The parameters, by dotted path, that set the bounds of its axes. Nodes follow them."""
        return ("borrowing_limit",) if "borrowing_limit" in vars(self) else ()

    def moving_bounds(self) -> list[Array]:
        """For the first axes, those that the `bound_fields` set: (min and max, regime). An infinite max stays."""
        return [np.array([[vars(self)["borrowing_limit"]], [np.inf]])]

    def limit_of(self, axis: str) -> str:
        """The field that sets where an axis starts, for a message."""
        return "borrowing_limit"

    def moves_bounds(self, paths: Iterable[str]) -> bool:
        return not set(self.bound_fields).isdisjoint(paths)

    def grid_following(self, values: Mapping[str, object]) -> dict[str, object]:
        """The fields of the grid that must change with those `values`, by dotted path."""
        if not isinstance(limit := values.get("borrowing_limit"), int | float):
            return {}
        name, axis = next(iter(self.axes().items()))
        nodes = {f"grid.{name}.nodes": stretched(np.array(axis.nodes), limit).tolist()} if axis.nodes else {}
        return {f"grid.{name}.min": None, **nodes}

    def for_paths(self) -> Self:
        """The spec with the defaults that suit a transition."""
        return self

    def without_derivative(self) -> str:
        """Why a tiny change in prices, on a grid, says nothing about a small one; if that is so."""
        return ""

    def diffusions(self) -> dict[str, Diffusive]:
        """The exogenous process, or each of its factors, that has a grid: by its dotted path."""
        return diffusions_in(self.process, self.process_field)

    def with_grid(self, axes: dict[str, Axis], process: Process | None) -> Self:
        grid = self.grid | axes if isinstance(self.grid, dict) else self.grid.model_copy(update=axes)
        update: dict[str, object] = {"grid": grid}
        if process is not None:
            update[self.process_field] = process
        return self.model_copy(update=update)

    def given_axis(self, name: str) -> Axis:
        given: Axis = getattr(self.grid, name)
        return given

    def automatic_axis(self, name: str, high: float, points: int, crowd: list[Crowd] | None) -> Axis:
        """The axis `name`, ending at `high` and with `points` and a `crowd`, unless it says otherwise."""
        given = self.given_axis(name)
        if given.max is None:
            # The model may have a top of its own, where the economics gives one.
            high = self.axes()[name].high or high
        power = 1.0 if given.max is not None and given.points else self.power
        return given.completed(max=high, points=points, power=power, crowd=crowd)

    @property
    def most_substeps(self) -> int:
        """Into how many the solver may split each step in time, to refine it."""
        return 1

    def with_substeps(self, substeps: int) -> Self:
        return self

    def order(self, name: str) -> int:
        """The scheme's order of convergence along this axis, at best."""
        return 1

    def advice_on_top(self, name: str) -> str:
        return f"Raise grid.{name}.max, or leave it to the solver."

    def advice_on_error(self, field: str, is_free: bool) -> str:
        """What to do about the error that comes from the grid at `field`."""
        if is_free:
            return (
                f"The solver stopped refining at its limit on size. To go further, give {field} its points."
            )
        return f"Most of it comes from {field}: give that more points, or leave it to the solver."

    def editable(self) -> Self:
        """The same spec without fields that merely repeat others, and would contradict them after a change."""
        return self.with_grid({}, self.process and self.process.editable())

    def check_size(self) -> None:
        states = self.chain_size
        nodes, allowed = self.nodes, min(self.node_limit, MAX_FACTOR_ENTRIES // states)
        if nodes > allowed:
            sizes = {name: axis.size or 1 for name, axis in self.axes().items()}
            message = (
                f"the grid has {nodes:,} nodes; with {states} exogenous state(s) the limit is {allowed:,}."
            )
            raise SolveError.at(f"grid.{max(sizes, key=sizes.__getitem__)}", message, "too_large")

    def check_economics(self) -> None:
        """Raise SolveError for what can be seen to have no solution without solving."""
        classes = self.exogenous_chain().classes
        if len(classes) > 1:
            raise SolveError.at(
                self.process_field,
                f"the states {list(classes[0])} and {list(classes[1])} (counted from 0) never lead to one another, so "
                "the process has no single stationary distribution. Link them by a positive rate, or solve each "
                "group alone.",
                "no_solution",
            )
        if start := self.start:
            group = "" if "initial_distribution" in vars(self) else f"{self.life_field}."
            start.check(
                f"{group}initial_distribution", self.axes(), self.process, self.regime_names(vars(self))
            )
