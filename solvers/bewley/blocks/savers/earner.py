"""What households who live on earnings share, with one asset or two: as agents, and in their reports."""

import math
from abc import abstractmethod
from collections import deque
from typing import TypeVar

import numpy as np

from bewley.blocks.agent import Agent, Ahead, Behaviour, Flags, Inputs, utility_of
from bewley.blocks.report import Report, Warnings
from bewley.blocks.savers.flow import Earnings
from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.utility import Utility
from bewley.specs.earners import EarnerSpec
from bewley.specs.utility import recursive_aversion
from bewley_client.results.tree import Tree, warning

_Spec = TypeVar("_Spec", bound=EarnerSpec, covariant=True)
_Named = dict[str, Array]


class Earner(Agent[_Spec]):
    """Its first axis starts at the borrowing limit. It has the outputs `hours` and `labor`."""

    def __init__(self, spec: _Spec, mesh: Mesh, ahead: "Ahead[Earner[_Spec]] | None" = None) -> None:
        super().__init__(spec, mesh)
        self.budget = spec.budget(mesh.chain.levels)
        self.horizon: Array | None = None
        """Under recursive utility, the discounted time that is left, by state."""
        if recursive_aversion(spec.utility):
            self.horizon = 1 / self.budget.discounts
            if ahead and ahead.agent.horizon is not None:
                self.horizon = (ahead.step + ahead.agent.horizon) / (1 + self.budget.discounts * ahead.step)
        self.repaid: Array | None = None
        """Where the nodes move with the borrowing limit, the saving that it takes to stay at each."""
        if ahead and ahead.agent.mesh.first_axis is not mesh.first_axis:
            self.repaid = (ahead.agent.mesh.first_axis - mesh.first_axis) / ahead.step
        # Several figures read the choices. A path has too many dates to keep them for each, so its dates share one.
        self._latest: deque[tuple[Earnings, _Named, _Named]] = (
            ahead.rest[0]._latest if ahead else deque(maxlen=1)
        )

    @abstractmethod
    def earnings(self, inputs: Inputs) -> Earnings:
        """Its work and pay at those prices."""

    @abstractmethod
    def destitute(self, inputs: Inputs) -> Flags:
        """By state: whether there is nothing to consume at the lowest wealth. The solver gives such a stand-in."""

    @abstractmethod
    def _choices(self, controls: _Named, inputs: Inputs) -> _Named: ...

    def choices(self, state: Behaviour) -> _Named:
        """By node: the policies and the `income`; and with their blocks, `labor` and `tax`."""
        earnings, controls = self.earnings(state.inputs), state.policy.controls
        for kept_earnings, kept_controls, choices in tuple(self._latest):
            if kept_earnings is earnings and kept_controls is controls:
                return choices
        choices = self._choices(controls, state.inputs)
        self._latest.append((earnings, controls, choices))
        return choices

    def output(self, name: str, state: Behaviour) -> Array:
        if name not in ("hours", "labor"):
            return self.choices(state)[name]
        hours = self.earnings(state.inputs).hours(state.policy.controls)
        return hours * self.mesh.chain.levels if name == "labor" else hours

    def reads_future(self, name: str) -> bool:
        """Under recursive utility, tastes and discounting set the unit of the value."""
        spec = self.spec
        may_discount = name.startswith("parameters.") and (isinstance(spec.rho, str) or bool(spec.death))
        is_taste = may_discount or name.startswith(("rho", "beta", "death.", "utility."))
        return super().reads_future(name) or (is_taste and bool(recursive_aversion(spec.utility)))


class EarnerReport(Report):
    """The value, and the truth about those who have neither wealth nor income."""

    agent: Earner[EarnerSpec]
    spec: EarnerSpec

    def values(self, state: Behaviour) -> Array:
        return self.agent.earnings(state.inputs).shown_value(state.value)

    def has_null_value(self, state: Behaviour) -> bool:
        """Whether some have nothing to consume, and that is worth minus infinity."""
        return utility_of(self.spec.utility).aversion >= 1 and bool(self.agent.destitute(state.inputs).any())

    def arrays(self, state: Behaviour) -> Tree:
        arrays, destitute = super().arrays(state), self.agent.destitute(state.inputs)
        arrays["value"] = self.values(state)
        if not destitute.any():
            return arrays
        nodes = np.zeros(self.mesh.shape, dtype=bool)
        nodes.reshape(-1, len(destitute))[0] = destitute
        policies = {
            name: np.where(nodes & (name != "inaction"), 0, x) for name, x in arrays["policies"].items()
        }
        value = np.where(nodes & self.has_null_value(state), math.nan, arrays["value"])
        return arrays | {"value": value, "policies": policies}

    def warnings(self, state: Behaviour) -> Warnings:
        message = "The value is null with neither wealth nor income: it is minus infinity, so people save to avoid it."
        return [warning("undefined_statistic", message)] if self.has_null_value(state) else []

    def consumption_value(self, state: Behaviour) -> tuple[Utility, Array, Array]:
        earnings, budget, policy = self.agent.earnings(state.inputs), self.agent.budget, state.policy
        discounts = budget.discounts
        if not earnings.recursion:
            discounts = 1 / np.linalg.solve(
                np.diag(discounts) - self.mesh.chain.generator, np.ones(len(discounts))
            )
        if not (self.spec.labor and self.spec.labor.type == "separable"):
            return earnings.utility, state.value[0], discounts
        toil = budget.disutility(earnings.hours(policy.controls)) + 0 * state.mass
        factors = policy.factorise(budget.least_discount)
        return earnings.utility, state.value[0] + factors.solve(toil), discounts
