"""An economy to first order: its formulas' exact slopes, joined to each reduced agent."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from bewley.blocks.cohort_jacobians import Driver
from bewley.blocks.linearization import Resolution
from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.dynamics.surprises import Surprises
from bewley.engine.linear.agents import LinearAgent, linearized
from bewley.engine.linear.determinacy import determinate_path
from bewley.engine.linear.kept_fits import FitKey, keep_fit, recalled_fit
from bewley.engine.linear.state_space import Experiments, LinearForm, LinearSolution, StateSpace, rate_of
from bewley.engine.linear.verdicts import jump_needed
from bewley.engine.warm_start import is_lending
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, Dual, dual
from bewley.specs import Spec
from bewley.specs.dynamics import Transition
from bewley.system.equations import alias_of

# A jump of less than this share of a movement is no more than the error of agents' fits.
_SLIGHT = 1e-3
# A root at this multiple of agents' pace comes from an effect on impact that is zero but for a grid's error.
_UNRESOLVED = 1000
# With a revaluation, a surplus root beyond this multiple of the discount rate is the grid's: see `_experiments`.
_FALSE_ROOT = 30
# Where shocks are slower, the typical rate is this multiple of the discount rate, about that at which wealth reverts.
_TYPICAL = 3
# Paths are sampled at t = 0 and from 0.1 to 30 times the typical time.
_SAMPLES = np.append(0, np.geomspace(0.1, 30, 12))
# An input stands in for a jump of wealth if at t = 0 it is this multiple of all that follows, and more than the second
# share of the largest input.
_SPIKE, _FELT = 20, 1e-4
# The first instant and the next, in units of agents' time scale.
_AN_INSTANT = np.array([[0, 1e-3], [1e-3, 2e-3]])

Forms = dict[str, LinearForm]


class Forcing(NamedTuple):
    """Shocks that decay at the `reversions`, from the `starts`, which have a column for each experiment."""

    reversions: Sequence[float]
    loadings: Mapping[str, Array]
    """How each parameter reads the shocks."""
    starts: Array
    values: Mapping[str, float] = FIXED
    """Where predetermined variables start, as departures from rest."""
    masses: Mapping[str, Array] = FIXED
    """The same for agents' distributions."""


class LinearEconomy:
    """An economy's linear system: one `LinearAgent` for each agent, and the slopes of its formulas.

    Args:
        dynamics: the equations around a steady state.
        outputs: for each agent that takes part, the means to fit. They include all that the equations read.
        resolution: how closely to fit an agent with a given spec.
        reversions: the rate of each parameter that is an Ornstein-Uhlenbeck process. A transition has none.
        like: another economy, whose fits are taken over for the agents who have the same problem.
        figures: for each agent, further figures whose responses will be asked for.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        outputs: Mapping[str, list[str]],
        resolution: Callable[[Spec], Resolution],
        reversions: Mapping[str, float] = FIXED,
        like: "LinearEconomy | None" = None,
        figures: Mapping[str, list[str]] = FIXED,
    ) -> None:
        self.dynamics, self.outputs, self._reversions = dynamics, outputs, reversions
        self.linearizations: dict[str, LinearAgent] = {}
        self.surprises = Surprises(dynamics)
        rest, monitor = dynamics.steady, dynamics.steady.problem.monitor
        for index, (agent, names) in enumerate(outputs.items()):
            state = rest.states[agent]
            if like and self._is_alike(like, agent):
                self.linearizations[agent] = like.linearizations[agent]
                continue
            inputs, fit = dynamics.inputs[agent], resolution(state.block.spec)
            key = None
            if is_lending():
                asked = names, figures.get(agent), bool(reversions), self.reads_future(agent) and reversions
                key = FitKey.of(dynamics, agent, fit, asked)
                if kept := recalled_fit(key, dynamics):
                    self.linearizations[agent] = kept
                    continue
            drivers = [Driver(rest.values[name], partial(self._levels, agent, name)) for name in inputs]
            decays = [reversions.get(name, 0.0) for name in inputs]
            try:
                with monitor.part(index / len(outputs), (index + 1) / len(outputs)):
                    self.linearizations[agent] = linearized(
                        state, drivers, names, fit, monitor, decays, figures.get(agent, ())
                    )
            except SolveError as error:
                raise dynamics.system.members[agent].blamed(error) from None
            if key:
                keep_fit(key, self.linearizations[agent])

    @property
    def pace_of_thresholds(self) -> float:
        """The rate at which those agents who can act at once cross their distributions, or 0 if there are none."""
        states = self.dynamics.steady.states
        return max(
            (x.turnover for agent, x in self.linearizations.items() if states[agent].block.spec.lumps),
            default=0.0,
        )

    def reads_future(self, agent: str) -> bool:
        """Whether its fit depends on how fast an input decays."""
        member, rest = self.dynamics.system.members[agent], self.dynamics.steady
        fields = member.levels(rest.values, self.dynamics.inputs[agent])
        return any(rest.states[agent].block.agent.reads_future(field) for field in fields)

    def _is_alike(self, other: "LinearEconomy", agent: str) -> bool:
        own, others = self.dynamics.steady, other.dynamics.steady
        return (
            self.outputs[agent] == other.outputs.get(agent)
            and (self._reversions == other._reversions or not self.reads_future(agent))
            and all(
                math.isclose(own.values[name], others.values[name], rel_tol=1e-7, abs_tol=1e-10)
                for name in self.dynamics.system.members[agent].reads
            )
        )

    def _levels(self, agent: str, name: str, path: Array) -> dict[str, Array]:
        """Where only a path's solver asks, it does without a given future that agents read by more than the value."""
        rest = self.dynamics.steady
        is_given = not self._reversions and name in self.dynamics.shocked
        levels = self.dynamics.system.members[agent].levels({**rest.values, name: path}, [name])
        return {
            field: np.asarray(x)
            for field, x in levels.items()
            if not (is_given and rest.states[agent].block.agent.reads_future(field))
        }

    def displacements(self, agent: str) -> Array:
        """The slopes (name, node) of its distribution at t = 0 in the names that move its revaluation."""
        state, news = self.dynamics.steady.states[agent], self.dynamics.news[agent]
        held = state.nodes | state.block.agent.holdings()
        nodes: dict[str, Dual] = {name: (x, FIXED) for name, x in held.items()}
        scope = self.dynamics.still | nodes
        # As if the economy started at this rest, so that the moves are those of its own distribution.
        scope |= {term: scope[name] for term, name in self.dynamics.system.names.resting.items()}
        scope |= {name: (scope[name][0], {name: 1.0}) for name in news}
        slopes = np.zeros((len(news), state.mass.size))
        for name, formula in self.dynamics.system.members[agent].revaluation.items():
            axis, moves = list(state.mesh.axes).index(name), dual(formula, scope)[1]
            for index, each in enumerate(news):
                slopes[index] += self.linearizations[agent].displaced(axis, moves.get(each, 0.0))
        return slopes

    def landings(self, agent: str, share: float = 1.0) -> Array:
        """The slopes (moment, name) of its moments in the same names."""
        return self.linearizations[agent].moments_of(self.displacements(agent), share)

    def solve(self, forcing: Forcing, share: float = 1.0) -> tuple[LinearSolution, Forms]:
        """The bounded path on that `share` of the agents' fits, and a form for each name that has one."""
        space, forms = self._closed(forcing, share)
        return self._completed(space.solve(), forms)

    def solve_if_determinate(self, forcing: Forcing) -> tuple[LinearSolution, Forms]:
        """The same on the whole fits, after the full test that the path exists and is the only one."""
        forms = Forms()

        def close(share: float) -> StateSpace:
            space, found = self._closed(forcing, share)
            forms.update(found)
            return space

        return self._completed(determinate_path(close, self.linearizations.values()), forms)

    def _closed(self, forcing: Forcing, share: float) -> tuple[StateSpace, Forms]:
        """The whole system with its conditions at t = 0, and the forms of its variables, shocks and agents' outputs."""
        dynamics, names = self.dynamics, self.dynamics.system.names
        count = forcing.starts.shape[1]
        reduced = {agent: each.reduced(share) for agent, each in self.linearizations.items()}
        space = StateSpace(dynamics.sizes, self._experiments(forcing), reduced, dynamics.suspects)
        nothing = np.zeros((2, space.size))
        forms = space.variables | {name: loading @ space.shocks for name, loading in forcing.loadings.items()}
        forms |= {term: rate_of(forms.get(name, nothing)) for term, name in names.rates.items()}
        scope, form = dynamics.first_order, partial(form_of, forms=forms, size=space.size)

        def stacked(read: list[str]) -> LinearForm:
            each = [form(scope[name][1]) for name in read]
            return np.reshape(each, (len(read), *nothing.shape)).swapaxes(0, 1)

        for name, formula in dynamics.equations.items():
            space.require(name, form(dual(formula, scope)[1]))
        for name in dynamics.instruments:
            space.require(holding(name), forms[name])
        jumps = self.surprises.jumps
        for name in dict.fromkeys(dynamics.system.stated.predetermined):
            start = forms[name] - form(jumps.get(name, FIXED))
            space.start(name, start, np.full(count, forcing.values.get(name, 0.0)))
        for agent, linearization in self.linearizations.items():
            mass = forcing.masses.get(agent, 0 * dynamics.steady.states[agent].mass)
            outputs = space.join(
                agent,
                stacked(dynamics.inputs[agent]),
                linearization.moments_of(mass.reshape(1, -1), share).repeat(count, axis=1),
                stacked(dynamics.news[agent]),
                self.landings(agent, share),
            )
            for name, output in zip(self.outputs[agent], outputs.swapaxes(0, 1), strict=True):
                if (term := f"{agent}.{name}") in dynamics.means:
                    space.require(f"agents.{agent}", forms[term] - output)
                forms.setdefault(term, output)
        return space, forms

    def _experiments(self, forcing: Forcing) -> Experiments:
        """Where a return has d(q) in it, those who rest between two nodes spend it, which adds a false, fast root.

        With a revaluation that root is one too many, and is dropped. Without, it would stand in for the jump of q.
        """
        rates = [state.block.spec.pace for state in self.dynamics.steady.states.values()]
        typical = max([*forcing.reversions, *(_TYPICAL * rate for rate in rates)])
        paces = [*rates, *(each.turnover for each in self.linearizations.values())]
        if any(self.dynamics.news.values()):
            fast = _FALSE_ROOT * max(rates)
        else:
            fast = _UNRESOLVED * max(paces, default=math.inf)
        task = self.dynamics.system.spec.task
        is_minimal = getattr(task, "selection", None) == "minimal"
        # A path that needs no final rest can be followed for as long as the task asks.
        may_cycle = (
            isinstance(task, Transition)
            and bool(task.horizon or (task.times and task.last_date))
            and self.dynamics.looks_only_back
        )
        return Experiments(forcing.reversions, forcing.starts, typical, fast, is_minimal, may_cycle)

    def require_no_spike(self, solved: LinearSolution, beside: LinearSolution | None = None) -> None:
        """Refuse a path with a spike in an agent's input, unless that is slight `beside` another path's inputs."""
        dynamics, space = self.dynamics, solved.space
        for agent, placed in space.agents.items():
            motion = solved.motion(placed.inputs)
            # A response that is over once agents have crossed their distribution is quick, but no spike.
            crossing = 1 / max(self.linearizations[agent].turnover, space.rates.typical)
            paths = np.abs(motion.at(np.append(_SAMPLES / space.rates.typical, crossing)))
            if self.pace_of_thresholds:
                # A threshold's jump sets off responses that are infinite at first, but add up to nothing at once.
                means = np.abs(motion.means(_AN_INSTANT / self.pace_of_thresholds))
                paths = np.concatenate([means, paths[..., 1:]], axis=2)
            first, later = paths[..., 0], paths[..., 1:].max(axis=2)
            others = beside.motion(placed.inputs).at(_SAMPLES / space.rates.typical) if beside else later
            if (first > _SPIKE * later + _FELT * np.abs(others).max(initial=later.max(initial=0))).any():
                raise jump_needed(f"the wealth of {agent or 'agents'}", dynamics.suspects)

    def _completed(self, solved: LinearSolution, forms: Forms) -> tuple[LinearSolution, Forms]:
        """Unless the path has a spike, add the forms of the definitions and checks."""
        dynamics, space = self.dynamics, solved.space
        self.require_no_spike(solved)
        scope, form = dynamics.first_order, partial(form_of, forms=forms, size=space.size)
        forms |= {name: form(scope[name][1]) for name in dynamics.whole_order}
        checks = dynamics.system.names.checks
        return solved, forms | {f"checks.{name}": form(dual(each, scope)[1]) for name, each in checks.items()}


def holding(instrument: str) -> str:
    """The name of the equation that holds an instrument still."""
    return f"instruments.{instrument}"


def part_name(name: str, others: list[str]) -> str:
    """The name of an input in a decomposition. One of the agent's own fields goes by its name, unless that is taken."""
    own = alias_of(name.split(".", 2)[2]) if name.startswith("agents.") else name
    return alias_of(name) if "." in own or (own != name and own in others) or own == "revaluation" else own


def form_of(slopes: Mapping[str, float], forms: Mapping[str, LinearForm], size: int) -> LinearForm:
    """The form of what has those `slopes`. It is NaN if one of their names has none."""
    total = np.zeros((2, size))
    for name, slope in slopes.items():
        total += slope * forms.get(name, math.nan)
    return total


def jumping(solved: LinearSolution, forms: Mapping[str, LinearForm], names: Collection[str]) -> list[str]:
    """Those of the `names` that jump at t = 0 by a share of their movement that could matter."""
    if not (names := sorted(forms.keys() & names)):
        return []
    times = _SAMPLES / solved.space.rates.typical
    paths = np.abs(solved.motion(np.stack([forms[name] for name in names], axis=1)).at(times)).max(axis=0)
    return [name for name, path in zip(names, paths, strict=True) if path[0] > _SLIGHT * path.max()]
