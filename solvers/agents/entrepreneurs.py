"""People who work or run a firm, whose capital is limited by their wealth (Buera and Shin)."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache, reduce
from typing import ClassVar

import numpy as np

from solvers.agents.agent import Ahead, Behaviour, Inputs, from_start, utility_of
from solvers.agents.traps import TrapReport
from solvers.agents.wealth_report import WealthReport, spans_for
from solvers.numerics.arrays import Array
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.hjb.saving import SavingProblem
from solvers.numerics.hjb.solver import Policy
from solvers.result import Tree
from solvers.specs.entrepreneurs import EntrepreneursSpec, Technology

# Occupations whose earnings are within this share of the best count as tied, and people mix between them. The
# mix moves from one to the other across that band of prices, so factor demands are continuous and markets clear.
_TIED = 1e-6


@dataclass(frozen=True)
class _Option:
    """An occupation, by node. Labour is net demand, so a worker's is negative."""

    earnings: Array
    capital: Array | float
    labor: Array
    output: Array | float = 0.0
    premium: Array | float = 0.0
    is_constrained: np.ndarray | bool = False


def _run_firm(
    spec: EntrepreneursSpec,
    technology: Technology,
    wealth: Array,
    ability: Array,
    r: float,
    w: float,
    spread: Array,
) -> _Option:
    """The best use of a technology. Once labour is chosen, gross output is scale * (k - fixed_capital)^power."""
    labor_share = (1 - spec.capital_share) * spec.returns_to_scale
    power = spec.capital_share * spec.returns_to_scale / (1 - labor_share)
    scale = (ability * technology.tfp * (labor_share / w) ** labor_share) ** (1 / (1 - labor_share))
    rent, fixed = r + spec.delta, technology.fixed_capital
    at_rent, at_premium = (
        (power * (1 - labor_share) * scale / cost) ** (1 / (1 - power)) for cost in (rent, rent + spread)
    )
    own, most = (np.maximum(multiple * wealth - fixed, 0) for multiple in (1, spec.leverage))

    def chosen(at_rent: Array, at_premium: Array, own: Array, most: Array) -> Array:
        return np.minimum(np.maximum(at_premium, np.minimum(own, at_rent)), most)

    # Choosing among the powers spares taking a power at every node.
    capital = chosen(at_rent, at_premium, own, most) + fixed
    gross = scale * chosen(at_rent**power, at_premium**power, own**power, most**power)
    output, labor = gross - technology.fixed_output, gross * (labor_share / w) + technology.fixed_labor
    premium = spread * np.maximum(capital - wealth, 0) if spread.any() else 0.0
    return _Option(
        output - rent * capital - w * labor - premium, capital, labor, output, premium, at_premium > most
    )


@lru_cache(maxsize=2)
def _occupations(people: "Entrepreneur", r: float, w: float) -> tuple[list[_Option], Array, list[Array]]:
    """The options, with work first; the best earnings; and the share of each node that takes each option.

    Only the latest are remembered, since a path has too many dates to keep them for each.
    """
    spec, levels = people.spec, people.mesh.chain.levels
    options = [_Option(w * people.hours, 0.0, -people.hours)]
    options += [
        _run_firm(spec, each, people.wealth, levels, r, w, people.spread) for each in spec.technologies
    ]
    best = reduce(np.maximum, (option.earnings for option in options))
    weights = [np.maximum(option.earnings - (1 - _TIED) * best, 0) for option in options]
    total = sum(weights)
    return options, best, [weight / total for weight in weights]


class Entrepreneur:
    """Its inputs are r and w. Its outputs are `assets`, `capital`, net `labor`, `output` and `premium`."""

    def __init__(self, spec: EntrepreneursSpec, mesh: Mesh, ahead: Ahead | None = None) -> None:
        self.spec, self.mesh = spec, mesh
        self.wealth, self.hours = mesh.first_axis[:, None], mesh.chain.levels**spec.wage_elasticity

    @cached_property
    def spread(self) -> Array:
        spreads = self.spec.spreads(self.mesh.first_axis, self.mesh.chain.levels)
        return spreads[:1] if (spreads == spreads[0]).all() else spreads

    def occupations(self, inputs: Inputs) -> tuple[list[_Option], Array, list[Array]]:
        return _occupations(self, inputs["r"], inputs["w"])

    def _income(self, inputs: Inputs) -> Array:
        income: Array = self.occupations(inputs)[1] + inputs["r"] * self.wealth
        return income

    def problem(self, inputs: Inputs) -> SavingProblem:
        return SavingProblem(
            self.spec.discount_rate, utility_of(self.spec.utility), self.mesh, self._income(inputs)
        )

    def long_run(self, policy: Policy) -> Array:
        return from_start(self.spec, self.mesh, policy)

    def choices(self, state: Behaviour) -> dict[str, Array]:
        income, consumption = self._income(state.inputs), state.policy.controls["consumption"]
        return {"consumption": consumption, "income": income, "saving": income - consumption}

    def output(self, name: str, state: Behaviour) -> Array:
        if name == "assets":
            return self.mesh.first_by_node
        options, _, shares = self.occupations(state.inputs)
        mixed: Array = reduce(
            np.add, (share * getattr(each, name) for each, share in zip(options, shares, strict=True))
        )
        return mixed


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
        chain, endless = spec.chain(), np.array([np.inf])
        ablest = np.array([chain.levels[chain.stationary > 1e-9].max()])
        firms = [
            _run_firm(spec, each, endless, ablest, spec.discount_rate, wage, np.zeros(1))
            for each in spec.technologies
        ]
        entry = max(each.fixed_capital for each in spec.technologies) / spec.leverage
        least, first = spans_for(
            spec, wage * float(chain.stationary @ chain.levels**spec.wage_elasticity), intensity
        )["a"]
        largest = max(float(np.max(firm.capital)) for firm in firms)
        return {"a": (max(least, 3 * entry), first + 3 * entry + min(largest, 100 * first))}

    def widest(self, state: Behaviour) -> Array:
        """The market's prices are those of this start, and say nothing of where others would lead."""
        return state.mass

    def stationary_statistics(self, state: Behaviour) -> Tree:
        impatience = np.full(self.mesh.shape[1], self.spec.discount_rate - state.inputs["r"])
        speed = {} if self.spec.diffusions() else {"nu": self.speed_at_limit(state, impatience)}
        return super().stationary_statistics(state) | speed

    def policies(self, state: Behaviour) -> dict[str, Array]:
        shares = self.agent.occupations(state.inputs)[2]
        return super().policies(state) | {
            "occupation": np.argmax(shares, axis=0),
            "entrepreneur": 1 - shares[0],
            "capital": self.agent.output("capital", state),
            "hired_labor": self.agent.output("labor", state) + shares[0] * self.agent.hours,
        }

    def scalars(self, state: Behaviour) -> Tree:
        spec, groups = self.spec, super().scalars(state)
        options, _, shares = self.agent.occupations(state.inputs)

        def mean(by_node: Array) -> float:
            return float(np.vdot(by_node, state.mass))

        capital, workers, alpha = groups["aggregates"]["assets"], shares[0], spec.capital_share
        corporate = -mean(self.agent.output("labor", state)) * state.inputs["w"] / (1 - alpha)
        output, running = corporate + mean(self.agent.output("output", state)), mean(1 - workers)
        credit = sum(
            mean(s * np.maximum(o.capital - self.agent.wealth, 0))
            for o, s in zip(options, shares, strict=True)
        )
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
