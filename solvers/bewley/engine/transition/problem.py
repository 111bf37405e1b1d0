"""All that is given about an economy's transition, whatever its dates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bewley.blocks.block import Backward, BlockState
from bewley.blocks.landing import Landing
from bewley.blocks.report import Warnings
from bewley.blocks.starts import mass_on
from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.dynamics.shocks import Resting, ShockPaths
from bewley.engine.dynamics.surprises import Multiples, Surprises
from bewley.engine.linear.economy import Forcing
from bewley.engine.planner.commitment import Commitment
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.transition.timeline import Timeline
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.dynamics import Transition
from bewley.specs.moving import shock_extremes
from bewley.specs.spec import Expense
from bewley.system.members import Values

# A first-order stand-in for a shock has a slow and a fast part, and a lasting one that fades in one experiment. Their
# rates are these multiples of the shocks' own. Any will do that keep the three roots distinct.
_FASTER, _SLOWER = 2.3, 0.9


@dataclass
class TransitionProblem:
    """A `task` between the steady states `before` and `after`, which are on the same grids."""

    task: Transition
    before: SteadyState
    after: SteadyState
    known_jumps: Mapping[str, Multiples] | None = None
    """The `jumps`, if a solved path has shown them better than the steady state does."""
    commitment: Commitment | None = None
    """That of the planner who moves the instruments. With none they are held still."""

    dynamics_type: ClassVar[type[Dynamics]] = Dynamics
    is_on_calendar: ClassVar[bool] = False
    """Whether the agents dictate the dates. Then all steps are equal, and no jump gets a ramp."""

    def __post_init__(self) -> None:
        self.stands_for: TransitionProblem | None = None
        """On a level with steady states of its own: the problem from whose first one its series are shown to start."""
        self.system, self.monitor = self.after.problem.system, self.after.problem.monitor
        system, task = self.system, self.task
        self.symbols = {shock.parameter: system.symbols(shock.parameter) for shock in task.shocks}
        self.shocks = ShockPaths(task, Resting.of(self.before), Resting.of(self.after))
        self.rate = self.shocks.after.rate
        """One that sets the scale of time, as a discount rate does."""
        for index, shock in enumerate(task.shocks):
            place = ("shocks", index)
            shock_extremes(shock, self.shocks.after.level(shock.parameter), system.spec.parameters, place)
            if isinstance(shock.path, str):
                system.check_levels(shock.parameter, self.shocks.extremes(shock), (*place, "path"))
        self.breaks = self.shocks.breaks()
        self.may_jump = bool(self.breaks) or any(shock.steps_listed for shock in task.shocks)
        """Whether a parameter jumps after t = 0."""
        self.old = self.after.values | self.before.values
        """The first rest of every name. One that only the reform has was always as it ends."""
        given = [x for x in system.parameters if not (system.objective and x in system.objective.instruments)]
        self.changed = [name for name in given if self.old[name] != self.after.values[name]]
        shocked = [symbol for symbols in self.symbols.values() for symbol in symbols]
        self.dynamics = self.dynamics_type(self.after, [*dict.fromkeys(shocked + self.changed)])
        self.jumps = self.known_jumps or Surprises(self.dynamics).jumps
        """For each stock that the news moves, its multiples of the jumps of what stands under d()."""

    @property
    def backward(self) -> Backward | None:
        """A step of the HJB equation, in place of each block's own."""
        return None

    @property
    def warnings(self) -> Warnings:
        return []

    def on(self, timeline: Timeline) -> "TransitionProblem":
        """The problem as it is solved on the dates of one level."""
        return self

    def between(self, before: SteadyState, after: SteadyState) -> Self:
        """The same task between the same steady states on other grids."""
        other = replace(self, before=before, after=after)
        if self.task.initial_distribution:
            other.masses = {
                name: state.mesh.received(self.masses[name], self.before.states[name].mesh)
                for name, state in before.states.items()
            }
        return other

    @cached_property
    def reads_early(self) -> bool:
        """Whether a step reads parameters and agents' flows at its start. It does where nothing is read at its end."""
        return not (self.dynamics.variables or self.dynamics.differentiated)

    @cached_property
    def is_anchored(self) -> bool:
        """Whether a date's stocks and parameters alone fix all its prices."""
        return self.dynamics.at_end >= {*self.dynamics.variables} and not self.dynamics.differentiated

    @cached_property
    def expense(self) -> Expense:
        """Means that are a staircase cost a search at each date, and their grid's error is large."""
        has_stairs = any(self.after.states[agent].block.agent.has_stairs for agent in self.dynamics.read)
        return Expense.HIGH if has_stairs else self.system.expense

    @cached_property
    def followed(self) -> dict[str, tuple[str, str]]:
        """Where no equation reads an agent, what it accumulates and spends is watched: by term, agent and name."""
        return {f"{agent}.{name}": (agent, name) for agent, sizes in self._watched.items() for name in sizes}

    @cached_property
    def _watched(self) -> dict[str, dict[str, float]]:
        return {
            agent: state.block.report.watched(self.after.summaries[agent].groups, self.rate)
            for agent, state in self.after.states.items()
            if agent not in self.dynamics.read
        }

    @cached_property
    def final(self) -> dict[str, float]:
        """The final rest of every name, and of what is `followed`."""
        found = dict(self.after.values)
        for term, (agent, name) in self.followed.items():
            found[term] = self.after.summaries[agent].groups["aggregates"][name]
        return found

    def size(self, name: str) -> float:
        if name not in self.followed:
            return self.dynamics.sizes.get(name, abs(self.final[name]))
        agent, own = self.followed[name]
        return self._watched[agent][own]

    def require_start(self) -> None:
        """Refuse a start from which the model knows that there is no path, or many."""
        system, task = self.system, self.task
        horizon = task.horizon or 1 + max(self.breaks, default=0)
        first = {name: float(x[0]) for name, x in self.parameters_at(horizon, np.zeros(1)).items()}
        values = self.after.values | first
        # Only a built-in model has no unknown that could move an agent's limit or wealth at t = 0.
        for name, state in self.before.states.items() if system.is_flat and system.stated.variables else ():
            system.check_start(self.before.values, replace(state, mass=self.masses[name]))
            block = self.after.states[name].block.at(system.members[name].levels(values, first))
            landing = self.landing(name, replace(state, block=block), values)
            landing.require_repayable(self.masses[name], self.after.states[name].block.spec.limit_of)
            if not task.selection:
                system.check_one_path(values, float(landing.moved(self.masses[name])[0].sum()), "At t = 0")

    def by_symbol(self, levels: Mapping[str, Array], count: int) -> dict[str, Array]:
        """The shocks' `levels` at so many dates, beside the parameters that have changed for good."""
        found = {name: np.full(count, self.after.values[name]) for name in self.changed}
        for path, symbols in self.symbols.items():
            found |= dict(zip(symbols, levels[path].reshape(count, -1).T, strict=True))
        return found

    def parameters(self, dates: Array, t: Array) -> dict[str, Array]:
        return self.by_symbol(self.shocks.by_step(dates, t), len(t))

    def step_parameters(self, dates: Array) -> dict[str, Array]:
        """Each moving parameter as the steps between the `dates` read it."""
        return self.parameters(dates, dates[:-1] if self.reads_early else dates[1:] - 1e-9 * np.diff(dates))

    def parameters_at(self, horizon: float, times: Array) -> dict[str, Array]:
        """Each moving parameter just after each of the `times`."""
        return self.by_symbol(self.shocks.at(horizon, times), len(times))

    @cached_property
    def initial(self) -> dict[str, float]:
        """Where the predetermined variables start."""
        given = self.task.initial_values or {}
        return {name: given.get(name, self.old[name]) for name in self.system.stated.predetermined}

    @cached_property
    def masses(self) -> dict[str, Array]:
        """Just before the news."""
        start = self.task.initial_distribution
        states = self.before.states.items()
        return {name: mass_on(start, state.mesh) if start else state.mass for name, state in states}

    def landing(self, agent: str, first: BlockState, values: Values | None, share: float = 1.0) -> Landing:
        """Into the `first` date, with the agent's revaluation at those `values`, if there are any."""
        before = self.before.states[agent]
        nodes = before.nodes
        places = nodes | first.block.landing(before, self.masses[agent], self.task.redistribution)
        formulas = self.system.members[agent].revaluation if values else {}
        known = {**(values or {}), **before.block.agent.holdings(), **places}
        places |= {name: formula.fold(known) for name, formula in formulas.items()}
        if not all(np.isfinite(x).all() for x in places.values()):
            raise SolveError.at(("agents", agent, "revaluation"), "has no finite value at some node.")
        return first.landing_from(before, {name: x + share * (places[name] - x) for name, x in nodes.items()})

    def displacement(self, agent: str) -> Array:
        """By node of its final rest, how far the agent's distribution starts from that."""
        rest = self.after.states[agent]
        return self.landing(agent, rest, self.after.values).moved(self.masses[agent]) - rest.mass

    @property
    def reversions(self) -> list[float]:
        """Those of the `forcing`."""
        rates = [shock.reversion for shock in self.task.shocks if shock.reversion]
        slow = min(rates, default=3 * self.rate if not self.breaks else 1 / max(*self.breaks, 1e-9))
        return [0.0, slow, _FASTER * max(rates, default=slow), _SLOWER * slow]

    def forcing(self) -> Forcing:
        """One that is like the task's to first order: with its jump at t = 0, its present value and its end.

        In a second experiment, what is permanent fades too.
        """
        reversions = self.reversions
        slow = reversions[1]
        horizon = self.task.horizon or max(self.breaks, default=0) + 30 / slow
        t = horizon * np.linspace(0, 1, 401) ** 2
        levels, loadings = self.parameters_at(horizon, t), {}
        for name, path in levels.items():
            old, new = self.old[name], self.after.values[name]
            discounted = (path - new) * np.exp(-slow * t)
            present = np.diff(t) @ (discounted[1:] + discounted[:-1]) / 2
            presents = 1 / (slow + np.array(reversions[1:3]))
            shapes = np.linalg.solve([[1, 1], presents], [path[0] - new, present])
            loadings[name] = np.array([new - old, *shapes, new - old])
        masses = {
            name: self.landing(name, each, self.old).moved(self.masses[name]) - each.mass
            for name, each in self.before.states.items()
        }
        values = {name: x - self.before.values[name] for name, x in self.initial.items()}
        return Forcing(reversions, loadings, np.array([[1.0, 0], [1, 1], [1, 1], [0, 1]]), values, masses)
