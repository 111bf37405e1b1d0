"""Saving in a liquid asset b and an illiquid asset a, which is costly to adjust."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.grids.edges import Edge, sealed
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.grids.values import Value, exact
from solvers.numerics.hjb.deposits import CONTROLS, Terms, respond
from solvers.numerics.hjb.recursive import Recursion
from solvers.numerics.hjb.residuals import complete_residual, worst
from solvers.numerics.hjb.saving import feed
from solvers.numerics.hjb.solver import Policy, Problem, Scheme
from solvers.numerics.hjb.utility import Utility
from solvers.numerics.hjb.work import Work
from solvers.numerics.markov.planes import PlaneGenerator
from solvers.numerics.markov.renewal import RenewingPlane


class Cost(NamedTuple):
    """Of a deposit d: chi0 |d| + (chi1/chi2) |d/m|^chi2 m, where m is a, or the `floor` if that is more."""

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
class PortfolioProblem(Problem):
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
    recursion: Recursion | None = None
    later: Recursion | None = None
    """That of the next date."""

    def __post_init__(self) -> None:
        self.rho, first = float(self.discounts.min()), self.liquid_income[0]
        self._wages = self.work.wages if len(self.work.wages) else 0 * self.discounts
        self.crumb = feed(self.liquid_income[:, 0], self._wages == 0, self.rho, self.utility, self.mesh)
        if self.crumb:
            first[:] = np.where((first == 0) & (self._wages == 0), first[0], first)

    @cached_property
    def _illiquid(self) -> Array:
        a, m = self.mesh.axes["a"][:, None], self.illiquid_income
        return np.array([m, self.cost(-m, a) - m, np.maximum(a, self.cost.floor) + 0 * m])

    def first_guess(self) -> Value:
        (b, a), first = self.mesh.axes.values(), self.liquid_income[0, 0]
        c = self.work.steady_consumption(self.utility, first) if len(self.work.wages) else first
        c = c + self.rho * (b[:, None, None] - b[0] + (1 - self.cost.chi0) * a[:, None])
        return exact(self.utility(c) / self.rho)

    def margin(self, floor: float = -np.inf) -> float:
        earned = self._wages * min(self.work.most, 1e100)
        least: float = (self.liquid_income[0] + earned).min()
        if least < floor:
            self.liquid_income[0] = np.maximum(self.liquid_income[0], floor - earned)
        return least

    def inherited(self, later: Value) -> Value:
        return self.recursion.inherited(self.later, later, self.mesh.first_axis) if self.recursion else later

    def best_response(self, value: Value) -> Policy:
        mesh, work, a = self.mesh, self.work, self.mesh.axes["a"]
        terms = Terms(
            self.utility.aversion,
            self.utility.is_absolute,
            *self.cost[:3],
            work.frisch,
            work.weight,
            work.most,
        )
        choices, rates, is_rising = respond(
            value, a, mesh.per_step, self.liquid_income, self._illiquid, self._wages, terms, self.is_split
        )
        controls, (residual, scale) = (
            dict(zip(CONTROLS[: 4 + bool(len(work.wages))], choices, strict=False)),
            choices[-2:],
        )
        error, extra = (
            complete_residual(value, mesh.chain.rates, self.rho, residual, scale),
            self.discounts - self.rho,
        )
        scheme: Scheme = (own := PlaneGenerator(rates[-1], mesh.chain, away=extra))
        if self.recursion:
            worth = self.recursion.jumps(value[0], mesh.chain.generator)
            residual += worth - value[0] @ mesh.chain.generator.T
            scheme = self.recursion.scheme(value[0], own, 0.0, worth, extra)
        if self.recursion or extra.any():
            residual -= extra * value[0]
            error = worst(residual, scale)
        is_sound = is_rising and error < np.inf
        if self.turnover:
            renewed = RenewingPlane(
                rates[0], mesh.chain, away=self.turnover.deaths, births=self.turnover.births
            )
            return Policy(
                controls,
                renewed,
                residual,
                scale,
                error,
                is_sound,
                scheme,
                alive=PlaneGenerator(rates[0], mesh.chain),
            )
        # Without a floor, a withdrawal takes at most a fixed share of a, so a = 0 is never reached.
        is_sealed = a[0] == 0 and len(a) > 2 and not self._illiquid[:, 0].any()
        edges = [Edge(1, False)] if is_sealed else []

        def sealing(edges: list[Edge]) -> PlaneGenerator:
            return PlaneGenerator(sealed(rates[0], edges), mesh.chain)

        return Policy(controls, sealing(edges), residual, scale, error, is_sound, scheme, edges, sealing)
