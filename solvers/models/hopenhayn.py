"""Hopenhayn's industry: free entry fixes the price, and demand fixes how many enter."""

import math
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import ndtr

from solvers.errors import SolveError
from solvers.models.market import Market
from solvers.models.model import BINDING, State, Warnings
from solvers.models.stopping import Stopper
from solvers.numerics.arrays import Array
from solvers.numerics.hjb.obstacle import NEVER, StoppingProblem, diffusion
from solvers.numerics.hjb.solver import Policy
from solvers.numerics.inequality import gini, lorenz
from solvers.result import Tree, warning
from solvers.specs.base import evaluate
from solvers.specs.stopping import HopenhaynSpec


class Hopenhayn(Stopper):
    spec: HopenhaynSpec

    undefined: ClassVar = {
        "exit_threshold": "no firm on the grid chooses to exit",
        "tail_exponent": "the size distribution has no Pareto tail",
    }

    @classmethod
    def spans(cls, spec: HopenhaynSpec) -> dict[str, tuple[float, float]]:
        least = spec.best_entrant - (spec.axes()["x"].low or 0)
        return {"x": (max(least, spec.reach), max(least, spec.reach) + 4 * spec.reach)}

    @cached_property
    def _entrants(self) -> Array:
        x, entrants = self.mesh.first_axis, self.spec.entrants
        edges = (np.r_[-np.inf, (x[1:] + x[:-1]) / 2, np.inf] - entrants.mean) / entrants.deviation
        # Each tail from its own side: the rarest entrants can be the ones that count.
        shares: Array = np.where(edges[:-1] > 0, -np.diff(ndtr(-edges)), np.diff(ndtr(edges)))
        return shares[:, None]

    def _labor(self, price: float) -> Array:
        nu = self.spec.returns_to_scale
        labor: Array = np.exp((self.mesh.first_axis[:, None] + math.log(nu * price)) / (1 - nu))
        return labor

    def problem(self, price: float) -> StoppingProblem:
        spec, mesh = self.spec, self.mesh
        profit = self._labor(price) * (1 / spec.returns_to_scale - 1) - spec.fixed_cost
        motion = diffusion(mesh, *spec.motion(mesh.first_axis[:, None]), central=True)
        scrap = np.full(mesh.shape, spec.scrap)
        return StoppingProblem(
            spec.discount_rate + spec.death_rate,
            mesh,
            motion,
            profit,
            scrap,
            lambda other: Hopenhayn(spec, other).problem(price),
        )

    def market(self) -> Market:
        """Around the price at which the mean entrant would just cover its costs."""
        spec, nu = self.spec, self.spec.returns_to_scale
        labor = (spec.fixed_cost + (spec.discount_rate + spec.death_rate) * spec.entry_cost) / (1 / nu - 1)
        return Market(0.0, math.inf, labor ** (1 - nu) / nu * math.exp(-spec.entrants.mean))

    def excess_supply(self, state: State) -> float:
        return float(np.vdot(state.value[0], self._entrants)) / self.spec.entry_cost - 1

    def uncleared(self, state: State, is_too_low: bool) -> SolveError:
        gap = self.excess_supply(state)
        message = (
            f"no price was found at which entry breaks even: at {state.price:.6g} it is off by {gap:.3g} of its cost. "
            "Long steps make firms grow too fast, so give the grid more points."
        )
        return SolveError.at("grid.x", message, "not_converged")

    def _stock(self, policy: Policy) -> Array:
        """The firms at each node for one entrant a unit of time."""
        return policy.generator.factorise(
            self.spec.death_rate + NEVER * self.spec.discount_rate
        ).solve_transposed(self._entrants)

    def long_run(self, policy: Policy) -> Array:
        stock = self._stock(policy)
        stock /= stock.sum()
        return stock

    def widest(self, state: State) -> Array:
        """Where the workers are, since it is their tail that the top of the grid must not cut."""
        workers = state.mass * self._labor(state.price)
        workers /= workers.sum()
        return workers

    def policies(self, state: State) -> dict[str, Array]:
        return super().policies(state) | {
            "labor": self._labor(state.price) * (1 - state.policy.controls["stop"])
        }

    def scalars(self, state: State) -> Tree:
        spec, price, labor = self.spec, state.price, self._labor(state.price)
        output = float(evaluate(spec.demand, "demand", spec.parameters, p=np.array([price]))[0])
        if output <= 0:
            message = (
                f"it is {output:.6g} at the price {price:.6g}, at which entry breaks even, so no firm enters."
            )
            raise SolveError.at("demand", message, "no_solution")
        size, stock = float(np.vdot(labor, state.mass)), float(self._stock(state.policy).sum())
        firms, staying = (
            output * price * spec.returns_to_scale / size,
            float(np.vdot(1 - state.policy.controls["stop"], self._entrants)),
        )
        thresholds, top = self.boundaries(state)[0], self.mesh.first_axis[-1]
        # An exponent that keeps rising, as with mean reversion, is that of no Pareto tail.
        tail, further = (spec.tail_exponent(x) for x in (top, top + 1e3 * spec.reach))
        return {
            "prices": {"p": price},
            "aggregates": {
                "output": output,
                "labor": firms * size,
                "firms": firms,
                "entrants": firms / stock,
            },
            "statistics": {
                "exit_threshold": float(thresholds[-1]) if thresholds.size else math.nan,
                "exit_rate": staying / stock,
                "chosen_exit_rate": staying / stock - spec.death_rate,
                "failed_entry_share": 1 - staying,
                "mean_size": size,
                "size_gini": gini(labor, state.mass),
                "top_1_share": 1 - float(lorenz(labor[:, 0], state.mass[:, 0], np.array([0.99]))[0]),
                "tail_exponent": further if further < 2 * tail else math.nan,
            },
        }

    def warnings(self, state: State) -> Warnings:
        if (mass := state.mass[0, 0]) < BINDING:
            return []
        message = f"A mass of {mass:.3g} sits at the bottom of the grid, so the answer depends on it. Lower grid.x.min."
        return [warning("lower_bound_binds", message)]

    def allowances(self, scalars: dict[str, float]) -> dict[str, float]:
        return {
            path: share * scalars[path]
            for path, share in (
                ("prices.p", 1e-4),
                ("statistics.exit_rate", 5e-3),
                ("statistics.mean_size", 1e-2),
            )
        }
