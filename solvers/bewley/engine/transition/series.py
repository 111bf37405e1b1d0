"""Everything that is reported of one path of an economy, as series by dotted path."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bewley.blocks.block import AGE, BlockState
from bewley.blocks.report import Warnings
from bewley.blocks.welfare import changed_taste, nulled, welfare
from bewley.engine.planner.lagrangian import discounted_loss
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.transition.by_age import AgeRun
from bewley.engine.transition.decomposition import Decomposition
from bewley.engine.transition.held_plan import reads_only_welfare
from bewley.engine.transition.lumps import Lumps
from bewley.engine.transition.readout import Run
from bewley.engine.transition.solver import PathSolver
from bewley.engine.transition.steps import LATE
from bewley.numerics.arrays import Array
from bewley.specs.paths import entries
from bewley.system.members import Level, Values
from bewley_client.results.tree import Tree

# Before the name of one of the economy's own series, which may be any word.
OWN = ":"
# The name of a planner's discounted loss, as a series that is the same at every date.
LOSS = "loss"
# A series whose lasting change is below this share of its peak mostly passes.
_PASSING = 0.1


class Reported(NamedTuple):
    """The parts of a `PathSeries` that another is compared with. They hold no agent's arrays."""

    whole: Run
    resting: dict[str, float]
    by_birth: dict[str, Run]
    by_age: dict[str, AgeRun]


class PathSeries:
    def __init__(self, solver: PathSolver, first: "PathSeries | None" = None) -> None:
        self._first = first
        # Each date's own prices and statistics cost more than finding the path, and gains do not depend on them.
        self._is_dated = not reads_only_welfare() or solver.transition.is_on_calendar
        self._spot = solver.spot if self._is_dated else None
        self.solver, self._transition, self._dynamics = solver, solver.transition, solver.transition.dynamics

    @cached_property
    def lumps(self) -> Lumps:
        return Lumps(self.solver)

    @cached_property
    def _leaves(self) -> dict[str, Array]:
        """By date, the variables, the parameters and the rates of change, with the date's own prices if it has any."""
        solver, dynamics = self.solver, self._dynamics
        leaves, paths = self.lumps.after(solver.stacked.dated(solver.point)), solver.block_paths
        # A step leaves a stock that reads a parameter as it was just before that parameter jumped.
        moved = [
            term
            for term, (agent, name) in dynamics.means.items()
            if paths[agent].moves_parameters and dynamics.system.agents[agent].is_exogenous(name, ())
        ]
        if self._transition.reads_early or not (self._spot or (moved and self._transition.is_anchored)):
            return leaves
        values = self._dynamics.values(leaves)
        agents = {name: path.dated(values, dynamics.inputs[name]) for name, path in paths.items()}
        for term in moved:
            agent, name = dynamics.means[term]
            leaves[term] = np.array([agents[agent](n).mean(name) for n in range(len(leaves[term]))])
        return self._spot.cleared(leaves, agents) if self._spot else dynamics.anchored(leaves)

    @cached_property
    def _leading(self) -> dict[str, Level]:
        """By date, the variables and all that the equations and agents read."""
        return self._dynamics.values(self._leaves)

    def _dated(self, agent: str) -> Callable[[int], BlockState] | None:
        """Where a date has prices of its own, the agent at those."""
        path, moving = self.solver.block_paths[agent], self._dynamics.inputs[agent]
        if self._transition.reads_early:
            return lambda n: path.path.states[n]
        return path.dated(self._leading, moving) if self._transition.is_anchored or self._spot else None

    def states(self, agent: str) -> Callable[[int], BlockState]:
        """The agent as a result shows it, by the index of the date."""
        return self._dated(agent) or self.solver.block_paths[agent].path.states.__getitem__

    def _read_of(self, agent: str) -> list[str]:
        """Its outputs and whatever else a formula reads, but for what is constant."""
        system = self._dynamics.system
        read = [
            name for owner, name in system.names.aggregates.values() if owner == agent and "." not in name
        ]
        names = dict.fromkeys([*system.agents[agent].outputs, *read])
        return [name for name in names if f"{agent}.{name}" not in self._dynamics.constant]

    def _constants(self, count: int) -> dict[str, Array]:
        return {term: np.full(count, self._transition.final[term]) for term in self._dynamics.constant}

    @cached_property
    def _observed(self) -> dict[str, tuple[dict[str, Array], dict[str, Array]]]:
        paths = self.solver.block_paths
        return {
            agent: path.observed(self._read_of(agent), self._dated(agent), with_figures=self._is_dated)
            for agent, path in paths.items()
        }

    @cached_property
    def _dated_means(self) -> dict[str, Array]:
        """As a result shows them, at the start of each step."""
        found = self._constants(len(self.solver.timeline.steps))
        for agent, (means, _) in self._observed.items():
            found |= {f"{agent}.{name}": x for name, x in means.items()}
        for term, flow in self.lumps.kept.items():
            found[term] = np.append(found[term][0] + flow, found[term][1:])
        return found

    @cached_property
    def _means(self) -> dict[str, Array]:
        """As the steps have them, with one more for the horizon."""
        found = self._constants(len(self.solver.dates))
        for agent, path in self.solver.block_paths.items():
            found |= {f"{agent}.{name}": path.means(name) for name in self._read_of(agent)}
        return found

    def _values(self, *, by_date: bool, is_closing: bool = False) -> dict[str, Level]:
        """The path of every name."""
        system, means = self._dynamics.system, {}
        known = self._dated_means if by_date else self._means
        for term, (agent, name) in system.names.aggregates.items():
            if term in known:
                read = slice(1, None) if system.agents[agent].is_stock(name) else slice(-1)
                means[term] = known[term] if by_date else known[term][read]
        stacked, point = self.solver.stacked, self.solver.point
        given = means | (self._leaves if by_date else stacked.leaves(point, by_date=False))
        given |= stacked.closing_prices(point) if is_closing else {}
        return self._dynamics.values(given, is_whole=True)

    @cached_property
    def by_date(self) -> dict[str, Level]:
        return self._values(by_date=True)

    @cached_property
    def by_step(self) -> dict[str, Level]:
        return self._values(by_date=False)

    def _run(self, series: dict[str, Level]) -> Run:
        timeline = self.solver.timeline
        full = {name: np.full(len(timeline.steps), x) for name, x in series.items()}
        impulses = {
            end: {name: (x[steps] - x[steps.start]) @ timeline.steps[steps] for name, x in full.items()}
            for end, steps in timeline.ramps.items()
        }
        shown = {name: x[timeline.is_shown[:-1]] for name, x in full.items()} if impulses else full
        return Run(timeline.shown, shown, sorted({*self._transition.breaks, *impulses}), impulses=impulses)

    def _shown(
        self, series: Mapping[str, Level], at_rest: Callable[[SteadyState], Values]
    ) -> dict[str, Level]:
        """A level with steady states of its own gives only the movement of the `series`, between those that are shown.

        The gap between the two kinds of steady state is of the order of the step. So the extrapolation is right however
        it passes from the first gap to the last, if all levels do alike.
        """
        own, shown = self._transition, self._transition.stands_for
        if shown is None:
            return dict(series)
        ends = [at_rest(end) for end in (own.before, own.after, shown.before, shown.after)]
        dates, found = self.solver.dates, {}
        in_time = np.minimum(dates[:-1] / (LATE * dates[-1]), 1)
        for name, x in series.items():
            first, last, shown_first, shown_last = (end.get(name, math.nan) for end in ends)
            # It follows the series itself, as far as that has a lasting change to follow.
            passing = (_PASSING * np.abs(np.nan_to_num(x - first)).max()) ** 2 + 1e-300
            done = ((last - first) * (x - first) + passing * in_time) / ((last - first) ** 2 + passing)
            gaps = np.nan_to_num([shown_first - first, shown_last - last])
            found[name] = x + gaps[0] + np.nan_to_num(done).clip(0, 1) * (gaps[1] - gaps[0])
        return found

    def _figures(self, agent: str) -> dict[str, Level]:
        """By date, with its outputs as the equations read them."""
        outputs = self._dynamics.system.agents[agent].outputs
        figures = self._observed[agent][1] | {name: self._dated_means[f"{agent}.{name}"] for name in outputs}
        return self._shown(figures, lambda end: end.states[agent].figures())

    @cached_property
    def main(self) -> Run:
        """The variables, agents' inputs and what is followed, by which steps and the horizon are judged."""
        values, dynamics = self._leading, self._dynamics
        series = {
            name: values[name] for names in (dynamics.variables, *dynamics.inputs.values()) for name in names
        }
        # A rate of moving may be infinite just after a lump. What it drives is judged in its place.
        series = {name: x for name, x in series.items() if name not in self.lumps.flows}
        series = self._shown(series, lambda end: end.values)
        for term, (agent, name) in self._transition.followed.items():
            series[term] = self._figures(agent)[name]
        return self._run(series)

    @cached_property
    def whole(self) -> Run:
        system = self._dynamics.system
        named = [*system.reported, *self._dynamics.variables, *system.names.rates, *system.names.aggregates]
        own = self._shown({name: self.by_date[name] for name in named}, lambda end: end.values)
        series, residuals = {OWN + name: x for name, x in own.items()}, {}
        for name, check in system.names.checks.items():
            values = self._values(by_date=False, is_closing=self._dynamics.is_balance(check))
            residuals[name] = check.fold(values)
        series |= {f"residuals.{name}": x for name, x in self._shown(residuals, _checks_at).items()}
        if system.objective:
            series[LOSS] = discounted_loss(self.solver.stacked, self.solver.point)
        for agent in self._observed:
            series |= {f"agents.{agent}.paths.{name}": x for name, x in self._figures(agent).items()}
            series |= {
                f"agents.{agent}.welfare.{name}": x
                for name, x in self.welfare[agent][0].items()
                if isinstance(x, float)
            }
            path = self.solver.block_paths[agent]
            series |= {
                f"agents.{agent}.impact.{name}": path.impact(name) for name in system.agents[agent].lumps
            }
        for agent, each in self._decompositions.items():
            parts = each.linear if self.is_linear(agent) else each.exact()
            series |= {f"decomposition.{agent}.{path}": x for path, x in parts.items()}
        return replace(self._run(series), counted=self._counted())

    def _counted(self) -> dict[str, tuple[Array, Array]]:
        """The integrals of agents' rates of moving, lumps included, and of the economy's names that read them."""
        system, steps = self._dynamics.system, self.solver.timeline.steps
        rates = [(agent, name) for agent, spec in system.agents.items() for name in spec.rates]
        flows = {f"agents.{agent}.paths.{name}": self._means[f"{agent}.{name}"][:-1] for agent, name in rates}
        for name in system.moved_by([f"{agent}.{name}" for agent, name in rates]) if rates else ():
            flows |= {OWN + name: np.asarray(self.by_step[name])} if name in system.reported else {}
        return {name: (self.solver.dates, np.append(0, np.cumsum(x * steps))) for name, x in flows.items()}

    @cached_property
    def resting(self) -> dict[str, float]:
        """The paths' values in the equilibrium from which the economy starts, by their names in `whole`."""
        before = (self._transition.stands_for or self._transition).before
        found = {OWN + name: before.values[name] for name in self._dynamics.system.reported}
        for agent, state in before.states.items():
            found |= {f"agents.{agent}.paths.{name}": x for name, x in state.figures().items()}
        return found

    @cached_property
    def welfare(self) -> dict[str, tuple[Tree, Warnings]]:
        found = {}
        for agent, block_path in self.solver.block_paths.items():
            before = self._transition.before.states[agent]
            first = block_path.path.states[0]
            mass = self._transition.masses[agent]
            figures = self._observed[agent][1]
            if cohorts := first.block.report.cohort_welfare(before, first, block_path.landing, figures):
                untrue = changed_taste(before.block.spec, self._moved(agent))
                found[agent] = (nulled(cohorts[0]), untrue) if untrue else cohorts
                continue
            if before.block.spec.preferences:
                found[agent] = welfare(before, first, block_path.landing, mass, self._moved(agent))
                continue
            # With no consumption to measure it in, a gain is in units of the reward.
            gain = block_path.landing.read(first.value[0]) - before.value[0]
            shares = mass / mass.sum()
            means = {
                "mean_gain": float(np.vdot(gain, shares)),
                "share_gaining": float(shares[gain > 0].sum()),
            }
            found[agent] = {"gain": before.block.report.shown(gain), **means}, []
        return found

    @cached_property
    def by_birth(self) -> dict[str, Run]:
        """For each agent whose cohorts overlap, their `gain` by date of birth."""
        found = {}
        for agent, (tree, _) in self.welfare.items():
            if cohorts := tree.get("by_cohort"):
                births = np.append(cohorts["birth"], self.solver.dates[-1])
                found[agent] = Run(births, {"gain": cohorts["gain"]})
        return found

    @cached_property
    def by_age(self) -> dict[str, AgeRun]:
        """For each agent whose cohorts overlap: its `deviations` from its first rest, and their `decomposition`."""
        found = {}
        for agent, path in self.solver.block_paths.items():
            if rest := self._transition.before.states[agent].by_age:
                tables = {f"deviations.{name}": x - rest[name] for name, x in path.by_age().items()}
                parts = self._decompositions[agent].by_age() if agent in self._decompositions else {}
                tables |= {f"decomposition.{name}": x for name, x in parts.items()}
                found[agent] = AgeRun(rest[AGE], self.solver.dates, sorted(self._transition.breaks), tables)
        return found

    @property
    def reported(self) -> Reported:
        return Reported(self.whole, self.resting, self.by_birth, self.by_age)

    def _moved(self, agent: str) -> list[str]:
        """The agent's fields that are not always what they were."""
        old, new = (
            dict(entries(end.states[agent].block.spec.to_dict()))
            for end in (self._transition.before, self._transition.after)
        )
        levels = self.solver.block_paths[agent].path.inputs
        changed = [path for path, x in new.items() if x != old.get(path) and "grid." not in path]
        return changed + [path for path, x in levels.items() if np.ptp(x) > 1e-12 * np.abs(x).max()]

    @cached_property
    def _decompositions(self) -> dict[str, Decomposition]:
        """A built-in model has none: each part may cost a sweep. Nor has the rule that a plan is compared with."""
        if self._dynamics.instruments and not self._transition.commitment:
            return {}
        return {
            agent: Decomposition(self.solver, agent, self.by_step, self.by_date, self._means)
            for agent in self.solver.block_paths
            if not self._dynamics.system.is_flat
        }

    def is_linear(self, agent: str) -> bool:
        """Whether its parts are taken to first order. Paths that are compared all do as the first does."""
        return self._first.is_linear(agent) if self._first else self._decompositions[agent].is_nearly_linear

    @cached_property
    def second_order(self) -> Run:
        """For each part that is of first order, the size of what that leaves out."""
        series: dict[str, Level] = {}
        for agent, each in self._decompositions.items():
            for path in each.linear if self.is_linear(agent) else ():
                series[f"decomposition.{agent}.{path}"] = each.second_order[path.partition(".")[0]]
        return self._run(series)


def _checks_at(rest: SteadyState) -> Values:
    return {name: check.fold(rest.values) for name, check in rest.problem.system.names.checks.items()}
