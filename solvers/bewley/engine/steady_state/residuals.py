"""An economy's equations at one value of its unknowns, with every agent solved there on one grid."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Self

import numpy as np

from bewley.engine.steady_state.bracketing import Equilibrium, respond
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.errors import SolveError, suggest
from bewley.models.model import Model, State
from bewley.models.registry import build
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.derivatives import FIXED, Dual, dual
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.grids.axes import stretched
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.solver import within_range
from bewley.system.equations import defined
from bewley.system.members import Member

# Of a finite difference in an agent's input. Where policies jump from node to node, only a long one shows the slope.
_STEP, _STAIR_STEP = 1e-6, 3e-3
# A drift of less than this share a unit of time is rounding. Only equations whose terms are faint are tested for it.
_NO_DRIFT, _FAINT = 1e-13, 1e-9
# An equation such as d(tax) = 0 has no terms at rest. It is measured against a drift of this share a unit of time.
_SLOW = 1e-4


def model_with(member: Member, model: Model, levels: Mapping[str, float]) -> Model:
    """An agent with other `levels` of its fields, on nodes that follow its bounds."""
    if not levels:
        return model
    spec, mesh = member.moved(model.spec, levels), model.mesh
    chain, axes = spec.chain() if spec.moves_chain(levels) else mesh.chain, dict(mesh.axes)
    has_bounds = any(path == "borrowing_limit" or path.startswith("states.") for path in levels)
    for name, axis in spec.axes().items() if has_bounds else ():
        nodes, low, high = axes[name], axis.low or 0.0, axis.high or 0.0
        if low >= high:
            raise SolveError.at(
                ("agents", member.name, "grid", name), f"ends below {low:g}, where it must start."
            )
        axes[name] = (
            stretched(nodes, low) if high == nodes[-1] else np.interp(nodes, nodes[[0, -1]], [low, high])
        )
    return build(spec, Mesh(axes, chain, mesh.pace) if has_bounds or chain is not mesh.chain else mesh)


class SteadyState:
    """The equations at a `point`, with every agent solved there. Making one raises SolveError if that cannot be done.

    Agents' slopes in their inputs are finite differences, kept up by Broyden's update. All others are exact.
    """

    def __init__(
        self, rest: SteadyStateProblem, point: Array, models: Mapping[str, Model], near: "SteadyState | None"
    ) -> None:
        self.rest, self.point, self.scope = rest, point, rest.scope(point)
        self.is_found = False
        """Whether a search from the guess ended here."""
        self._pilot: SteadyState | None = near and (near if near.is_found else near._pilot)
        self._values = {name: x for name, (x, _) in self.scope.items()}
        if not all(math.isfinite(self._values[name]) for name in rest.order):
            rest.system.require_finite(self.scope, rest.order, {})
        self.states: dict[str, State] = {
            name: self._solved(
                name, model, self._values, near.states[name] if near else None, is_checked=True
            )
            for name, model in models.items()
        }
        self._means = {name: self._read(name, state) for name, state in self.states.items()}
        self._inputs = {
            agent: np.array([self._values[name] for name in names]) for agent, names in rest.inputs.items()
        }
        self.slopes: dict[str, Array] = {}
        if near is None:
            self.point = self._with_means()
            self.scope = rest.scope(self.point)
        if near is None or any(
            near.rest.inputs[name] != rest.inputs[name] or near.rest.outputs[name] != rest.outputs[name]
            for name in models
        ):
            self.refresh()
            return
        for name, slopes in near.slopes.items():
            # From one grid to another the means move by themselves, which says nothing of their slopes.
            is_same = near.states[name].model is models[name] and near.rest is rest
            self.slopes[name] = self._updated(name, slopes, near) if is_same else slopes
        self._assemble(is_exact=not any(each.size for each in self.slopes.values()))

    def _with_means(self) -> Array:
        """The point, with the true means in place of guesses, but for those that the agents themselves have read."""
        point, feedback = self.point.copy(), self.rest.system.feedback()
        for agent, means in self._means.items():
            for name, mean in zip(self.rest.outputs[agent], means, strict=True):
                point[self.rest.columns[name]] = self._values[name] if name in feedback else mean
        return point

    def _solved(
        self, name: str, model: Model, values: Mapping[str, float], near: State | None, *, is_checked: bool
    ) -> State:
        member, monitor = self.rest.system.members[name], self.rest.monitor
        model = model_with(member, model, member.levels(values, self.rest.own_levels[name]))
        try:
            # However rough the search is, a finite difference needs both of its solves tight.
            with within_range(), monitor.within(min(monitor.tolerance, 1e-8)):
                if is_checked:
                    model.spec.check_economics()
                start = near.value if near and not model.spec.has_finite_life else None
                if near and start is not None and near.model.mesh is not model.mesh:
                    start = model.problem(()).adopt(start, near.model.mesh)
                return respond(model, (), start, monitor)
        except SolveError as error:
            raise member.blamed(error) from None

    def _read(self, agent: str, state: State) -> Array:
        means = []
        for term in self.rest.outputs[agent]:
            name = self.rest.system.names.aggregates[term][1]
            if "." in name and name not in (known := Equilibrium(state).scalars):
                raise SolveError.at(
                    self.rest.system.names.places[term], f"no such scalar. {suggest(name, known)}"
                )
            means.append(known[name] if "." in name else state.model.report.mean(name, state))
            if not math.isfinite(means[-1]):
                reason = state.model.report.why_undefined(name.rpartition(".")[2])
                raise SolveError.at(("agents", agent), f"{term} has no value: {reason}.", "no_solution")
        return np.array(means)

    def _extent(self, name: str) -> float:
        """The size of a name's terms, which is not zero where they cancel."""
        value, slopes = self.scope[name]
        terms = (
            abs(slope) * self.rest.typical[self.rest.columns[unknown]] for unknown, slope in slopes.items()
        )
        return float(abs(value) + 1e-2 * sum(terms)) or 1.0

    def refresh(self) -> None:
        for agent, state in self.states.items():
            columns = []
            for name in self.rest.inputs[agent] if self.rest.outputs[agent] else ():
                step = (_STAIR_STEP if state.model.spec.without_derivative() else _STEP) * self._extent(name)
                try:
                    columns.append(self._difference(agent, name, step))
                except SolveError as error:
                    self.rest.monitor.tolerate(error)
                    columns.append(self._difference(agent, name, -step))
            self.slopes[agent] = np.reshape(columns, (len(self._inputs[agent]), len(self._means[agent]))).T
        self._assemble(is_exact=True)

    def _difference(self, agent: str, name: str, step: float) -> Array:
        state, values = self.states[agent], self._values | {name: self._values[name] + step}
        moved = self._solved(agent, state.model, values, state, is_checked=False)
        slopes: Array = (self._read(agent, moved) - self._means[agent]) / step
        return slopes

    def _updated(self, agent: str, slopes: Array, near: "SteadyState") -> Array:
        move = self._inputs[agent] - near._inputs[agent]
        weights = move / np.array([self._extent(name) for name in self.rest.inputs[agent]]) ** 2
        if not move @ weights > 1e-16:
            return slopes
        miss = self._means[agent] - near._means[agent] - slopes @ move
        return np.asarray(slopes + np.outer(miss, weights / (move @ weights)))

    def _assemble(self, *, is_exact: bool) -> None:
        rest = self.rest
        equations = [dual(each, self.scope) for each in self.rest.equations.values()]
        count = len(equations)
        self.residual, self.matrix = self.point.copy(), np.eye(len(self.point))
        self.sizes = np.maximum(np.abs(self.point), 0.1 * rest.typical)
        self.reach = 2 * np.maximum(np.abs(self.point), rest.typical)
        for row, (value, slopes) in enumerate(equations):
            self.residual[row], self.matrix[row] = value, rest.gradient(slopes)
        for agent, slopes_of_means in self.slopes.items():
            if rows := [rest.columns[name] for name in rest.outputs[agent]]:
                self.residual[rows] -= self._means[agent]
                if rest.inputs[agent]:
                    self.matrix[rows] -= slopes_of_means @ [
                        rest.gradient(self.scope[name][1]) for name in rest.inputs[agent]
                    ]
                terms = np.abs(slopes_of_means * self._inputs[agent]).sum(axis=1)
                self.sizes[rows] = (
                    np.maximum(np.abs(self.point[rows]), np.abs(self._means[agent])) + 1e-2 * terms + 1e-8
                )
        self.reach[count:], self.is_exact = math.inf, is_exact
        if not np.isfinite(self.residual.sum() + self.matrix.sum()):
            named = dict(zip(rest.system.names.equations, equations, strict=False))
            rest.system.require_finite(self.scope, rest.order, named)
            raise SolveError("not_converged", "an equation leaves the range of floating-point numbers.")
        if rest.system.spec.predetermined:
            self._clear_rounding(count)

    def _clear_rounding(self, count: int) -> None:
        """Where r = rho but for the last digit, c*(r - rho) must hold for any c, and not only for c = 0."""
        terms = np.abs(self.matrix[:count]) @ self.sizes + np.abs(self.residual[:count])
        if ((terms > 0) & (terms < _FAINT)).any():
            rows = np.flatnonzero(terms < _NO_DRIFT * np.abs(self.rate_slopes()) @ self.sizes)
            self.residual[rows], self.matrix[rows] = 0.0, 0.0

    def gradient(self, name: str) -> Array:
        """Of any name, in the unknowns."""
        slopes = self.everything[name][1]
        return self.rest.gradient({each: slopes[each] for each in slopes.keys() & self.rest.columns.keys()})

    def rate_slopes(self, equations: Mapping[str, Formula] | None = None) -> Array:
        """The equations' slopes in the unknowns' rates of change."""
        rest, rates = self.rest, self.rest.system.names.rates
        scope: dict[str, Dual] = {name: (x, FIXED) for name, (x, _) in self.scope.items()}
        scope = defined(rest.order, scope | {term: (np.float64(0), {term: 1.0}) for term in rates})
        formulas = (equations or rest.equations).values()
        matrix = np.zeros((len(formulas), len(self.point)))
        for row, formula in zip(matrix, formulas, strict=True):
            for term, slope in dual(formula, scope)[1].items():
                row += slope * self.gradient(rates[term])
        return matrix

    def implied_misses(self) -> dict[str, float]:
        """For each equation that a held stock stands in for, its residual in proportion to its terms."""
        found = {}
        for name in self.rest.implied.values():
            value, slopes = dual(self.rest.stated[name], self.scope)
            drift = _SLOW * np.abs(self.rate_slopes({name: self.rest.stated[name]})[0])
            terms = (np.abs(self.rest.gradient(slopes)) + drift) @ self.sizes
            found[name] = float(abs(value) / (terms + 1e-300))
        return found

    @property
    def pilot(self) -> "SteadyState":
        """The root on coarse grids, as the search found it, from which this one descends."""
        return self._pilot or self

    @property
    def axes(self) -> int:
        """The most that an agent has."""
        return max((len(state.mesh.axes) for state in self.states.values()), default=0)

    @property
    def models(self) -> dict[str, Model]:
        return {name: state.model for name, state in self.states.items()}

    def moved(self, step: Array) -> Self | None:
        try:
            return type(self)(self.rest, self.point + step, self.models, self)
        except SolveError as error:
            self.rest.monitor.tolerate(error)
            self.obstacle = error
            return None

    obstacle: SolveError | None = None
    """Why the last step from here that had no value had none."""

    @cached_property
    def equilibria(self) -> dict[str, Equilibrium]:
        return {name: Equilibrium(state) for name, state in self.states.items()}

    @cached_property
    def everything(self) -> dict[str, Dual]:
        """Every name, with its slopes in the unknowns and in the other aggregates."""
        names, scope = self.rest.system.names, dict(self.scope)
        for term, (agent, name) in names.aggregates.items():
            if term not in scope:
                state = self.states[agent]
                mean = (
                    self.equilibria[agent].scalars[name]
                    if "." in name
                    else state.model.report.mean(name, state)
                )
                scope[term] = np.float64(mean), {term: 1.0}
        return defined({name: each for name, each in names.definitions.items() if name not in scope}, scope)

    @cached_property
    def values(self) -> dict[str, float]:
        return {name: float(x) for name, (x, _) in self.everything.items()}

    @cached_property
    def scalars(self) -> dict[str, float]:
        """The single numbers, by their dotted paths in a result. A check's `residuals` have their signs."""
        system, values = self.rest.system, self.values
        found = {
            f"aggregates.{name}": x if math.isfinite(x := values[name]) else math.nan
            for name in system.reported
        }
        found |= {f"calibrated.{path}": values[symbol] for symbol, path in self.rest.calibrated.items()}
        found |= {f"residuals.{name}": float(each.fold(values)) for name, each in system.names.checks.items()}
        for agent, equilibrium in self.equilibria.items():
            found |= {f"agents.{agent}.{path}": x for path, x in equilibrium.scalars.items()}
        return found

    def size_of(self, slopes: Mapping[str, float]) -> float:
        """The total size of the terms of a formula with those slopes."""
        sizes = dict(zip(self.rest.unknowns, self.sizes.tolist(), strict=True))
        return float(
            sum(abs(slope) * sizes.get(name, abs(self.values[name])) for name, slope in slopes.items())
        )
