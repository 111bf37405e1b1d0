"""What the tasks need of an economy. It knows its unknowns and equations, and nothing of grids or time steps."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, runtime_checkable

from bewley.blocks.block import Ahead, Behaviour, Inputs
from bewley.blocks.report import Warnings
from bewley.errors import SolveError
from bewley.models.market import Market
from bewley.result import Tree
from bewley.specs import Spec

# Their values, in the order of their names. In a scan over prices the first is a column of them.
Unknowns = Sequence[Any]
# The mean over agents of an output, by its name.
Mean = Callable[[str], float]


class Outcome(Behaviour, Protocol):
    unknowns: Unknowns

    def mean(self, name: str) -> float: ...


class Economy(Protocol):
    """It is built from a spec, its agent and, along a path, what lies `Ahead`."""

    @property
    def unknowns(self) -> tuple[str, ...]:
        """The first is a price. The others are of order 1, and 0 is a fair guess at each."""

    def inputs(self, x: Unknowns) -> Inputs: ...

    def equations(self, x: Unknowns, mean: Mean) -> list[float]:
        """One for each unknown, in proportion to its own size, and rising in that unknown."""

    def figures(self, x: Unknowns, mean: Mean) -> Tree:
        """Its `prices`, and any `aggregates` of its own."""


class Priced(Economy, Protocol):
    """An economy with unknowns. Its price is bracketed, which is what makes "no solution" a proof."""

    floor: float
    """The price at which demand becomes infinite, or minus infinity."""

    def market(self) -> Market: ...

    def uncleared(self, state: Outcome, is_too_low: bool) -> SolveError:
        """Why the market is not clear at `state`, although the price can go no further."""


class Checked(Protocol):
    def check(self, state: Outcome) -> Warnings:
        """Raise SolveError, or warn, if an equilibrium breaks a condition that the equations leave out."""


@runtime_checkable
class MayBeIndeterminate(Protocol):
    def require_determinate(self, constrained_share: float, when: str) -> None:
        """Raise SolveError if many paths clear the market where this share of agents is at the limit."""


class Alone:
    """Agents at the prices that their spec gives: an economy with no unknowns."""

    unknowns = ()

    def __init__(self, spec: Spec, agent: object, ahead: Ahead | None = None) -> None:
        self._prices = spec.typical_prices()

    def inputs(self, x: Unknowns) -> Inputs:
        return self._prices

    def equations(self, x: Unknowns, mean: Mean) -> list[float]:
        return []

    def figures(self, x: Unknowns, mean: Mean) -> Tree:
        return {"prices": {name: self._prices[name] for name in ("r", "w") if name in self._prices}}
