"""Households who save in one asset for ever, or until a death that may come at any time."""

import math
from functools import cached_property

import numpy as np

from bewley.blocks.agent import Ahead, Behaviour, Consumer, Flags, Inputs, Trials, start_of, utility_of
from bewley.blocks.savers.earner import Earner
from bewley.blocks.savers.flow import Flow, steady_hours
from bewley.blocks.savers.highest_return import highest_return
from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.extended_saving import ParetoTail
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.markov.chains import Chain
from bewley.numerics.theory.tails import escape_rate
from bewley.specs.savers import GivenPricesSpec, SaverSpec


def typical_labor(spec: SaverSpec, chain: Chain, wage: float) -> float:
    """Mean z times hours, among people who live on their wages."""
    budget = spec.budget(chain.levels, age=0.0 if spec.life else None)
    hours = steady_hours(spec, budget, wage)
    return float(chain.stationary @ np.abs(chain.levels * hours))


class Saver(Earner[SaverSpec], Consumer[SaverSpec]):
    """Its inputs are r, r_borrow, w and lump_sum. Its outputs are `assets`, `labor`, `_estates` and its choices."""

    def __init__(self, spec: SaverSpec, mesh: Mesh, ahead: "Ahead[Saver] | None" = None) -> None:
        super().__init__(spec, mesh, ahead)
        self.ahead = ahead
        self.wealth = mesh.first_axis
        self.other_income: Array | None = None
        self._flow: Flow | None = None
        self._may_have_tail: bool = ahead.rest[0]._may_have_tail if ahead else spec.may_have_tail
        self._beyond: tuple[float, ParetoTail | None] = (math.nan, None)

    @cached_property
    def prices(self) -> frozenset[str]:
        """None where a tail or a kink may depend on the spec's own prices, since those are asked of the spec."""
        spec = self.spec
        if isinstance(spec, GivenPricesSpec) and (
            spec.asset or spec.death or isinstance(spec.rho, str) or spec.r_borrow is not None
        ):
            return frozenset()
        return frozenset(["r", "r_borrow", "w", "lump_sum"])

    @cached_property
    def _typical_prices(self) -> Inputs:
        return self.spec.typical_prices()

    def priced(self, given: Inputs) -> Inputs:
        """Debt costs r, unless it has a rate of its own."""
        if "r" not in given:
            return {**self._typical_prices, **given}
        return {**self._typical_prices, "r_borrow": given["r"], **given}

    def earnings(self, inputs: Inputs) -> Flow:
        if self._flow is None or self._flow.inputs is not inputs:
            self._flow = Flow(self.spec, self.mesh, self.budget, inputs, self.other_income, self.horizon)
        return self._flow

    def destitute(self, inputs: Inputs) -> Flags:
        return self.earnings(inputs).destitute

    def problem(self, inputs: Inputs) -> Problem:
        flow, ahead = self.earnings(inputs), self.ahead
        income = flow.income()
        if self.repaid is not None:
            income -= self.repaid[:, None]
        later = ahead.agent.earnings(inputs).recursion if ahead and flow.recursion else None
        return flow.problem(income, self.beyond(inputs), later)

    def long_run(self, policy: Policy) -> Array:
        return policy.generator.long_run(self._start, self.budget.least_discount)

    @cached_property
    def _start(self) -> Array:
        return start_of(self.spec.start, self.spec, self.mesh)

    @cached_property
    def _human_wealth(self) -> float:
        return self.spec.human_wealth()

    def beyond(self, inputs: Inputs) -> ParetoTail | None:
        """The Pareto tail, if there is one. It takes for ever to change, so a path keeps that of its end."""
        if not self._may_have_tail:
            return None
        if self.ahead:
            rest: Saver = self.ahead.rest[0]
            return rest.beyond(self.ahead.rest[1])
        if self._beyond[0] != inputs["r"]:
            tail = self.spec.tail(self.budget, self.mesh.chain, inputs["r"], float(self.wealth[-1]))
            beyond = ParetoTail(tail.exponent, tail.consumption, self._human_wealth) if tail else None
            self._beyond = inputs["r"], beyond
        return self._beyond[1]

    def _choices(self, controls: dict[str, Array], inputs: Inputs) -> dict[str, Array]:
        return self.earnings(inputs).choices(controls)

    def output(self, name: str, state: Behaviour) -> Array:
        """An output by node. The last node has the mean over any tail that it stands for."""
        if name == "_estates":
            return self.output("assets", state) * self.budget.deaths
        if name == "_deaths":
            return np.full(self.mesh.shape, self.budget.deaths)
        is_ghh = self.spec.labor and self.spec.labor.type == "ghh"
        if name == "assets":
            found = state.mesh.first_by_node
        elif name == "consumption" and not is_ghh and self.other_income is None:
            found = state.policy.controls[name]
        else:
            found = super().output(name.removeprefix("_"), state)
        if name in ("hours", "labor", "tax", "housing") or not (beyond := self.beyond(state.inputs)):
            return found
        level = beyond.human_wealth * (name == "assets")
        return np.vstack([found[:-1], (found[-1] + level) * beyond.exponent / (beyond.exponent - 1) - level])

    def expected(self, name: str, trials: Trials) -> Array | float:
        weights = self.mesh.chain.stationary
        if name in ("labor", "z"):
            return self._typical_labor if self.spec.labor and name == "labor" else self.mesh.mean_z
        if name == "tax":
            wage = trials.get("w", 1.0)
            taken = (wage * self.budget.efficiency - self.budget.net_wage(wage)) @ weights
            return np.reshape(taken, np.shape(wage)) * self.expected("labor", trials) / self.mesh.mean_z
        return float(weights @ self.budget.deaths) if name == "_deaths" else 0.0

    @cached_property
    def _typical_labor(self) -> float:
        return typical_labor(self.spec, self.mesh.chain, self.spec.typical_prices()["w"])

    @cached_property
    def highest_return(self) -> float:
        return highest_return(self.spec)

    def admits(self, trials: Trials) -> Flags | None:
        """Wealth must stay finite, and the poorest must be able to pay their interest and still consume."""
        if not (self.prices and trials.keys() <= {*self.prices, "transfer"}):
            return None
        prices = {**self._typical_prices, "r_borrow": trials.get("r", self._typical_prices["r"]), **trials}
        if "transfer" in trials:
            prices["lump_sum"] = prices["lump_sum"] + prices["transfer"] - self.budget.transfers(np.zeros(1))
        spare, r = np.atleast_2d(self.budget.most_consumption(prices, self.spec.limit)), prices["r"]
        admitted = (spare >= 0) & (r < self.highest_return) & (prices["w"] > 0)
        utility, destitute = utility_of(self.spec.utility), (spare == 0).all(axis=0)
        if destitute.any() and not utility.is_absolute:
            # Without income, wealth must not melt too fast to see them through a spell.
            ending = self.budget.discounts[destitute].min() + escape_rate(self.mesh.chain, destitute)
            admitted = admitted & (ending + (utility.aversion - 1) * r >= 0)
        return np.asarray(admitted.all(axis=1))
