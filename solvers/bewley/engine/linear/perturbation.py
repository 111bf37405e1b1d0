"""An economy with aggregate shocks, to first order around its steady state (Reiter 2009; Ahn et al. 2018).

The shocks are Ornstein-Uhlenbeck processes. To first order their size does not matter to any decision, so the response
to one unforeseen shock is all that is needed for impulse responses, moments and a likelihood.
"""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from bewley.blocks.cohort_linearization import CohortLinearization
from bewley.blocks.figure_responses import FigureResponses, Observer
from bewley.blocks.linearization import Linearization, Resolution
from bewley.blocks.report import Warnings
from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.linear.any_reversion import AnyReversion
from bewley.engine.linear.differentiability import discrete_shares, require_no_kink, without_response
from bewley.engine.linear.economy import Forcing, Forms, LinearEconomy, form_of, jumping, part_name
from bewley.engine.linear.responses import AgeResponses, Responses, Series
from bewley.engine.linear.state_space import LinearForm, LinearSolution
from bewley.engine.linear.verdicts import NoUniquePathError
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.result import failed_check
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import dual
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.specs import Spec
from bewley.specs.linear import AggregateShocks
from bewley.specs.moving import require_form
from bewley_client.results.tree import Tree
from bewley_client.text import suggest

# Agents are fitted up to these multiples of the fastest shock's reversion, and of their discount rate.
_PER_REVERSION, _PER_DISCOUNT = 30, 300
# For a shock of size 1, a series that moves by less than this share of its level, or of the least level, is rounding.
_ROUNDING, _LEAST_LEVEL = 1e-9, 1e-3
# An agent's figure is a finite difference, known to this share of its size for a shock of size 1.
_DIFFERENCED = 1e-5
# A mean near zero is a difference of larger terms. Its size is at least this share of the agent's largest mean.
_OF_LARGEST = 1e-2
# A check's gap may be this share of its terms' movements; or the second, where a Pareto tail's means are approximate,
# or a threshold's movement is, or steps of age are.
_CHECKED, _ROUGHLY_CHECKED = 3e-3, 3e-2
# A response is looked at on impact, and then from a hundredth of agents' or shocks' time scale on. A finite one has
# changed little by then, so one that is so many times larger on impact is not finite.
_EARLY, _ROUGH = np.append(0, np.geomspace(0.01, 10, 7)), 2.0
# The name of the one shock, as a series.
SHOCK = Series("", "shock")


class Perturbation:
    """The economy at `rest`, under the shocks of a `task`.

    Its `series` are the economy's reported names, every figure of each agent, and the shock if there is just one. If
    only some names at the top of a result are `wanted`, agents are fitted for just those.

    It takes over the agents' fits from an economy that it is `like`, where they have the same problem. One that
    `is_determinate` has passed the determinacy test on another grid, and takes it again only before a refusal.
    """

    def __init__(
        self,
        rest: SteadyState,
        task: AggregateShocks,
        wanted: Collection[str] | None = None,
        like: "Perturbation | None" = None,
        *,
        is_determinate: bool = False,
    ) -> None:
        system, shocks = rest.problem.system, list(task.disturbances.values())
        symbols = [system.symbol(shock.parameter, ()) for shock in shocks]
        loadings = {symbol: np.zeros(len(shocks)) for symbol in symbols}
        for index, (place, shock) in enumerate(task.disturbances.items()):
            require_form(shock, rest.values[symbols[index]], place)
            loadings[symbols[index]][index] = rest.values[symbols[index]] if shock.form == "log" else 1.0
        reversions = [shock.reversion for shock in shocks]
        self._forcing = Forcing(reversions, loadings, np.diag([shock.volatility for shock in shocks]))
        self._dynamics = dynamics = Dynamics(rest, symbols)
        pairs = zip(symbols, reversions, strict=True)
        decaying = {symbol: rate for symbol, rate in pairs if symbols.count(symbol) == 1}
        require_no_kink(dynamics)
        self._jumpy = {agent: without_response(dynamics, agent, decaying) for agent in rest.states}
        self._discrete = {agent: discrete_shares(state) for agent, state in rest.states.items()}
        self.series = self._series(wanted, len(shocks))
        """Each with its level at rest."""
        outputs = {agent: self._outputs(agent, is_whole=wanted is None) for agent in rest.states}
        outputs = {agent: names for agent, names in outputs.items() if names}
        # These are no means of a function of the state, so they need the whole distribution.
        self._statistics = {
            agent: [name for name in self._figures_of(agent) if name not in names]
            for agent, names in outputs.items()
            if not rest.states[agent].block.spec.age_grid
        }

        def resolution(spec: Spec) -> Resolution:
            fastest = max(_PER_REVERSION * max(reversions), _PER_DISCOUNT * spec.discount_rate)
            return Resolution.suiting(spec, fastest)._replace(shock=max(reversions), by_age=wanted is None)

        rates, fitted = decaying or {"": 0.0}, like._economy if like else None
        self._economy: LinearEconomy = LinearEconomy(
            dynamics, outputs, resolution, rates, fitted, self._statistics
        )
        has_passed = like is not None and like._is_determinate and self.shares_agents(like)
        self._is_determinate: bool = is_determinate or has_passed
        self._figures: dict[str, FigureResponses] = {}

    @property
    def _instruments(self) -> dict[Series, str]:
        """The symbol of each of a planner's."""
        return {Series("", f"parameters.{path}"): name for name, path in self._dynamics.instruments.items()}

    def _series(self, wanted: Collection[str] | None, shocks: int) -> dict[Series, float]:
        rest, reported = self._dynamics.steady, self._dynamics.system.reported
        found = {Series("", name): rest.values[name] for name in reported}
        found |= {series: rest.values[name] for series, name in self._instruments.items()}
        for agent, state in rest.states.items():
            if wanted is None or not (agent or reported.keys() >= {*wanted}):
                for name, level in state.figures().items():
                    found.setdefault(Series(agent, name), level)
        if shocks == 1:
            found.setdefault(SHOCK, 0.0)
        if wanted is None:
            return found
        known = [series.name for series in found]
        for name in wanted:
            if name not in known:
                message = f"the economy has no such series. {suggest(name, known)}"
                raise SolveError.at(("task", "data", "series", name), message)
        return {Series("", name): found[Series("", name)] for name in wanted}

    def _figures_of(self, agent: str) -> list[str]:
        """The names of the agent's own series that may have a response."""
        taken = [*self._jumpy[agent], *self._discrete[agent]]
        if not agent:
            taken += [*self._dynamics.system.reported, SHOCK.name, *(name for _, name in self._instruments)]
        defined = [series for series, level in self.series.items() if math.isfinite(level)]
        return [name for owner, name in defined if owner == agent and name not in taken]

    def _outputs(self, agent: str, *, is_whole: bool) -> list[str]:
        """The means for which the agent is fitted: those that the equations and the series read."""
        dynamics, state = self._dynamics, self._dynamics.steady.states[agent]
        names, own, figures = dynamics.system.names, state.block.spec.outputs, self._figures_of(agent)
        reported = [series.name for series in self.series if not series.owner]
        terms = names.closure(reported) | dynamics.means.keys()
        read = [name for term, (owner, name) in names.aggregates.items() if owner == agent and term in terms]
        reads_statistic = not own.keys() >= {*figures}
        outputs = [name for name in own if is_whole or reads_statistic or name in (*read, *figures)]
        return [
            name
            for name in dict.fromkeys([*outputs, *read])
            if name not in self._jumpy[agent] and math.isfinite(state.mean(name))
        ]

    @property
    def reads_statistics(self) -> bool:
        return any(self._statistics.values())

    @property
    def reads_future(self) -> bool:
        """Whether an agent's fit holds only for the task's own reversions."""
        return any(map(self._economy.reads_future, self._economy.linearizations))

    @property
    def fit_sizes(self) -> list[int]:
        """How many coordinates each agent's fit has. The determinacy test may add some."""
        return [
            len(x.forward) + len(x.backward)
            for x in (each.reduced() for each in self._economy.linearizations.values())
        ]

    def shares_agents(self, other: "Perturbation") -> bool:
        own, others = self._economy.linearizations, other._economy.linearizations
        return all(own[name] is others[name] for name in own)

    def solve(self, reversions: Sequence[float] = ()) -> None:
        """Find the one bounded path, perhaps with other `reversions` than the task's, or raise NoUniquePathError."""
        forcing = self._forcing._replace(reversions=reversions or self._forcing.reversions)
        self._figures = {}
        if self._is_determinate:
            with suppress(NoUniquePathError):
                self._path, self._forms = self._economy.solve(forcing)
                return
        self._path, self._forms = self._economy.solve_if_determinate(forcing)
        self._is_determinate = True

    def motion(self, reversions: Sequence[float]) -> LinearSystem:
        """That of the `series` as data would show them, at those `reversions`. One that has no response is NaN."""
        self.solve(reversions)
        path = self._path
        motion = self._motion(path, self._forms, 1.0)
        if self._reads_figures:
            motion = replace(motion, reads=motion.reads * self._is_moving(path, motion, self.series)[:, None])
        return replace(motion, impulses=path.rows(self._impulses()) @ path.saddle.starts)

    def any_reversion(self, reversions: Sequence[float]) -> AnyReversion | None:
        """A quick way to that `motion` at all other `reversions`, or None where each needs a solve of its own."""
        if self.reads_future:
            return None
        self.solve(reversions)
        if (
            self._reads_figures
            or self._path.saddle.lasting
            or not all(name in self._forms for _, name in self.series)
        ):
            return None
        series = np.stack([self._forms[name] for _, name in self.series], axis=1)
        return AnyReversion(self._path, series, self._impulses())

    @property
    def _reads_figures(self) -> bool:
        return any(map(self._figures_of, self._economy.outputs))

    def _impulses(self) -> LinearForm:
        found, size = self._economy.surprises.impulses, self._path.space.size
        return np.stack([form_of(found.get(name, {}), self._forms, size) for _, name in self.series], axis=1)

    def responses(self, share: float = 1.0) -> Responses:
        """Those of the `series` that have one. A smaller `share` of the agents' fits must come after the whole."""
        if share == 1:
            self.solve()
        path, forms = (self._path, self._forms) if share == 1 else self._economy.solve(self._forcing, share)
        return self._responses(path, forms, share)

    def _responses(self, path: LinearSolution, forms: Forms, share: float) -> Responses:
        motion = self._motion(path, forms, share)
        is_defined = np.isfinite(motion.reads.sum(axis=1) + list(self.series.values()))
        levels = {series: x for (series, x), has in zip(self.series.items(), is_defined, strict=True) if has}
        motion = replace(motion, reads=motion.reads[is_defined])
        undefined = [name for name in self._dynamics.system.reported if Series("", name) not in levels]
        undefined += [f"{agent}.{name}".lstrip(".") for agent, names in self._jumpy.items() for name in names]
        undefined += [name for name in self._discrete.get("", ()) if Series("", name) in self.series]
        is_moving = self._is_moving(path, motion, levels)
        return Responses(
            levels,
            motion,
            is_moving,
            (self._is_rough(motion) | self._counts_cohorts(levels)) & is_moving,
            self._parts(path),
            dict(self._economy.outputs),
            undefined,
            path.saddle.switched_off,
            self._by_age(path, share),
        )

    def _motion(self, path: LinearSolution, forms: Forms, share: float) -> LinearSystem:
        """That of the `series`. Its last coordinates are the `path`'s, and any others are agents' distributions'."""
        known = {Series("", name): forms[name] for name in self._dynamics.system.reported}
        known |= {series: forms[name] for series, name in self._instruments.items()}
        if len(self._forcing.reversions) == 1:
            known.setdefault(SHOCK, path.space.shocks[:, 0])
        for agent, outputs in self._economy.outputs.items():
            for name in outputs:
                known.setdefault(Series(agent, name), forms[f"{agent}.{name}"])
        found = [series for series in self.series if series in known]
        undefined = np.full((2, path.space.size), math.nan)
        motion = path.motion(np.stack([undefined, *(known[series] for series in found)], axis=1))
        for agent, names in self._statistics.items():
            if names:
                motion = self._observer(agent, path, share).appended_to(motion)
                found += [Series(agent, name) for name in names]
        rows = {series: row for row, series in enumerate(found, start=1)}
        return replace(motion, reads=motion.reads[[rows.get(series, 0) for series in self.series]])

    def _drivers(self, agent: str, path: LinearSolution) -> tuple[LinearSystem, Array]:
        """The motion of the agent's inputs and value, and the change (shock, node) in its distribution at t = 0."""
        placed = path.space.agents[agent]
        drivers = path.motion(np.concatenate([placed.inputs, placed.values], axis=1))
        return drivers, (path.rows(placed.news) @ path.saddle.starts).T @ self._economy.displacements(agent)

    def _observer(self, agent: str, path: LinearSolution, share: float) -> Observer:
        (drivers, jumps), linearization = self._drivers(agent, path), self._economy.linearizations[agent]
        assert isinstance(linearization, Linearization)
        if agent not in self._figures:
            self._figures[agent] = FigureResponses(linearization, drivers, jumps)
        return self._figures[agent].observer(drivers.reads, jumps, share)

    def _by_age(self, path: LinearSolution, share: float) -> dict[str, AgeResponses]:
        found = {}
        for agent, each in self._economy.linearizations.items():
            if isinstance(each, CohortLinearization) and (inputs := self._dynamics.inputs[agent]):
                profiles, means = each.rest.by_age.keys() - {"mass"}, each.rest.block.spec.means or ()
                rows = {
                    name: row for row, name in enumerate(self._economy.outputs[agent]) if name in profiles
                }
                parts = [part_name(name, inputs) for name in inputs]
                parts += ["revaluation"] if self._dynamics.system.members[agent].revaluation else []
                read = partial(each.by_age, *self._drivers(agent, path), share)
                split = [name for name in rows if name not in means]
                found[agent] = AgeResponses(each.ages, read, parts, rows, split, each.lump_time)
        return found

    def _is_moving(
        self, path: LinearSolution, motion: LinearSystem, levels: dict[Series, float]
    ) -> np.ndarray:
        """For each series of the `motion`, whether any shock moves it by more than its own error."""
        variances, earlier = np.array(motion.passing.variances), len(motion.matrix) - len(path.saddle.matrix)

        def spread(form: LinearForm) -> Array:
            """By shock, the root of the sum of the variances of what the form has."""
            rows = np.pad(path.rows(form), ((0, 0), (earlier, 0)))[:, : variances.shape[1]]
            return np.asarray(np.sqrt(np.abs(((rows @ variances) * rows).sum(axis=(1, 2)))))

        sizes = np.abs(list(levels.values()))
        shocks = spread(path.space.shocks)
        floors = np.outer(shocks, _ROUNDING * (sizes + _LEAST_LEVEL))
        for agent, outputs in self._economy.outputs.items():
            names = self._figures_of(agent)
            is_own = np.array([owner == agent and name in names for owner, name in levels], dtype=bool)
            is_mean = is_own & [series.name in outputs for series in levels]
            own = (sizes + _OF_LARGEST * sizes[is_mean].max(initial=0) * is_mean) * is_own
            # A shock may be in any unit, so it counts for no more than the relative change in the value's slopes.
            change = np.minimum(shocks, spread(path.space.agents[agent].values))
            floors += np.outer(change, _DIFFERENCED * own)
        moves = np.sqrt(np.abs(motion.passing.covariances().diagonal(axis1=1, axis2=2)))
        return np.asarray((moves + np.abs(motion.lasting.T) > floors).any(axis=0))

    def _is_rough(self, motion: LinearSystem) -> np.ndarray:
        """For each series, whether a shock's first effect is over long before agents' distributions could move."""
        if not (pace := self._economy.pace_of_thresholds):
            return np.zeros(len(motion.reads), bool)
        sizes = np.abs(motion.at(_EARLY / max(pace, *self._forcing.reversions)))
        return np.asarray((sizes[..., 0] > _ROUGH * sizes[..., 1:].max(axis=2)).any(axis=0))

    def _counts_cohorts(self, series: Collection[Series]) -> np.ndarray:
        """For each, whether it reads a rate of cohorts' instant moves, whose steps hide that it starts infinite."""
        names, states = self._dynamics.system.names, self._dynamics.steady.states.items()
        lumps = {
            Series(agent, name) for agent, x in states if x.block.spec.age_grid for name in x.block.spec.lumps
        }
        terms = {term for term, where in names.aggregates.items() if where in lumps}
        return np.array(
            [x in lumps or bool(not x.owner and terms & names.closure([x.name])) for x in series], bool
        )

    def _parts(self, path: LinearSolution) -> dict[str, LinearSystem]:
        """The decomposition of each named agent's outputs."""
        parts = {}
        for agent in filter(None, self._economy.outputs):
            inputs = self._dynamics.inputs[agent]
            for index, name in enumerate(inputs):
                parts[f"{agent}.{part_name(name, inputs)}"] = path.part(agent, index)
            if self._dynamics.system.members[agent].revaluation:
                parts[f"{agent}.revaluation"] = path.part(agent, None)
        return parts

    def jumps_left_out(self) -> Warnings:
        """Warnings about the latest solve."""
        jumped = jumping(self._path, self._forms, self._dynamics.differentiated)
        return self._economy.surprises.warnings(jumped)

    def failed_checks(self, tree: Tree) -> Warnings:
        """Warnings for the checks that hold at rest, but whose sides respond differently."""
        dynamics, steady, warnings = self._dynamics, self._dynamics.steady, []
        is_rough = any(x.block.spec.age_grid or x.block.report.tail(x)[0] for x in steady.states.values())
        for name, formula in dynamics.system.names.checks.items():
            whole, slopes = self._forms[f"checks.{name}"], dual(formula, dynamics.first_order)[1]
            terms = [slope * self._forms.get(each, math.nan * whole) for each, slope in slopes.items()]
            forms = np.stack([whole, *terms], axis=1)
            has_failed = any(f"'{name}'" in note["message"] for note in tree["warnings"])
            if has_failed or not np.isfinite(forms).all():
                continue
            motion = self._path.motion(forms)
            squares = motion.passing.covariances().sum(axis=0).diagonal() + (motion.lasting**2).sum(axis=1)
            gap, *moves = np.sqrt(np.abs(squares))
            size = steady.size_of(dual(formula, steady.everything)[1])
            allowed = (_ROUGHLY_CHECKED if is_rough or self._economy.pace_of_thresholds else _CHECKED) * sum(
                moves
            )
            if gap > allowed + _DIFFERENCED * self._forcing.starts.max() * size:
                message = f"The check '{name}' fails away from rest: the gap of its sides has a deviation of {gap:.3g}."
                warnings.append(failed_check(message))
        return warnings
