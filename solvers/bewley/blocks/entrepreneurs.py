"""People who work or run a firm, whose capital is limited by their wealth (Buera and Shin)."""

import math
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from bewley.blocks.agent import Agent, Ahead, Behaviour, Inputs, utility_of
from bewley.blocks.traps import TrapReport
from bewley.blocks.wealth_report import WealthReport, spans_for
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import parse_formula
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.occupations import FIGURES, Firms, choose, wanted_capital
from bewley.numerics.hjb.saving import SavingProblem
from bewley.result import Tree
from bewley.specs.entrepreneurs import EntrepreneursSpec


def _exponents(spec: EntrepreneursSpec) -> tuple[float, float]:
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


class Entrepreneur(Agent[EntrepreneursSpec]):
    """Its inputs are r and w. Its outputs are `assets`, `capital`, net `labor`, `output` and `premium`."""

    def __init__(
        self, spec: EntrepreneursSpec, mesh: Mesh, ahead: "Ahead[Entrepreneur] | None" = None
    ) -> None:
        super().__init__(spec, mesh)
        self.hours = mesh.chain.levels**spec.wage_elasticity

    has_stairs = True

    @property
    def prices(self) -> frozenset[str]:
        return frozenset("rw")

    @cached_property
    def spread(self) -> Array:
        by_wealth = "a" in parse_formula(self.spec.spread).names
        return self.spec.spreads(self.mesh.first_axis[: None if by_wealth else 1], self.mesh.chain.levels)

    @cached_property
    def firms(self) -> Firms:
        spec, (power, labor_share) = self.spec, _exponents(self.spec)
        fixed = np.array(
            [(each.fixed_capital, each.fixed_labor, each.fixed_output) for each in spec.technologies]
        )
        limits = _limits(self.mesh, spec.leverage, tuple(fixed[:, 0].tolist()), power)
        return Firms(power, labor_share, np.array([each.tfp for each in spec.technologies]), fixed, limits)

    def occupations(self, inputs: Inputs) -> tuple[dict[str, Array], Array]:
        return _occupations(self, inputs["r"], inputs["w"])

    def _income(self, inputs: Inputs) -> Array:
        income: Array = self.occupations(inputs)[0]["earnings"] + inputs["r"] * self.mesh.first_by_node
        return income

    def problem(self, inputs: Inputs) -> SavingProblem:
        return SavingProblem(
            self.spec.discount_rate, utility_of(self.spec.utility), self.mesh, self._income(inputs)
        )

    def choices(self, state: Behaviour) -> dict[str, Array]:
        income, consumption = self._income(state.inputs), state.policy.controls["consumption"]
        return {"consumption": consumption, "income": income, "saving": income - consumption}

    def output(self, name: str, state: Behaviour) -> Array:
        return self.mesh.first_by_node if name == "assets" else self.occupations(state.inputs)[0][name]


class EntrepreneurReport(WealthReport, TrapReport):
    agent: Entrepreneur
    spec: EntrepreneursSpec

    undefined: ClassVar = WealthReport.undefined | {
        "constrained_entrepreneur_share": "nobody is an entrepreneur"
    }

    @classmethod
    def spans(cls, spec: EntrepreneursSpec) -> dict[str, tuple[float, float]]:
        """Long enough to fund the ablest with any technology, or nobody would know to save for it."""
        intensity, wage = (
            each(spec.discount_rate) for each in (spec.corporate.capital_per_worker, spec.corporate.wage)
        )
        chain = spec.chain()
        ablest = float(chain.levels[chain.stationary > 1e-9].max())
        rent = spec.discount_rate + spec.delta
        largest = max(
            wanted_capital(each.tfp * ablest, rent, wage, *_exponents(spec))[0] + each.fixed_capital
            for each in spec.technologies
        )
        entry = max(each.fixed_capital for each in spec.technologies) / spec.leverage
        least, first = spans_for(
            spec, wage * float(chain.stationary @ chain.levels**spec.wage_elasticity), intensity
        )["a"]
        return {"a": (max(least, 3 * entry), first + 3 * entry + min(largest, 100 * first))}

    def widest(self, state: Behaviour) -> Array:
        """The market's prices are those of this start, and say nothing of where others would lead."""
        return state.mass

    def stationary_statistics(self, state: Behaviour) -> Tree:
        impatience = np.full(self.mesh.shape[1], self.spec.discount_rate - state.inputs["r"])
        speed = {} if self.spec.diffusions() else {"nu": self.speed_at_limit(state, impatience)}
        return super().stationary_statistics(state) | speed

    def policies(self, state: Behaviour) -> dict[str, Array]:
        shares = self.agent.occupations(state.inputs)[1]
        return super().policies(state) | {
            "occupation": np.argmax(shares, axis=0),
            "entrepreneur": 1 - shares[0],
            "capital": self.agent.output("capital", state),
            "hired_labor": self.agent.output("labor", state) + shares[0] * self.agent.hours,
        }

    def scalars(self, state: Behaviour) -> Tree:
        spec, groups = self.spec, super().scalars(state)
        figures, shares = self.agent.occupations(state.inputs)

        def mean(by_node: Array) -> float:
            return float(np.vdot(by_node, state.mass))

        capital, workers, alpha = groups["aggregates"]["assets"], shares[0], spec.capital_share
        corporate = -mean(self.agent.output("labor", state)) * state.inputs["w"] / (1 - alpha)
        output = corporate + mean(self.agent.output("output", state))
        running = mean(1 - workers)
        credit = mean(figures["credit"])
        groups["aggregates"] |= {
            "capital": capital,
            "labor": mean(workers * self.agent.hours),
            "output": output,
            "investment": mean(self.agent.choices(state)["income"])
            - groups["aggregates"]["consumption"]
            + spec.delta * capital,
            "corporate_output": corporate,
            "credit": credit,
            "intermediation": mean(self.agent.output("premium", state)),
            "tfp": output / (capital**alpha * mean(self.agent.hours + 0 * workers) ** (1 - alpha)),
        }
        groups["statistics"] |= {
            "entrepreneur_share": running,
            "constrained_entrepreneur_share": mean(self.agent.output("is_constrained", state)) / running
            if running > 0
            else math.nan,
            "credit_to_output": credit / output,
        }
        return groups
