"""Firms that hire labour at a wage of 1, and choose when to exit."""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import scipy

from bewley.blocks.agent import Behaviour
from bewley.blocks.control.moves_report import policy_of
from bewley.blocks.control.stated import Stated, StatedReport
from bewley.blocks.grid_advice import Spans
from bewley.blocks.starts import lottery
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.numerics.hjb.problem import Policy
from bewley.numerics.inequality import gini, lorenz
from bewley.specs import Spec
from bewley.specs.base import evaluate
from bewley.specs.stated import StatedSpec
from bewley.specs.stopping import FirmsSpec, HopenhaynSpec
from bewley_client.results.tree import Tree

# The shares by which these may be off. The others move several times as much as the price.
_ALLOWED = {"prices.p": 1e-4, "statistics.exit_rate": 5e-3, "statistics.mean_size": 1e-2}
# In multiples of the spread of x: the room that a first axis adds, and how far beyond it the tail is read again.
_FIRST_ROOM, _FAR = 4, 1e3


class Firms(Stated[FirmsSpec]):
    """Its input is the price `p`."""

    @property
    def prices(self) -> frozenset[str]:
        return frozenset("p")

    @staticmethod
    def births_of(spec: StatedSpec, mesh: Mesh) -> Array:
        """Each entrant is put on the two nodes around it, by the lottery that keeps its mean."""
        assert isinstance(spec, FirmsSpec)
        x, entrants = mesh.first_axis, spec.entrants
        far = np.abs(x - entrants.mean) / entrants.deviation
        # The mean excess beyond each node, each tail from its own side: the rarest entrants can be those that count.
        excess = np.exp(-(far**2) / 2) / math.sqrt(2 * math.pi) - far * scipy.special.ndtr(-far)
        spread = np.diff(entrants.deviation * np.diff(excess) / np.diff(x), prepend=0, append=0)
        return np.maximum(lottery(entrants.mean, x) + spread, 0.0)[:, None]

    def long_run(self, policy: Policy) -> Array:
        """A search may try a price at which every entrant exits at once. It reads only their value there."""
        assert isinstance(policy, MovesPolicy)
        births = self.births(self.mesh)
        if isinstance(self.spec, HopenhaynSpec) and not np.vdot(births, policy.waits > 1 / 2):
            return births
        return super().long_run(policy)


class FirmsReport(StatedReport):
    agent: Firms
    spec: FirmsSpec

    undefined: ClassVar = {
        "exit_threshold": "no firm on the grid chooses to exit",
        "tail_exponent": "the size distribution has no Pareto tail",
    }

    @classmethod
    def spans(cls, spec: Spec) -> Spans:
        assert isinstance(spec, FirmsSpec)
        least = spec.best_entrant - (spec.axes()["x"].low or 0)
        return {"x": (max(least, spec.reach), max(least, spec.reach) + _FIRST_ROOM * spec.reach)}

    def widest(self, state: Behaviour) -> Array:
        """Where the workers are, since it is their tail that the top of the grid must not cut."""
        workers = state.mass * self._labor(state)
        workers /= workers.sum()
        return workers

    def _labor(self, state: Behaviour) -> Array:
        return self.as_control(state).output("labor", state)

    def policies(self, state: Behaviour) -> dict[str, Array]:
        return super().policies(state) | {"labor": self._labor(state) * ~self.stops(state)}

    def scalars(self, state: Behaviour) -> Tree:
        spec, labor, mass = self.spec, self._labor(state), float(state.mass.sum())
        shares, report = state.mass / mass, self.as_control(state)
        failing = float(np.vdot(1 - policy_of(state).waits, self.agent.births(self.mesh)))
        exit_rate = (report.mean("exits", state) - failing * report.mean("entry", state)) / mass
        thresholds, top = self.boundaries(state)[0], self.mesh.first_axis[-1]
        # An exponent that keeps rising, as with mean reversion, is that of no Pareto tail.
        tail, further = (spec.tail_exponent(x) for x in (top, top + _FAR * spec.reach))
        statistics = {
            "exit_threshold": float(thresholds[-1]) if thresholds.size else math.nan,
            "exit_rate": exit_rate,
            "chosen_exit_rate": exit_rate - spec.death_rate,
            "failed_entry_share": failing,
            "mean_size": float(np.vdot(labor, shares)),
            "size_gini": gini(labor, shares),
            "top_1_share": 1 - float(lorenz(labor[:, 0], shares[:, 0], np.array([0.99]))[0]),
            "tail_exponent": further if further < 2 * tail else math.nan,
        }
        return super().scalars(state) | {"prices": {"p": state.inputs["p"]}, "statistics": statistics}

    def discrepancies(self, state: Behaviour) -> dict[str, float]:
        layers = self.layers(state)
        return {"statistics.exit_threshold": float(layers[-1])} if layers.size else {}


class IndustryReport(FirmsReport):
    """Demand sets the number of firms."""

    spec: HopenhaynSpec

    def mean(self, name: str, state: Behaviour) -> float:
        """The market reads the `_entry_value`, which leaves the plain name to the user's `means`."""
        if name == "_entry_value":
            return self.as_control(state).mean("entry_value", state)
        return super().mean(name, state)

    def scalars(self, state: Behaviour) -> Tree:
        spec, price = self.spec, state.inputs["p"]
        output = float(evaluate(spec.demand, "demand", spec.parameters, p=np.array([price]))[0])
        if output <= 0:
            message = (
                f"it is {output:.6g} at the price {price:.6g}, at which entry breaks even, so no firm enters."
            )
            raise SolveError.at("demand", message, "no_solution")
        groups, labor = super().scalars(state), output * price * spec.returns_to_scale
        firms = labor / groups["statistics"]["mean_size"]
        entrants = firms * self.as_control(state).mean("entry", state)
        return groups | {
            "aggregates": {"output": output, "labor": labor, "firms": firms, "entrants": entrants}
        }

    def allowances(self, state: Behaviour, scalars: Mapping[str, float]) -> dict[str, float]:
        return {path: share * scalars[path] for path, share in _ALLOWED.items()}
