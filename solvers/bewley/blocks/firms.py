"""Firms that hire labour at a wage of 1, and choose when to exit."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import ClassVar

import numpy as np
import scipy

from bewley.blocks.agent import Agent, Behaviour, Inputs
from bewley.blocks.grid_advice import Spans
from bewley.blocks.report import BINDING, Warnings
from bewley.blocks.stopping import RenewalReport
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.hjb.complementarity import StoppingProblem, diffusion
from bewley.numerics.hjb.problem import Policy
from bewley.numerics.inequality import gini, lorenz
from bewley.numerics.markov.entry_exit import NEVER, RenewingOneAxis
from bewley.numerics.markov.generators import Generator
from bewley.numerics.markov.one_axis import OneAxisGenerator
from bewley.specs import Spec
from bewley.specs.base import evaluate
from bewley.specs.stopping import HopenhaynSpec
from bewley_client.results.tree import Tree, warning

# The shares by which these may be off. The others move several times as much as the price.
_ALLOWED = {"prices.p": 1e-4, "statistics.exit_rate": 5e-3, "statistics.mean_size": 1e-2}
# In multiples of the spread of x: the room that a first axis adds, and how far beyond it the tail is read again.
_FIRST_ROOM, _FAR = 4, 1e3


class Firms(Agent[HopenhaynSpec]):
    """Its input is the price `p`, and its output the `_entry_value`."""

    @property
    def prices(self) -> frozenset[str]:
        return frozenset("p")

    @cached_property
    def entrants(self) -> Array:
        x, entrants = self.mesh.first_axis, self.spec.entrants
        edges = (np.r_[-np.inf, (x[1:] + x[:-1]) / 2, np.inf] - entrants.mean) / entrants.deviation
        # Each tail from its own side: the rarest entrants can be the ones that count.
        shares: Array = np.where(
            edges[:-1] > 0, -np.diff(scipy.special.ndtr(-edges)), np.diff(scipy.special.ndtr(edges))
        )
        return shares[:, None]

    def labor(self, price: float) -> Array:
        nu = self.spec.returns_to_scale
        labor: Array = np.exp((self.mesh.first_axis[:, None] + math.log(nu * price)) / (1 - nu))
        return labor

    def problem(self, inputs: Inputs) -> StoppingProblem:
        spec, mesh = self.spec, self.mesh
        profit = self.labor(inputs["p"]) * (1 / spec.returns_to_scale - 1) - spec.fixed_cost
        motion = diffusion(mesh, *spec.motion(mesh.first_axis[:, None]), central=True)
        scrap = np.full(mesh.shape, spec.scrap)
        return StoppingProblem(
            spec.discount_rate + spec.death_rate,
            mesh,
            motion,
            profit,
            scrap,
            lambda other: Firms(spec, other).problem(inputs),
        )

    def stock(self, policy: Policy) -> Array:
        """The firms at each node for one entrant a unit of time."""
        return policy.generator.factorise(
            self.spec.death_rate + NEVER * self.spec.discount_rate
        ).solve_transposed(self.entrants)

    def long_run(self, policy: Policy) -> Array:
        stock = self.stock(policy)
        stock /= stock.sum()
        return stock

    def output(self, name: str, state: Behaviour) -> Array:
        return np.full(self.mesh.shape, np.vdot(state.value[0], self.entrants))


class IndustryReport(RenewalReport):
    agent: Firms
    spec: HopenhaynSpec

    undefined: ClassVar = {
        "exit_threshold": "no firm on the grid chooses to exit",
        "tail_exponent": "the size distribution has no Pareto tail",
    }

    @classmethod
    def spans(cls, spec: Spec) -> Spans:
        assert isinstance(spec, HopenhaynSpec)
        least = spec.best_entrant - (spec.axes()["x"].low or 0)
        return {"x": (max(least, spec.reach), max(least, spec.reach) + _FIRST_ROOM * spec.reach)}

    def widest(self, state: Behaviour) -> Array:
        """Where the workers are, since it is their tail that the top of the grid must not cut."""
        workers = state.mass * self.agent.labor(state.inputs["p"])
        workers /= workers.sum()
        return workers

    def motion(self, state: Behaviour) -> Generator:
        line = state.policy.generator
        assert isinstance(line, OneAxisGenerator) and line.away is not None
        away = line.away + self.spec.death_rate
        return RenewingOneAxis(line.down, line.up, line.chain, away, births=self.agent.entrants)

    def drift_and_volatility(self, x: Array) -> tuple[Array, Array]:
        return self.spec.motion(x)

    def policies(self, state: Behaviour) -> dict[str, Array]:
        return super().policies(state) | {
            "labor": self.agent.labor(state.inputs["p"]) * (1 - state.policy.controls["stop"])
        }

    def scalars(self, state: Behaviour) -> Tree:
        spec, price, labor = self.spec, state.inputs["p"], self.agent.labor(state.inputs["p"])
        output = float(evaluate(spec.demand, "demand", spec.parameters, p=np.array([price]))[0])
        if output <= 0:
            message = (
                f"it is {output:.6g} at the price {price:.6g}, at which entry breaks even, so no firm enters."
            )
            raise SolveError.at("demand", message, "no_solution")
        size = float(np.vdot(labor, state.mass))
        stock = float(self.agent.stock(state.policy).sum())
        firms = output * price * spec.returns_to_scale / size
        staying = float(np.vdot(1 - state.policy.controls["stop"], self.agent.entrants))
        thresholds, top = self.boundaries(state)[0], self.mesh.first_axis[-1]
        # An exponent that keeps rising, as with mean reversion, is that of no Pareto tail.
        tail, further = (spec.tail_exponent(x) for x in (top, top + _FAR * spec.reach))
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

    def warnings(self, state: Behaviour) -> Warnings:
        if (mass := state.mass[0, 0]) < BINDING:
            return []
        message = f"A mass of {mass:.3g} sits at the bottom of the grid, so the answer depends on it. Lower grid.x.min."
        return [warning("lower_bound_binds", message)]

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        return {path: share * scalars[path] for path, share in _ALLOWED.items()}
