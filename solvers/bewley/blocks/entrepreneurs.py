"""People who work or run a firm, whose capital is limited by their wealth (Buera and Shin)."""

import math
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Ahead, Behaviour, Consumer, Flags, Inputs, Trials, utility_of
from bewley.blocks.grid_advice import Spans
from bewley.blocks.traps import TrapReport
from bewley.blocks.wealth_report import WealthReport, spans_for
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.occupations import FIGURES, Technologies, choose, wanted_capital
from bewley.numerics.hjb.upwind_saving import SavingProblem
from bewley.specs import Spec
from bewley.specs.entrepreneurs import EntrepreneursSpec, OccupationSpec
from bewley_client.results.tree import Tree

# The outputs that the kernel finds, and its names for them.
_FIGURES = {
    "capital": "capital",
    "_net_labor": "labor",
    "output": "output",
    "credit": "credit",
    "intermediation": "premium",
    "is_constrained": "is_constrained",
}
# Abilities that are rarer than this do not set the length of the grid.
_RARE = 1e-9
# The grid reaches at least this multiple of the wealth that the largest fixed capital needs. The ablest firm's
# capital is added to its first length, up to this multiple of that length.
_ENTRY_MARGIN, _MOST_STRETCH = 3, 100


def _exponents(spec: OccupationSpec) -> tuple[float, float]:
    """The power of capital in gross output once labour is chosen, and labour's share."""
    labor_share = (1 - spec.capital_share) * spec.returns_to_scale
    return spec.capital_share * spec.returns_to_scale / (1 - labor_share), labor_share


@lru_cache(maxsize=4)
def _limits(mesh: Mesh, leverage: float, fixed: tuple[float, ...], power: float) -> Array:
    wealth, costs = mesh.first_by_node.ravel(), np.array(fixed)[:, None]
    own, most = (np.maximum(x * wealth - costs, 0) for x in (1, leverage))
    return np.stack([own, most, own**power, most**power], axis=1)


@lru_cache(maxsize=2)
def _occupations(people: "Entrepreneur", r: float, w: float) -> tuple[dict[str, Array], Array]:
    """The figures by node, and each occupation's share. A path has too many dates to remember them for each."""
    mesh, rent = people.mesh, r + people.spec.delta
    rows = choose(mesh.first_by_node, mesh.chain.levels, people.hours, people.spread, rent, w, people.firms)
    rows = rows[:, : mesh.first_by_node.size].reshape(-1, *mesh.shape)
    return dict(zip(FIGURES, rows, strict=False)), rows[len(FIGURES) :]


class Entrepreneur(Consumer[OccupationSpec]):
    """Its inputs are r and w. Beside its spec's outputs it has `_net_labor`: what is hired, less what is supplied."""

    has_stairs = True
    prices = frozenset(["r", "w"])

    def __init__(self, spec: OccupationSpec, mesh: Mesh, ahead: "Ahead[Entrepreneur] | None" = None) -> None:
        super().__init__(spec, mesh)
        self.hours = mesh.chain.levels**spec.wage_elasticity

    @cached_property
    def spread(self) -> Array:
        by_wealth = "a" in parse_formula(self.spec.spread).names
        return self.spec.spreads(self.mesh.first_axis[: None if by_wealth else 1], self.mesh.chain.levels)

    @cached_property
    def firms(self) -> Technologies:
        spec, (power, labor_share) = self.spec, _exponents(self.spec)
        fixed = np.array(
            [(each.fixed_capital, each.fixed_labor, each.fixed_output) for each in spec.technologies]
        )
        limits = _limits(self.mesh, spec.leverage, tuple(fixed[:, 0].tolist()), power)
        return Technologies(
            power, labor_share, np.array([each.tfp for each in spec.technologies]), fixed, limits
        )

    def occupations(self, inputs: Inputs) -> tuple[dict[str, Array], Array]:
        return _occupations(self, inputs["r"], inputs["w"])

    def _income(self, inputs: Inputs) -> Array:
        income: Array = self.occupations(inputs)[0]["earnings"] + inputs["r"] * self.mesh.first_by_node
        return income

    def problem(self, inputs: Inputs) -> SavingProblem:
        return SavingProblem(
            self.spec.discount_rate, utility_of(self.spec.utility), self.mesh, self._income(inputs)
        )

    def admits(self, trials: Trials) -> Flags | None:
        """Capital and labour must cost something, and wealth must not grow for ever."""
        if not trials.keys() <= self.prices:
            return None
        prices = {**self.spec.typical_prices(), **trials}
        r, w = prices["r"], prices["w"]
        return np.ravel((-self.spec.delta < r) & (r < self.spec.discount_rate) & (w > 0))

    def choices(self, state: Behaviour) -> dict[str, Array]:
        income, consumption = self._income(state.inputs), state.policy.controls["consumption"]
        return {"consumption": consumption, "income": income, "saving": income - consumption}

    def output(self, name: str, state: Behaviour) -> Array:
        if name == "assets":
            return state.mesh.first_by_node
        if name == "consumption":
            return state.policy.controls[name]
        figures, shares = self.occupations(state.inputs)
        if name in _FIGURES:
            return figures[_FIGURES[name]]
        workers: Array = shares[0]
        if name == "entrepreneur":
            return 1 - workers
        supplied: Array = workers * self.hours
        return supplied if name == "labor" else supplied + figures["labor"]


class EntrepreneurReport(WealthReport, TrapReport):
    agent: Entrepreneur
    spec: OccupationSpec

    undefined: ClassVar = WealthReport.undefined | {
        "constrained_entrepreneur_share": "nobody is an entrepreneur",
        "credit_to_output": "nothing is produced",
    }

    @classmethod
    def spans(cls, spec: Spec) -> Spans:
        """Long enough to fund the ablest with any technology, or nobody would know to save for it."""
        assert isinstance(spec, OccupationSpec)
        chain, wage = spec.chain(), spec.typical_wage
        ablest = float(chain.levels[chain.stationary > _RARE].max())
        rent = spec.discount_rate + spec.delta
        intensity = spec.capital_share / (1 - spec.capital_share) * wage / rent
        largest = max(
            wanted_capital(each.tfp * ablest, rent, wage, *_exponents(spec))[0] + each.fixed_capital
            for each in spec.technologies
        )
        entry = _ENTRY_MARGIN * max(each.fixed_capital for each in spec.technologies) / spec.leverage
        least, first = spans_for(
            spec, wage * float(chain.stationary @ chain.levels**spec.wage_elasticity), intensity
        )["a"]
        return {"a": (max(least, entry), first + entry + min(largest, _MOST_STRETCH * first))}

    def widest(self, state: Behaviour) -> Array:
        """The market's prices are those of this start, and say nothing of where others would lead."""
        return state.mass

    def stationary_statistics(self, state: Behaviour) -> Tree:
        impatience = np.full(self.mesh.shape[1], self.spec.discount_rate - state.inputs["r"])
        speed = {} if self.spec.diffusions() else {"nu": self.speed_at_limit(state, impatience)}
        return super().stationary_statistics(state) | speed

    def policies(self, state: Behaviour) -> dict[str, Array]:
        occupation = np.argmax(self.agent.occupations(state.inputs)[1], axis=0)
        firms = {name: self.agent.output(name, state) for name in ("entrepreneur", "capital", "hired_labor")}
        return super().policies(state) | {"occupation": occupation} | firms

    def scalars(self, state: Behaviour) -> Tree:
        groups = super().scalars(state)
        aggregates = groups["aggregates"]
        for name in ("capital", "hired_labor", "labor", "output", "credit", "intermediation", "entrepreneur"):
            aggregates[name] = float(np.vdot(self.agent.output(name, state), state.mass))
        running = aggregates["entrepreneur"]
        constrained = float(np.vdot(self.agent.output("is_constrained", state), state.mass))
        if isinstance(self.spec, EntrepreneursSpec):
            groups["aggregates"] = aggregates = self._with_corporate_sector(aggregates, state)
        groups["statistics"] |= {
            "entrepreneur_share": running,
            "constrained_entrepreneur_share": constrained / running if running > 0 else math.nan,
            "credit_to_output": aggregates["credit"] / (aggregates["output"] or math.nan),
        }
        return groups

    def _with_corporate_sector(self, own: dict[str, float], state: Behaviour) -> dict[str, float]:
        """The whole economy's aggregates, where that sector uses the capital and labour that are left."""
        alpha, capital = self.spec.capital_share, own["assets"]
        corporate = (own["labor"] - own["hired_labor"]) * state.inputs["w"] / (1 - alpha)
        output = corporate + own["output"]
        income = float(np.vdot(self.agent.choices(state)["income"], state.mass))
        hours = float(self.agent.hours @ state.mesh.marginal(state.mass, "z"))
        return {
            "assets": capital,
            "consumption": own["consumption"],
            "capital": capital,
            "labor": own["labor"],
            "output": output,
            "investment": income - own["consumption"] + self.spec.delta * capital,
            "corporate_output": corporate,
            "credit": own["credit"],
            "intermediation": own["intermediation"],
            "tfp": output / (capital**alpha * hours ** (1 - alpha)),
        }
