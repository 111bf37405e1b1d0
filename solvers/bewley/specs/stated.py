"""A built-in model of when to stop or reset, which states itself as a `control` agent."""

import re
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
from pydantic import model_validator

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.base import Part, fault
from bewley.specs.control import ControlSpec, StateVariable
from bewley.specs.grid import Axis
from bewley.specs.spec import AT_REST, Expense, Spec


class LineGrid(Part):
    x: Axis = Axis()


def statement(drift: str, **fields: object) -> ControlSpec:
    """A `control` spec with one state x. Its formulas read the model's field `cost` as `_cost`, and so on."""
    x = StateVariable(min="_low", max="_high", drift=drift, volatility="_volatility", differences="central")
    # Unchecked, since those fields are not known yet.
    return ControlSpec.model_construct(model="control", states={"x": x}, reward=0.0).model_copy(update=fields)


class StatedSpec(Spec):
    """Its subclass gives the `stated` agent, and those of that agent's outputs that it `shows` as its own."""

    power: ClassVar = 1.0
    tasks: ClassVar[tuple[str, ...]] = AT_REST
    policy_names: ClassVar[tuple[str, ...]] = ("stop",)
    stated: ClassVar[ControlSpec]
    shows: ClassVar[dict[str, bool]] = {}
    """By name, whether each is a stock."""

    grid: LineGrid = LineGrid()

    @model_validator(mode="after")
    def _is_implicit(self) -> Self:
        if self.solver.method != "implicit":
            raise fault("this model has only the implicit method.", "solver", "method")
        return self

    @classmethod
    def state_names(cls, data: Mapping[str, object]) -> list[str]:
        return ["x", "z"] if data.get("exogenous") else ["x"]

    def as_control(self, nodes: Array, prices: Mapping[str, float]) -> ControlSpec:
        """The `stated` agent between the ends of those `nodes`. Numbers become parameters, and formulas definitions."""
        fields = {**vars(self), **prices, "low": float(nodes[0]), "high": float(nodes[-1])}
        numbers = {f"_{name}": x for name, x in fields.items() if isinstance(x, float)}
        formulas = {f"_{name}": x for name, x in fields.items() if isinstance(x, str)}
        if "z" in self.parameters and not self.process:  # a mesh always has a z of its own
            numbers["_z"] = self.parameters["z"]
            formulas = {name: re.sub(r"\bz\b", "_z", x) for name, x in formulas.items()}
        own: dict[str, object] = {
            "rho": self.discount_rate,
            "exogenous": self.process,
            "parameters": self.parameters | numbers,
            "definitions": self.stated.definitions | formulas,
        }
        if self.order("x") == 1:
            own["states"] = {"x": self.stated.states["x"].model_copy(update={"differences": "upwind"})}
        if (entry := self.stated.entry) and "_entry_rate" in numbers:
            own["entry"] = entry.model_copy(update={"rate": "_entry_rate"})
        return self.stated.model_copy(update=own)

    def require_finite(self, x: Array, z: Array) -> None:
        """Name any of its own formulas that has no value at one of those nodes."""

    @property
    def outputs(self) -> dict[str, bool]:
        return self.shows | super().outputs

    @property
    def rates(self) -> list[str]:
        return [name for name in self.stated.rates if name in self.shows]

    @property
    def lumps(self) -> list[str]:
        return [name for name in self.as_control(np.zeros(1), {}).lumps if name in self.shows]

    @property
    def has_own_entry(self) -> bool:
        return vars(self).get("entry_rate") is not None

    @property
    def expense(self) -> Expense:
        return Expense.LOW

    def order(self, name: str) -> int:
        return 1 if vars(self)["volatility"] == 0 else 2

    def check_economics(self) -> None:
        super().check_economics()
        axis = self.axes()["x"]
        if axis.high is not None and not (axis.low or 0) < axis.high:
            message = f"would run from {axis.low:g} to {axis.high:g}. Give a min and a larger max."
            raise SolveError.at("grid.x", message)
