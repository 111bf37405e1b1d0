"""The two-asset problem: a liquid asset b, and an illiquid asset a that is costly to adjust.

    rho v = max over c and d of u(c) + v_b (liquid income - c - d - cost(d, a)) + v_a (illiquid income + d) + jumps

It is that of Kaplan, Moll and Violante (2018). Arrays are (b, a, state).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.grids.absorbing_edges import Edge, without_steps_to
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, exact
from bewley.numerics.hjb.deposits import DepositTerms
from bewley.numerics.hjb.epstein_zin import RecursiveUtility
from bewley.numerics.hjb.labor_supply import Work
from bewley.numerics.hjb.problem import HjbOperator, Policy, Problem
from bewley.numerics.hjb.residuals import scaled_error
from bewley.numerics.hjb.upwind_saving import apply_consumption_floor
from bewley.numerics.hjb.upwind_two_asset import CONTROLS, respond
from bewley.numerics.hjb.utility import Utility
from bewley.numerics.markov.entry_exit import RenewingManyAxes
from bewley.numerics.markov.many_axes import ManyAxesGenerator
from bewley.numerics.threads import parts_for

# Where the residual is not wanted.
_NO_JUMPS = np.zeros((1, 1))


class Cost(NamedTuple):
    """The cost of a deposit d: chi0 |d| + (chi1/chi2) |d/m|^chi2 m, where m is a, or the `floor` if that is more."""

    chi0: float
    chi1: float
    chi2: float
    floor: float

    def __call__(self, d: Array, a: Array) -> Array:
        base = np.maximum(a, self.floor)
        convex = np.where(base > 0, np.abs(d / np.where(base > 0, base, 1)) ** self.chi2 * base, np.inf)
        return np.where(d == 0, 0.0, self.chi0 * np.abs(d) + self.chi1 / self.chi2 * convex)


class Turnover(NamedTuple):
    deaths: Array
    """By state."""
    births: Array


@dataclass
class TwoAssetProblem(Problem):
    """A `Problem` whose controls are `CONTROLS`. If it `is_split`, saving and deposits are upwinded apart."""

    discounts: Array
    """By state."""
    utility: Utility
    work: Work
    cost: Cost
    mesh: Mesh
    liquid_income: Array
    """By node. Where hours depend on wealth, it is what comes in beside their pay."""
    illiquid_income: Array
    """By a and z."""
    is_split: bool
    turnover: Turnover | None = None
    recursion: RecursiveUtility | None = None
    later: RecursiveUtility | None = None
    """That of the next date."""
    windfall: Array | None = None
    """The part of the illiquid income that is due to a return away from its rest."""

    def __post_init__(self) -> None:
        self.rho, first = float(self.discounts.min()), self.liquid_income[0]
        self._wages = self.work.wages if len(self.work.wages) else 0 * self.discounts
        self.consumption_floor = apply_consumption_floor(
            self.liquid_income[:, 0], self.work.is_unpaid, self.rho, self.utility, self.mesh
        )
        if self.consumption_floor:
            first[:] = np.where((first == 0) & (self.work.is_unpaid), first[0], first)

    def _terms_at(self, income: Array) -> Array:
        a = self.mesh.axes["a"][:, None]
        return np.array([income, self.cost(-income, a) - income, np.maximum(a, self.cost.floor) + 0 * income])

    @cached_property
    def _illiquid(self) -> Array:
        return self._terms_at(self.illiquid_income)

    def first_guess(self) -> Value:
        (b, a), first = self.mesh.axes.values(), self.liquid_income[0, 0]
        c = self.work.steady_consumption(self.utility, first)
        c = c + self.rho * (b[:, None, None] - b[0] + (1 - self.cost.chi0) * a[:, None])
        return exact(self.utility(c) / self.rho)

    def margin(self, floor: float = -np.inf) -> float:
        earned = self.work.most_pay
        least: float = (self.liquid_income[0] + earned).min()
        if least < floor:
            self.liquid_income[0] = np.maximum(self.liquid_income[0], floor - earned)
        return least

    def inherited(self, later: Value) -> Value:
        return self.recursion.inherited(self.later, later, self.mesh.first_axis) if self.recursion else later

    def best_response(self, value: Value) -> Policy:
        return self.completed(value, self.improvement(value))

    def _respond(
        self, value: Value, illiquid: Array, jumps: Array
    ) -> tuple[dict[str, Array], Array, Array, float, bool]:
        """The controls; the residual and its scale; the rates; the error; and whether the value rises."""
        mesh, work = self.mesh, self.work
        terms = DepositTerms(*self.utility, *self.cost[:3], work.frisch, work.weight, work.most)
        given = self.liquid_income, illiquid, self._wages, len(work.wages) > 0, terms, self.is_split
        choices, balance, rates, error, is_rising = respond(
            parts_for(value[0].size), value, mesh.axes["a"], mesh.per_step, *given, jumps, self.rho
        )
        return dict(zip(CONTROLS, choices, strict=False)), balance, rates, error, is_rising

    def completed(self, value: Value, improvement: Policy) -> Policy:
        """The policy with the generator that moves the distribution.

        Upwinding leaves nodes at which people withdraw just what accrues, so they would pass a windfall on at once.
        Nobody does in the continuum, and a return with a capital gain in it would get a false root. So the distribution
        moves by the choices that are best without the windfall, which then accrues all the same.
        """
        if self.windfall is None or self.is_split:
            return self._moving(improvement, cast(ManyAxesGenerator, improvement.generator).rates)
        windfall, steps = self.windfall.copy(), np.diff(self.mesh.axes["a"])[:, None]
        windfall[[0, -1]] = 0
        controls, _, rates, _, _ = self._respond(
            value, self._terms_at(self.illiquid_income - windfall), _NO_JUMPS
        )
        drift = controls["drift_a"]
        drift += windfall
        rates[0, 2, :, 1:] = np.maximum(-drift[:, 1:], 0) / steps
        rates[0, 3, :, :-1] = np.maximum(drift[:, :-1], 0) / steps
        return self._moving(replace(improvement, controls=controls), rates[0])

    def improvement(self, value: Value) -> Policy:
        mesh = self.mesh
        controls, (residual, scale), rates, error, is_rising = self._respond(
            value, self._illiquid, mesh.chain.rates
        )
        extra = self.discounts - self.rho
        scheme: HjbOperator = (own := ManyAxesGenerator(rates[-1], mesh.chain, away=extra))
        if self.recursion:
            worth = self.recursion.jumps(value[0], mesh.chain.generator)
            residual += worth - value[0] @ mesh.chain.generator.T
            scheme = self.recursion.scheme(value[0], own, 0.0, worth, extra)
        if self.recursion or extra.any():
            residual -= extra * value[0]
            error = scaled_error(residual, scale)
        moves = ManyAxesGenerator(rates[0], mesh.chain)
        return Policy(controls, moves, residual, scale, error, is_rising and error < np.inf, scheme)

    def _moving(self, policy: Policy, rates: Array) -> Policy:
        """The policy, given the generator that has those `rates`."""
        chain, a = self.mesh.chain, self.mesh.axes["a"]
        if self.turnover:
            deaths, births = self.turnover
            policy.generator = RenewingManyAxes(rates, chain, away=deaths, births=births)
            policy.alive = ManyAxesGenerator(rates, chain)
            return policy
        # Without a floor, a withdrawal takes at most a fixed share of a, so a = 0 is never reached.
        is_closed = a[0] == 0 and len(a) > 2 and not self._illiquid[:, 0].any()
        policy.closed_edges = edges = [Edge(1, False)] if is_closed else []
        policy.with_closed_edges = lambda edges: ManyAxesGenerator(without_steps_to(rates, edges), chain)
        policy.generator = policy.with_closed_edges(edges)
        return policy
