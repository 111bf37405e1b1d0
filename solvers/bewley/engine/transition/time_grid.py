"""A transition to first order: whether it has one bounded path, how long that takes, and which steps can follow it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space, qr

from bewley.blocks.linearization import Linearization, ReducedAgent, Resolution, turnover
from bewley.engine.dynamics.dates import halved, settling_time
from bewley.engine.linear.economy import Forcing, LinearEconomy, jumping
from bewley.engine.linear.state_space import LinearForm, LinearSolution
from bewley.engine.linear.verdicts import selected
from bewley.engine.transition.given import Given
from bewley.engine.transition.jacobians import Exact, LinearBlock, LinearModel, tilts
from bewley.engine.transition.newton import Newton
from bewley.engine.transition.probe import Probe
from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.stacked import Stacked
from bewley.engine.transition.steps import LATE, STEPS, Plan, Steps
from bewley.engine.transition.timeline import Timeline
from bewley.numerics.arrays import Array
from bewley.specs.spec import Expense

# Steps twice as long as a path's may miss the exact first order by this share of its peak.
_FAITHFUL = 0.3
# Trials of shorter steps end at so many dates.
_MOST_TRIED = {Expense.NONE: 4500, Expense.LOW: 1200, Expense.HIGH: 560}
# With a unit root, the final rest is read where the path has settled, and the horizon is this multiple of that date.
BEYOND_SETTLING = 1.5
# The first order is fitted up to these multiples of the fastest shock's rate, and of the discount rate: at a rho of
# 0.05 that is a month, which is about a path's first step.
_BEYOND_SHOCKS, _BEYOND_DISCOUNTING = 20, 300
# The share of the first order's peak that may be left at the horizon: well below the steps' goal, with agents or none.
_LEFT_WITH_AGENTS, _LEFT = 3e-4, 1e-6
# Steps of first order halve their miss when they are halved. This allows a fifth more, for terms of second order.
_HALVED = 0.6

# After a lump, paths start as the root of time. So first steps are this many times shorter than agents' pace suggests.
_AFTER_A_LUMP = 3.0

FirstOrder = tuple[Forcing, LinearEconomy, LinearSolution, dict[str, LinearForm]]


def first_order(transition: TransitionProblem) -> FirstOrder:
    """The economy to first order. Raises NoUniquePathError if it has no bounded path, or many."""
    forcing, outputs = transition.forcing(), {}
    for agent, names in transition.dynamics.read.items():
        # The others are for the decomposition, which cohorts find by sweeps.
        spec = transition.system.agents[agent]
        outputs[agent] = [*dict.fromkeys([*names, *(spec.outputs if agent and not spec.age_grid else ())])]
    fastest = max(_BEYOND_SHOCKS * max(transition.reversions), _BEYOND_DISCOUNTING * transition.rate)
    economy = LinearEconomy(transition.dynamics, outputs, lambda spec: Resolution.suiting(spec, fastest))
    return forcing, economy, *economy.solve_if_determinate(forcing)


class TimeGrid:
    """The first `plan` of a path's horizon and steps, and the `linear` model that guides the search on them.

    The horizon is where the first order has died away. The steps are tried on a tiny shock (see `Probe`), and are
    shortened until they follow it. `moments` has those of each agent's distribution at t = 0, less their final rest.
    """

    stretch = 1.0
    """The horizon is this multiple of what the first order needs."""
    late = LATE
    """From this share of the horizon on, the path should be at rest."""

    def __init__(self, transition: TransitionProblem) -> None:
        self._transition, dynamics, task = transition, transition.dynamics, transition.task
        forcing, economy, solved, forms = first_order(transition)
        self._space, self._forms = solved.space, forms
        self.moments: dict[str, Array] = {}
        agents, moments = {}, {}
        for name, each in economy.linearizations.items():
            agents[name] = self._linear_block(economy, name, solved.space.agents[name].agent)
            moments[name] = each.moments_of(forcing.masses[name].reshape(1, -1))[:, 0]
        series = np.stack([*(forms[name] for name in dynamics.variables), solved.space.shocks[:, 1]], axis=1)
        self.lasting, ends = _unit_roots(transition, solved, series[:, :-1])
        """The stocks whose final values depend on the path."""
        exact = Exact(forcing, solved.motion(series[:, :-1]), moments)
        stiffness = _stiffness(transition, solved, forcing)
        self.linear = LinearModel(agents, exact, solved.saddle.idle, ends, stiffness)
        self.warnings = transition.warnings + selected(solved.saddle.switched_off)
        self.warnings += economy.surprises.warnings(jumping(solved, forms, dynamics.differentiated))
        self._switched_off = sum(1 + bool(root.imag) for root in solved.saddle.switched_off)
        roots, still = solved.saddle.roots, solved.space.rates.still
        cycles = ((np.abs(roots.real) <= still) & (np.abs(roots) > still)).any()
        has_end = bool(task.horizon or (task.times and task.last_date))
        is_open = dynamics.looks_only_back and not transition.after.states and has_end
        self.needs_rest = not (cycles or (is_open and not self.lasting))
        """Whether the path must be followed until it rests. An initial value problem may end where the task does."""
        left = _LEFT_WITH_AGENTS if agents else _LEFT
        lasts = solved.motion(series).passing.lifetime(left) if self.needs_rest else 0.0
        for state in transition.after.states.values() if task.horizon is None else ():
            lasts = max(lasts, settling_time(state))
        settles = max(transition.breaks, default=0) + lasts
        margin = BEYOND_SETTLING if self.lasting or not lasts else 1
        horizon = self.stretch * max(margin * settles, BEYOND_SETTLING * task.last_date)
        self.expense = transition.expense
        # Agents have fast motions without end, but those of formulas alone must each be followed.
        quickest = 0.0 if agents else float(np.abs(np.linalg.eigvals(solved.saddle.matrix)).max())
        self._rate = max(transition.rate, min(quickest / 7, 100 * transition.rate))
        for state in transition.after.states.values():
            if state.block.spec.lumps:
                self._rate = max(self._rate, _AFTER_A_LUMP * turnover(state))
        own = [spec.first_steps for spec in transition.system.agents.values() if spec.first_steps]
        steps = min([self.steps.first, *own])
        # Implicit Euler damps an unstable root if the step exceeds 2/root, so the step is capped where one is idle.
        longest = (
            steps / (8 * transition.rate) if self.linear.idle and self.expense < Expense.HIGH else math.inf
        )
        self.plan = Plan(task.horizon or float(f"{horizon:.2g}"), steps, longest)
        self.miss = self._make_faithful() if dynamics.variables else 0.0
        """The share of the exact first order that the best steps miss, if that is too much."""

    @property
    def steps(self) -> Steps:
        return STEPS[self.expense]

    def _linear_block(self, economy: LinearEconomy, name: str, reduced: ReducedAgent) -> LinearBlock:
        """It notes the agent's `moments` too."""
        transition, each = self._transition, economy.linearizations[name]
        assert isinstance(each, Linearization)
        rest = transition.after.states[name]
        self.moments[name] = each.moments.basis @ transition.displacement(name).ravel()
        return LinearBlock(
            reduced,
            economy.outputs[name],
            [rest.block.spec.is_stock(output) for output in transition.dynamics.read[name]],
            economy.landings(name),
            tilts(each),
            np.reshape(each.incomes, (-1, len(rest.mesh.axes))),
            rest.block.spec.discount_rate,
        )

    def dates(self, plan: Plan) -> Array:
        if plan.dates is not None:
            return np.array(plan.dates)
        transition = self._transition
        dates = transition.shocks.dates(plan.horizon, plan.steps, self._rate * plan.haste, transition.breaks)
        if transition.task.step_count:
            return dates
        # Four at a time, so that the steps can be doubled twice.
        cuts = np.maximum(np.ceil(np.diff(halved(halved(dates))) * plan.steps / (4 * plan.longest)), 1)
        cuts = cuts.astype(int).repeat(4)[: len(dates) - 1]
        return np.interp(np.arange(cuts.sum() + 1), np.cumsum([0, *cuts]), dates)

    def _make_faithful(self) -> float:
        """Choose the conditions at the ends, and the longest step, so that a path's scheme follows the first order."""
        tried, plan, task = list[tuple[float, Plan, LinearModel]](), self.plan, self._transition.task
        # Longer steps are the harder test, and far cheaper.
        if (task.step_count or 0) > 100 and self._miss(self.linear, halved(self.dates(plan))) <= _FAITHFUL:
            return 0.0
        while len(dates := self.dates(plan)) <= (_MOST_TRIED[self.expense] if tried else math.inf):
            dates, is_first = dates if task.step_count else halved(dates), not tried
            for linear in self._candidates(dates):
                tried.append((self._miss(linear, dates), plan, linear))
                if tried[-1][0] <= _FAITHFUL:
                    _, self.plan, self.linear = tried[-1]
                    return 0.0
                # A miss that halves with the steps is their ordinary error, which is measured anyway.
                is_ordinary = self.expense and is_first and len(tried) == 2 and not task.step_count
                if is_ordinary and self._miss(self.linear, self.dates(plan)) < _HALVED * tried[0][0] < 2:
                    return 0.0
            if task.step_count:
                break
            plan = replace(plan, longest=float(np.diff(dates).max()) / 2 * plan.steps / 2.5)
        miss, self.plan, self.linear = min(tried, key=lambda each: each[0])
        return miss

    def _candidates(self, dates: Array) -> Iterator[LinearModel]:
        """The ways to close a path, the usual one first.

        Each variable is stepped the way in which it is usually stable. Under the fiscal theory it is the other way.
        """
        yield self.linear
        yield replace(self.linear, ends=Newton(self._stacked(self.linear, dates)).unstable_ends())
        for surplus in sorted({self._switched_off, self._switched_off + bool(self.linear.agents)} - {0}):
            yield replace(self.linear, surplus=surplus)

    def _stacked(self, linear: LinearModel, dates: Array) -> Stacked:
        assert linear.exact
        timeline = Timeline(dates)
        at_rest = Given.like(self._transition, linear.exact.forcing, timeline, 0.0)
        return Stacked(self._transition, linear, timeline, at_rest)

    def _miss(self, linear: LinearModel, dates: Array) -> float:
        return Probe(self._stacked(linear, dates)).miss()


def _stiffness(transition: TransitionProblem, solved: LinearSolution, forcing: Forcing) -> float:
    """The fastest rate at which anything decays or grows, if steps can be centred; and else infinity.

    Centred steps do not damp a cycle. But they leave a ripple in whatever is found by differentiating an equation, as
    where an agent, a planner, a kink or an identity ties what stands under d().
    """
    dynamics, roots = transition.dynamics, solved.saddle.roots
    moving = len(dynamics.differentiated & {*dynamics.variables}) + len(forcing.reversions)
    if dynamics.means or dynamics.instruments or dynamics.has_kink or len(roots) != moving:
        return math.inf
    shocks = [np.abs(roots + rate).argmin() for rate in forcing.reversions]
    return float(np.abs(np.delete(roots, shocks).real).max(initial=0))


def _unit_roots(
    transition: TransitionProblem, solved: LinearSolution, variables: LinearForm
) -> tuple[list[str], Array | None]:
    """The stocks that shocks move for ever, and conditions at the horizon that hold wherever they end."""
    # One constant is the permanent part of the shocks.
    if (count := solved.saddle.lasting) < 2:
        return [], None
    dynamics = transition.dynamics
    sizes = np.array(list(dynamics.sizes.values()))[:, None]
    shocks = solved.rows(solved.space.shocks[:, 0])[:, -count:]
    directions = solved.rows(variables)[:, -count:] @ null_space(shocks) / sizes
    is_stock = np.array([name in dynamics.predetermined for name in dynamics.variables])
    held = qr((directions * is_stock[:, None]).T, pivoting=True)[2][: count - 1]
    ends = np.eye(len(sizes))
    ends[:, held] -= directions @ np.linalg.pinv(directions[held])
    return [dynamics.variables[row] for row in held], ends
