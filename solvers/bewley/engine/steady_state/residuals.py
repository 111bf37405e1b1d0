"""An economy's equations at one value of its unknowns, with every agent solved there on one grid."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from bewley.blocks.block import Block, BlockState, Summary
from bewley.blocks.report import Warnings
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, Dual, dual
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.overflow import within_range
from bewley.system.equations import computed, defined
from bewley_client.text import suggest

# Of a finite difference in an agent's input. Where policies jump from node to node, only a long one shows the slope.
_STEP, _STAIR_STEP = 1e-6, 3e-3
# However rough a search is, a finite difference needs both of its solves as tight as this.
_DIFFERENCED = 1e-8
# A drift of less than this share a unit of time is rounding. Only equations whose terms are faint are tested for it.
_NO_DRIFT, _FAINT = 1e-13, 1e-9
# An equation such as d(tax) = 0 has no terms at rest. It is measured against a drift of this share a unit of time.
_SLOW = 1e-4
# Where a sum's terms cancel, its size is taken to be this share of theirs.
_OF_TERMS = 1e-2


class _Linear(NamedTuple):
    residual: Array
    matrix: Array
    sizes: Array
    reach: Array


class SteadyState:
    """The `problem` at a `point`, which has a value for each unknown, with the agents' `states` there.

    It is a trial for Newton's method, and once the residual is zero it is the steady state. Agents' slopes in their
    inputs are finite differences, kept up by Broyden's update, and are found only if asked for. All others are exact.
    """

    excess = 0.0
    """The market's excess supply, where the price was bracketed."""
    slope = 1.0
    """That of the excess supply, on the scale of the search. It starts the next search."""
    direction = 0.0
    """1 if the market's equation rises with the price here, -1 if it falls, and 0 if that has not been looked at."""
    obstacle: SolveError | None = None
    """Why the last step from here that had no value had none."""

    def __init__(
        self,
        problem: SteadyStateProblem,
        point: Array,
        states: dict[str, BlockState],
        near: "SteadyState | None",
    ) -> None:
        self.problem, self.point, self.states = problem, point, states
        self.is_found = self.is_exact = False
        """Whether a search from the guess ended here; and whether the slopes were taken here."""
        self._pilot: SteadyState | None = near and (near if near.is_found else near._pilot)
        self._slopes: dict[str, Array] | None = None

    @classmethod
    def at(
        cls,
        problem: SteadyStateProblem,
        point: Array,
        blocks: Mapping[str, Block],
        near: "SteadyState | None",
    ) -> Self:
        """Solve the agents at the `point`, starting from a `near` one. Raises SolveError if that cannot be done.

        With none near, the guesses of the agents' means give way to the true ones.
        """
        scope = problem.scope(point)
        values = {name: x for name, (x, _) in scope.items()}
        if not all(math.isfinite(values[name]) for name in problem.order):
            problem.system.require_finite(scope, problem.order, {})
        states = {
            name: _solved(problem, name, block, values, near.states[name] if near else None, is_checked=True)
            for name, block in blocks.items()
        }
        steady = cls(problem, point, states, near)
        steady.scope, steady._given = scope, values
        if near is None:
            steady.point = steady._with_means()
            steady.scope = problem.scope(steady.point)
        if near is None or near._slopes is None or not problem.has_wiring_of(near.problem):
            steady.refresh()
            return steady
        steady._slopes = {}
        for name, slopes in near._slopes.items():
            # From one grid to another the means move by themselves, which says nothing of their slopes.
            is_same = near.states[name].block is blocks[name] and near.problem is problem
            steady._slopes[name] = steady._updated(name, slopes, near) if is_same else slopes
        steady.is_exact = not any(each.size for each in steady._slopes.values())
        steady._linear = steady._assembled()
        return steady

    @cached_property
    def scope(self) -> dict[str, Dual]:
        """The names that the equations and the agents read, with their slopes in the unknowns."""
        return self.problem.scope(self.point)

    @cached_property
    def _given(self) -> dict[str, float]:
        """The values at which the agents were solved."""
        return {name: x for name, (x, _) in self.scope.items()}

    @cached_property
    def _means(self) -> dict[str, Array]:
        return {name: self._read(name, state) for name, state in self.states.items()}

    def _read(self, agent: str, state: BlockState) -> Array:
        return np.array([*read_means(self.problem, agent, state).values()])

    def _inputs(self, agent: str) -> Array:
        return np.array([self._given[name] for name in self.problem.inputs[agent]])

    def _with_means(self) -> Array:
        """The point, with the true means in place of guesses, but for those that the agents themselves have read."""
        point, feedback = self.point.copy(), self.problem.system.feedback()
        for agent, means in self._means.items():
            for name, mean in zip(self.problem.outputs[agent], means, strict=True):
                point[self.problem.columns[name]] = self._given[name] if name in feedback else mean
        return point

    def _extent(self, name: str) -> float:
        """The size of a name's terms, which is not zero where they cancel."""
        value, slopes = self.scope[name]
        typical, columns = self.problem.typical, self.problem.columns
        terms = sum(abs(slope) * typical[columns[unknown]] for unknown, slope in slopes.items())
        return float(abs(value) + _OF_TERMS * terms) or 1.0

    @property
    def slopes(self) -> dict[str, Array]:
        """For each agent, those of its means in its inputs. Where no search took any, those on the pilot grids do."""
        if self._slopes is None:
            source = self._pilot or SteadyState.at(self.problem, self.point, self.blocks, self)
            self._slopes = dict(source.slopes)
        return self._slopes

    def refresh(self) -> None:
        """Take the agents' slopes here."""
        self._slopes = {}
        for agent, state in self.states.items():
            columns, inputs = [], self.problem.inputs[agent]
            for name in inputs if self.problem.outputs[agent] else ():
                step = (_STAIR_STEP if state.block.spec.without_derivative() else _STEP) * self._extent(name)
                try:
                    columns.append(self._difference(agent, name, step))
                except SolveError as error:
                    self.problem.monitor.tolerate(error)
                    columns.append(self._difference(agent, name, -step))
            self._slopes[agent] = np.reshape(columns, (len(inputs), len(self._means[agent]))).T
        self.is_exact, self._linear = True, self._assembled()

    def _difference(self, agent: str, name: str, step: float) -> Array:
        state, values = self.states[agent], self._given | {name: self._given[name] + step}
        moved = _solved(self.problem, agent, state.block, values, state, is_checked=False)
        slopes: Array = (self._read(agent, moved) - self._means[agent]) / step
        return slopes

    def _updated(self, agent: str, slopes: Array, near: "SteadyState") -> Array:
        """Broyden's update, unless the inputs moved by no more than rounding."""
        move = self._inputs(agent) - near._inputs(agent)
        weights = move / np.array([self._extent(name) for name in self.problem.inputs[agent]]) ** 2
        if not move @ weights > np.finfo(float).eps / 2:
            return slopes
        miss = self._means[agent] - near._means[agent] - slopes @ move
        return np.asarray(slopes + np.outer(miss, weights / (move @ weights)))

    @cached_property
    def _linear(self) -> _Linear:
        return self._assembled()

    @property
    def residual(self) -> Array:
        """The equations', and then for each mean its value in the point less the agents' own."""
        return self._linear.residual

    @property
    def matrix(self) -> Array:
        return self._linear.matrix

    @property
    def sizes(self) -> Array:
        return self._linear.sizes

    @property
    def reach(self) -> Array:
        return self._linear.reach

    def _assembled(self) -> _Linear:
        problem = self.problem
        equations = [dual(each, self.scope) for each in problem.equations.values()]
        count = len(equations)
        residual, matrix = self.point.copy(), np.eye(len(self.point))
        sizes = np.maximum(np.abs(self.point), 0.1 * problem.typical)
        reach = 2 * np.maximum(np.abs(self.point), problem.typical)
        reach[count:] = math.inf
        for row, (value, slopes) in enumerate(equations):
            residual[row], matrix[row] = value, problem.gradient(slopes)
        for agent, by_input in self.slopes.items():
            if rows := [problem.columns[name] for name in problem.outputs[agent]]:
                means = self._means[agent]
                residual[rows] -= means
                if inputs := problem.inputs[agent]:
                    matrix[rows] -= by_input @ [problem.gradient(self.scope[name][1]) for name in inputs]
                terms = np.abs(by_input * self._inputs(agent)).sum(axis=1)
                largest = np.maximum(np.abs(self.point[rows]), np.abs(means))
                sizes[rows] = largest + _OF_TERMS * terms + _DIFFERENCED
        if not np.isfinite(residual.sum() + matrix.sum()):
            named = dict(zip(problem.system.names.equations, equations, strict=False))
            problem.system.require_finite(self.scope, problem.order, named)
            raise SolveError("not_converged", "an equation leaves the range of floating-point numbers.")
        terms = np.abs(matrix[:count]) @ sizes + np.abs(residual[:count])
        if problem.system.stated.predetermined and ((terms > 0) & (terms < _FAINT)).any():
            # Where r = rho but for the last digit, c*(r - rho) must hold for any c, and not only for c = 0.
            idle = np.flatnonzero(terms < _NO_DRIFT * np.abs(self.rate_slopes()) @ sizes)
            residual[idle], matrix[idle] = 0.0, 0.0
        return _Linear(residual, matrix, sizes, reach)

    def gradient(self, name: str) -> Array:
        """Of any name, in the unknowns."""
        slopes, columns = self.everything[name][1], self.problem.columns
        return self.problem.gradient({each: slope for each, slope in slopes.items() if each in columns})

    def rate_slopes(self, equations: Mapping[str, Formula] | None = None) -> Array:
        """The equations' slopes in the unknowns' rates of change."""
        problem, rates = self.problem, self.problem.system.names.rates
        scope: dict[str, Dual] = {name: (x, FIXED) for name, (x, _) in self.scope.items()}
        scope = defined(problem.order, scope | {term: (np.float64(0), {term: 1.0}) for term in rates})
        formulas = (equations or problem.equations).values()
        matrix = np.zeros((len(formulas), len(self.point)))
        for row, formula in zip(matrix, formulas, strict=True):
            for term, slope in dual(formula, scope)[1].items():
                row += slope * self.gradient(rates[term])
        return matrix

    def implied_misses(self) -> dict[str, float]:
        """For each equation that a held stock stands in for, its residual in proportion to its terms."""
        found = {}
        for name in self.problem.implied.values():
            value, slopes = dual(self.problem.stated[name], self.scope)
            drift = _SLOW * np.abs(self.rate_slopes({name: self.problem.stated[name]})[0])
            terms = (np.abs(self.problem.gradient(slopes)) + drift) @ self.sizes
            found[name] = float(abs(value) / (terms + 1e-300))
        return found

    @property
    def pilot(self) -> "SteadyState":
        """The root on coarse grids, as the search found it, from which this one descends."""
        return self._pilot or self

    def found_here(self) -> None:
        """Make this the `pilot` of what descends from it."""
        self.is_found, self._pilot = True, None

    @property
    def blocks(self) -> dict[str, Block]:
        return {name: state.block for name, state in self.states.items()}

    @property
    def is_smooth(self) -> bool:
        """Whether no agent's policy jumps from node to node, which would make its means a staircase."""
        return all(state.block.spec.is_smooth for state in self.states.values())

    def point_for(self, problem: SteadyStateProblem) -> Array:
        """The values here of that problem's unknowns."""
        return self.point if problem is self.problem else np.array([self.values[x] for x in problem.unknowns])

    def moved(self, step: Array) -> Self | None:
        try:
            return type(self).at(self.problem, self.point + step, self.blocks, self)
        except SolveError as error:
            self.problem.monitor.tolerate(error)
            self.obstacle = error
            return None

    def check(self) -> Warnings:
        """Raise SolveError, or warn, if the solution breaks a condition that the equations leave out."""
        for state in self.states.values():
            state.block.report.verify(state)
        return self.problem.system.check(self.values)

    @cached_property
    def summaries(self) -> dict[str, Summary]:
        """The one agent of a built-in model has the economy's own figures among its own."""
        extra = self._reported if self.problem.system.is_flat else {}
        return {name: Summary(state, extra) for name, state in self.states.items()}

    @cached_property
    def _unread_means(self) -> dict[str, float]:
        """The aggregates that no equation and no agent reads."""
        means: dict[str, float] = {}
        for term, (agent, name) in self.problem.system.names.aggregates.items():
            if term not in self.problem.columns:
                state = self.states[agent]
                means[term] = np.float64(Summary(state).scalars[name] if "." in name else state.mean(name))
        return means

    @cached_property
    def everything(self) -> dict[str, Dual]:
        """Every name, with its slopes in the unknowns and in the other aggregates."""
        scope = self.scope | {term: (x, {term: 1.0}) for term, x in self._unread_means.items()}
        definitions = self.problem.system.names.definitions
        return defined({name: each for name, each in definitions.items() if name not in scope}, scope)

    @cached_property
    def values(self) -> dict[str, float]:
        """Every name."""
        problem, names = self.problem, self.problem.system.names
        known = problem.given | self._unread_means | dict(zip(problem.unknowns, self.point, strict=True))
        definitions = {name: each for name, each in names.definitions.items() if name not in known}
        return {name: float(x) for name, x in computed(definitions, known).items()}

    @property
    def _reported(self) -> dict[str, float]:
        found = {path: self.values[name] for name, path in self.problem.system.reported.items()}
        return {path: x if math.isfinite(x) else math.nan for path, x in found.items()}

    @cached_property
    def scalars(self) -> dict[str, float]:
        """The single numbers, by their dotted paths in a result. A check's `residuals` have their signs."""
        system, values, found = self.problem.system, self.values, self._reported
        found |= {f"calibrated.{path}": values[symbol] for symbol, path in self.problem.calibrated.items()}
        found |= {f"residuals.{name}": float(each.fold(values)) for name, each in system.names.checks.items()}
        for agent, summary in self.summaries.items():
            own = summary.scalars
            found = found | {f"agents.{agent}.{path}": x for path, x in own.items()} if agent else own | found
        return found

    def size_of(self, slopes: Mapping[str, float]) -> float:
        """The total size of the terms of a formula with those slopes."""
        sizes = dict(zip(self.problem.unknowns, self.sizes.tolist(), strict=True))
        return float(
            sum(abs(slope) * sizes.get(name, abs(self.values[name])) for name, slope in slopes.items())
        )


def _solved(
    problem: SteadyStateProblem,
    name: str,
    block: Block,
    values: Mapping[str, float],
    near: BlockState | None,
    *,
    is_checked: bool,
) -> BlockState:
    member, monitor = problem.system.members[name], problem.monitor
    levels = member.levels(values, problem.own_levels[name])
    stated = member.moved(block.spec, levels)
    try:
        with within_range(), monitor.within(min(monitor.tolerance, _DIFFERENCED)):
            block = block.at(levels)
            if is_checked:
                stated.check_economics()
            return block.steady_state(block.warm_start(near) if near else None, monitor)
    except SolveError as error:
        raise member.blamed(error) from None


def read_means(problem: SteadyStateProblem, agent: str, state: BlockState) -> dict[str, float]:
    """Those of an agent that the equations and the agents read, by their terms."""
    names, means = problem.system.names, dict[str, float]()
    for term in problem.outputs[agent]:
        name = names.aggregates[term][1]
        if "." in name and name not in (known := Summary(state).scalars):
            raise SolveError.at(names.places[term], f"no such scalar. {suggest(name, known)}")
        mean = known[name] if "." in name else state.block.aggregate(name, state)
        if not math.isfinite(mean):
            reason = state.block.report.why_undefined(name.rpartition(".")[2], state)
            raise SolveError.at(("agents", agent), f"{term} has no value: {reason}.", "no_solution")
        means[term] = np.float64(mean)
    return means
