"""Everything that is reported of one path of an economy, as series by dotted path."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from solvers.agents.report import Warnings
from solvers.economies.model import State
from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.formulas.derivatives import FIXED
from solvers.numerics.hjb.solver import solve_hjb
from solvers.result import Tree, leaves
from solvers.specs.paths import entries
from solvers.tasks.general.course import Course
from solvers.tasks.general.followers import Follower
from solvers.tasks.general.responses import part_name
from solvers.tasks.general.rest import model_with
from solvers.tasks.paths.readout import Run, Series
from solvers.tasks.paths.welfare import welfare

# Before the name of one of the economy's own series, which may be any word.
OWN = ":"
# Of the HJB equation in a decomposition, which no market magnifies.
_LOOSE = 1e-8


class Record:
    def __init__(self, course: Course) -> None:
        self.course, self._journey, self._dynamics = course, course.journey, course.journey.dynamics

    @cached_property
    def _means(self) -> dict[str, Array]:
        return {
            f"{agent}.{name}": follower.means(name)
            for agent, follower in self.course.followers.items()
            for name in self._dynamics.system.agents[agent].outputs
        }

    def _values(self, *, by_date: bool) -> dict[str, Any]:
        """Of every name."""
        system, means = self._dynamics.system, {}
        for term, (agent, name) in system.names.aggregates.items():
            if term in self._means:
                is_later = system.agents[agent].outputs[name] and not by_date
                means[term] = self._means[term][1:] if is_later else self._means[term][:-1]
        given = means | self.course.stacked.leaves(self.course.point, by_date=by_date)
        scope = self._dynamics.scope({name: (x, FIXED) for name, x in given.items()}, is_whole=True)
        return {name: x for name, (x, _) in scope.items()}

    @cached_property
    def by_date(self) -> dict[str, Any]:
        return self._values(by_date=True)

    @cached_property
    def by_step(self) -> dict[str, Any]:
        return self._values(by_date=False)

    def _run(self, series: dict[str, Any]) -> Run:
        count = len(self.course.dates) - 1
        return Run(
            self.course.dates, {name: np.full(count, x) for name, x in series.items()}, self._journey.breaks
        )

    @cached_property
    def main(self) -> Run:
        """The variables and agents' inputs, by which steps and the horizon are judged."""
        values, dynamics = self.course.stacked.values(self.course.point, by_date=False), self._dynamics
        return self._run(
            {
                name: values[name]
                for names in (dynamics.variables, *dynamics.inputs.values())
                for name in names
            }
        )

    @cached_property
    def whole(self) -> Run:
        system = self._dynamics.system
        named = [*system.reported, *self._dynamics.variables, *system.names.rates, *system.names.aggregates]
        series = {OWN + name: self.by_date[name] for name in named}
        series |= {f"residuals.{name}": each.fold(self.by_step) for name, each in system.names.checks.items()}
        for agent, follower in self.course.followers.items():
            own = follower.path.series | {
                name: self._means[f"{agent}.{name}"][:-1] for name in system.agents[agent].outputs
            }
            series |= {f"agents.{agent}.paths.{name}": x for name, x in leaves(own)}
            series |= {
                f"agents.{agent}.welfare.{name}": x
                for name, x in self.welfare[agent][0].items()
                if not np.ndim(x)
            }
            series |= {f"decomposition.{agent}.{path}": x for path, x in self._parts(agent).items()}
        return self._run(series)

    @cached_property
    def welfare(self) -> dict[str, tuple[Tree, Warnings]]:
        found = {}
        for agent, follower in self.course.followers.items():
            before, first, mass = (
                self._journey.before.states[agent],
                follower.path.states[0],
                self._journey.masses[agent],
            )
            if hasattr(before.model.spec, "utility"):
                found[agent] = welfare(before, first, follower.landing, mass, self._moved(agent))
                continue
            # With no consumption to measure it in, a gain is in units of the reward.
            gain = follower.landing.read(first.value[0]) - before.value[0]
            figures = {"mean_gain": float(np.vdot(gain, mass)), "share_gaining": float(mass[gain > 0].sum())}
            found[agent] = {"gain": before.model.report.shown(gain), **figures}, []
        return found

    def _moved(self, agent: str) -> list[str]:
        """The agent's fields that are not always what they were."""
        old, new = (
            dict(entries(end.states[agent].model.spec.to_dict()))
            for end in (self._journey.before, self._journey.after)
        )
        levels = self.course.followers[agent].path.schedule.levels
        changed = [path for path, x in new.items() if x != old.get(path) and "grid." not in path]
        return changed + [path for path, x in levels.items() if np.ptp(x) > 1e-12 * np.abs(x).max()]

    def _parts(self, agent: str) -> Series:
        """The change in each aggregate if only one input moved. What no input explains, such as a levy, is `other`."""
        journey, member = self._journey, self._dynamics.system.members[agent]
        inputs, old = self._dynamics.inputs[agent], journey.after.values | journey.before.values
        before, outputs = journey.before.states[agent], self._dynamics.system.agents[agent].outputs
        resting = np.array([[before.model.report.mean(name, before)] for name in outputs])
        is_reformed = journey.before.rest.system is not journey.after.rest.system
        is_moved = is_reformed or journey.task.initial_distribution or journey.task.redistribution
        parts = {"other": self._alone(agent, [], None)} if is_moved else {}
        base = parts.get("other", resting)
        parts |= {
            part_name(name, inputs): self._alone(agent, [name], None) - base + resting for name in inputs
        }
        if member.revaluation:
            news = old | {name: np.ravel(x)[0] for name, x in self.by_date.items()}
            parts["revaluation"] = self._alone(agent, [], news) - base + resting
        return {
            f"{name}.{part}": x
            for part, means in parts.items()
            for name, x in zip(outputs, means - resting, strict=True)
        }

    def _alone(self, agent: str, moving: list[str], news: dict[str, Any] | None) -> Array:
        """The agent's aggregates by date, where all but the names that are `moving` stay as they were before."""
        journey, old = self._journey, self._journey.after.values | self._journey.before.values
        by_step, by_date = (
            old | {name: each[name] for name in moving} for each in (self.by_step, self.by_date)
        )
        outputs, monitor = self._dynamics.system.agents[agent].outputs, journey.after.rest.monitor
        with monitor.optional():
            follower = Follower(journey, agent, self.course.dates, terminal=self._terminal(agent, moving))
            follower.floor = min(follower.floor, self.course.followers[agent].floor)
            if follower.sweep(by_step, by_date, moving, news, _LOOSE) and follower.path.margins.min() >= 0:
                return np.array([follower.means(name)[:-1] for name in outputs])
        return np.full((len(outputs), len(self.course.dates) - 1), np.nan)

    def _terminal(self, agent: str, moving: list[str]) -> State:
        journey, after = self._journey, self._journey.after.states[agent]
        if journey.after is journey.before:
            return after
        member = self._dynamics.system.members[agent]
        values = (
            journey.after.values
            | journey.before.values
            | {name: journey.after.values[name] for name in moving}
        )
        model = model_with(member, after.model, member.levels(values))
        if model.problem(()).margin() < 0:
            raise SolveError("no_solution", "with this input alone, the poorest could not consume.")
        value, policy = solve_hjb(model.problem(()), after.value, journey.after.rest.monitor)
        return replace(after, model=model, value=value, policy=policy)
