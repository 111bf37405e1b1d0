"""An agent's place in an economy: the formulas that give its inputs."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from pydantic import ValidationError

from bewley.errors import SolveError, pointer
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import Formula
from bewley.specs import Spec
from bewley.specs.checks import typed
from bewley.specs.paths import replaced, revalidated

# One number for a steady state, or one for each date of a path.
Level = float | Array
Values = Mapping[str, Level]
_Level = TypeVar("_Level")


@dataclass(frozen=True)
class Member:
    name: str
    """It is empty for the one agent of a built-in model, whose fields and results are at the top."""
    fields: Mapping[str, Formula]
    """The formula of each input. An input is a price, or a dotted path in the agent's spec."""
    revaluation: Mapping[str, Formula] = field(default_factory=dict)
    """Where each state lands at t = 0."""
    states: Collection[str] = ()

    @cached_property
    def reads(self) -> list[str]:
        return sorted({name for formula in self.fields.values() for name in formula.names})

    @cached_property
    def revalued_by(self) -> list[str]:
        names = {name for formula in self.revaluation.values() for name in formula.names}
        return sorted(names - {*self.states})

    def levels(
        self, values: Mapping[str, _Level], moving: Collection[str] | None = None
    ) -> dict[str, _Level]:
        """Its inputs at those `values`: all, or those that read any of the names that are `moving`."""
        fields = self.fields if moving is None else self.moved_by(moving)
        return {path: formula.fold(values) for path, formula in fields.items()}

    def moved_by(self, names: Collection[str]) -> dict[str, Formula]:
        """The formulas of those inputs that read any of the `names`."""
        return {path: formula for path, formula in self.fields.items() if not formula.names.isdisjoint(names)}

    def moved(self, spec: Spec, levels: Values) -> Spec:
        """Its `spec` with those of the `levels` that are its fields, which are validated."""
        numbers = {path: float(x) for path, x in levels.items() if path.partition(".")[0] in vars(spec)}
        changes = numbers | spec.grid_following(numbers)
        try:
            return revalidated(spec, changes) if changes else spec
        except ValidationError:
            data = spec.to_dict()
        # Validated whole, so that the fault has its full path.
        for path, level in changes.items():
            data = replaced(data, path, level)
        try:
            return typed(type(spec), data)
        except SolveError as error:
            raise self.blamed(error) from None

    def blamed(self, error: SolveError) -> SolveError:
        """An error of the agent's own spec, at its place in the economy's."""
        if error.code == "timeout" or not self.name:
            return error
        place = pointer(("agents", self.name))
        errors = [each | {"pointer": place + each["pointer"]} for each in error.errors]
        listed = [f"{each['pointer'][1:].replace('/', '.')}: {each['message']}" for each in errors]
        return SolveError(error.code, " ".join(listed) or f"agents.{self.name}: {error.detail}", errors)
