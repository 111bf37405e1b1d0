"""A planner's problem, with the names in its formulas resolved."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from bewley.errors import SolveError
from bewley.numerics.formulas.parser import Formula, parse_formula
from bewley.specs.planner import PlannerSpec, slack_of
from bewley.system.equations import Names

PLANNER = ("task", "planner")


@dataclass(frozen=True)
class Mandate:
    instruments: Mapping[str, str]
    """Each one's dotted path, by its symbol."""
    loss: Formula
    discount: float
    constraints: Mapping[str, Formula]
    """By its text, what each requires not to be negative."""

    @classmethod
    def of(cls, planner: PlannerSpec, names: Names, symbol: Callable[[str], str]) -> Self:
        """Call it before the `names` are sorted. An instrument may be read by its symbol or by its path."""
        instruments = {symbol(path): path for path in planner.instruments}
        for index, name in enumerate(instruments):
            if "." in name:
                names.own.setdefault(name, (*PLANNER, "instruments", index))

        def resolved(formula: Formula, *place: str | int) -> Formula:
            spelt = formula.substituted(lambda x: Formula.of(symbol(x) if x in planner.instruments else x))
            return names.resolved(spelt, (*PLANNER, *place))

        constraints = {
            text: resolved(slack_of(text), "subject_to", index)
            for index, text in enumerate(planner.subject_to)
        }
        return cls(instruments, resolved(parse_formula(planner.loss), "loss"), planner.discount, constraints)

    @property
    def reads(self) -> list[str]:
        return sorted(self.loss.names.union(*(each.names for each in self.constraints.values())))

    def require_reach(self, moved: Iterable[str]) -> None:
        """Refuse a formula that reads none of the names that can be `moved`."""
        places: list[tuple[str | int, ...]] = [("subject_to", k) for k in range(len(self.constraints))]
        for place, formula in zip([("loss",), *places], [self.loss, *self.constraints.values()], strict=True):
            if formula.names.isdisjoint(moved):
                raise SolveError.at((*PLANNER, *place), "reads nothing that the planner could move.")
