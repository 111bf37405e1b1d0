"""A user's own control problem, given by formulas, as a `Problem`."""

import math
from collections.abc import Mapping
from functools import reduce
from operator import add

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.derivatives import FIXED, dual
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.grids.absorbing_edges import Edge, absorbing, without_steps_to
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, exact
from bewley.numerics.hjb.finite_differences import KINDS, fill_differences, fill_rates
from bewley.numerics.hjb.hamiltonian_maximum import CONTROLS, DRIFT, HAMILTONIAN, REWARD, VARIANCE
from bewley.numerics.hjb.jump_operator import JumpOperator
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.hjb.random_search import RandomSearch
from bewley.numerics.hjb.residuals import SLACK, complete_on_mesh
from bewley.numerics.hjb.tables import NO_SURFACE, VALUE, ControlBounds, Equations, tabulate, unbounded
from bewley.numerics.hjb.uncontrolled import given_outcomes
from bewley.numerics.hjb.upwind_control import maximise
from bewley.numerics.markov.generators import Generator
from bewley.numerics.markov.jumps import JumpGenerator, Jumps
from bewley.numerics.markov.many_axes import ManyAxesGenerator
from bewley.numerics.markov.one_axis import OneAxisGenerator

# The consumption floor is this share of the interest on one step, at the rate rho, or else at the second figure.
_FLOOR_SHARE, _RATE_IF_UNDISCOUNTED = 0.05, 0.01
# Above this error, a reward's slope in the value may cancel at most this share of the discount rate.
_FAR, _MOST_CANCELLED = 1e-2, 0.9
# A best reward that is so many times the largest sampled one has no upper bound.
_UNBOUNDED = 1e9
# An axis has noise, which decides the linear solver, if more than this share of its nodes move both ways.
_NOISY = 0.25
# The first guess of a recursive value puts each control at this share of its range: near the middle, but off zero in a
# symmetric one. It is searched for between -exp and exp of these logs, and then bisected so often.
_MIDDLING, _TRIAL_LOGS, _BISECTIONS = 0.4, np.arange(-60.0, 61, 2), 40
# The search is checked once the error is below this, and is beaten by a gain of the same share of the flows.
_NEAR = 1e-6
# It is checked at about so many flat nodes, and at no fewer points than the second figure in every exogenous state. If
# it is beaten at one, it is checked at all, in batches of the last size.
_CHECKED, _FEWEST_CHECKED, _BATCH = 48, 8, 2048
# A check that changes the value may move the place where two maxima are equal, and so call for another.
_MOST_CHECKS = 8


class ControlProblem(Problem):
    """rho v = max over the controls of reward + the sum over the axes of (drift v_x + volatility^2 v_xx / 2) + jumps.

    It is discretised as a controlled Markov chain (Kushner and Dupuis, 2001). Near the solution, a random search checks
    that the Hamiltonian's maximum is the global one. The policy has each control, and `drift_` with each state's name.

    Attributes:
        destitute: the nodes that were given a consumption floor. The true value there is minus infinity.
    """

    def __init__(self, rho: float, equations: Equations, mesh: Mesh) -> None:
        self.rho, self.mesh, self._equations = rho, mesh, equations
        self._box = ControlBounds.of(equations.bounds(mesh), mesh)
        self._known: dict[str, Numeric] = {**equations.parameters, **mesh.variables()}
        self._jumps = JumpOperator(equations, mesh) if equations.jumps or equations.covariance else None
        self._reward = reduce(add, [equations.reward, *(self._jumps.gains() if self._jumps else ())])
        self._is_recursive, self._drifts = VALUE in equations.reward.names, equations.drifts
        self._strides = [math.prod(mesh.shape[axis + 1 :]) for axis in range(len(mesh.axes))]
        self.destitute, self._has_tables = np.zeros(mesh.shape, dtype=bool), False
        self.has_noise = False
        self._hints, self._checks_left = np.zeros((0, 0)), _MOST_CHECKS

    def _tabulate(self, value: Value) -> None:
        """Prepare the formulas for the search. Where they read the value, this is needed again for each value."""
        jumps = self._jumps
        self._scope = self._known | {VALUE: value[0]} | (jumps.known(value) if jumps else {})
        self._tables, sampled = tabulate(
            [self._reward, *self._drifts, *self._equations.volatilities],
            self._equations.rules,
            self._box,
            self._scope,
            self.mesh,
            jumps.surface(value) if jumps else NO_SURFACE,
        )
        self._has_tables = not (jumps or self._is_recursive)
        self._ceiling, self._typical = _UNBOUNDED * (sampled.largest + 1e-300), sampled.typical
        self._is_noisy, self.has_noise = sampled.is_noisy, bool(self._equations.jumps or sampled.has_noise)

    @property
    def has_closed_form(self) -> bool:
        return len(self._tables.terms) > 0

    def first_guess(self) -> Value:
        return exact(self._staying_value() if self._is_recursive else np.zeros(self.mesh.shape))

    def _staying_value(self) -> Array:
        """The value of staying at each node with middling controls, or else one at which the reward is finite."""
        middling = self._box.at(np.full((1, len(self._box.names)), _MIDDLING))
        scope = self._known | {name: x[0] for name, x in middling.items()}

        def gap(v: Numeric) -> Array:
            return np.full(self.mesh.shape, self._equations.reward.fold(scope | {VALUE: v}) - self.rho * v)

        sizes = np.exp(_TRIAL_LOGS)
        trials = np.concatenate([-sizes[::-1], sizes])
        gaps = np.array([gap(v) for v in trials])
        nearness = np.abs(np.log(np.abs(trials))).reshape(-1, *[1] * len(self.mesh.shape))
        usable = np.where(np.isfinite(gaps), nearness, np.inf).argmin(axis=0)
        is_crossed = (gaps[:-1] >= 0) & (gaps[1:] < 0)
        first = np.where(is_crossed, nearness[1:], np.inf).argmin(axis=0)
        low, high = trials[first], trials[first + 1]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_low = gap(middle) >= 0
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return np.asarray(np.where(is_crossed.any(axis=0), low, trials[usable]))

    def coarsened(self) -> Problem | None:
        mesh = self.mesh.coarsened()
        return ControlProblem(self.rho, self._equations, mesh) if mesh else None

    def _generator(self, rates: Array, jumps: Jumps | None, away: Array | None = None) -> Generator:
        if jumps is not None:
            return JumpGenerator(self._generator(rates, None, away), jumps)
        if len(rates) == 2:
            return OneAxisGenerator(rates[0], rates[1], self.mesh.chain, away)
        both_ways = np.minimum(rates[::2], rates[1::2]) > 0
        has_noise = tuple(bool(each.mean() > _NOISY) for each in both_ways)
        return ManyAxesGenerator(rates, self.mesh.chain, has_noise, away)

    def best_response(self, value: Value, *, trusts_rules: bool = False) -> Policy:
        """With `trusts_rules`, the user's first-order conditions give the controls, and nothing is searched for.

        Where the reward reads the value, a value outside its domain is unsound, unless the first guess is too.
        """
        if not self._has_tables:
            try:
                self._tabulate(value)
            except SolveError:
                if not (self._is_recursive and self._is_usable()):
                    raise
                nothing = np.zeros((2 * len(self.mesh.axes), *self.mesh.shape))
                return Policy({}, self._generator(nothing, None), nothing[0], nothing[1] + 1, math.inf, False)
        mesh, (local, found) = self.mesh, self._searched(value, trusts_rules=trusts_rules)
        if found[HAMILTONIAN].min() == -np.inf and not self.destitute.any():
            self._apply_consumption_floor((found[HAMILTONIAN] == -np.inf).reshape(mesh.shape))
            return self.best_response(value, trusts_rules=trusts_rules)
        self._require_bounded(found)
        rates, scale = np.empty((len(local), 2, found.shape[1])), self._flows(found)
        for k, stride in enumerate(self._strides):
            fill_rates(
                local[k], found[DRIFT + k], found[VARIANCE + k], mesh.shape[k], stride, rates[k], scale
            )
        outcome = found.reshape(-1, *mesh.shape)
        controls = dict(zip(self._box.names, outcome[CONTROLS:], strict=True))
        controls |= {f"drift_{name}": outcome[DRIFT + k] for k, name in enumerate(mesh.axes)}
        residual = outcome[HAMILTONIAN] if self.has_closed_form else outcome[HAMILTONIAN].copy()
        policy = self._policy(value, controls, rates.reshape(-1, *mesh.shape), residual, scale)
        if policy.error < _NEAR and self._checks_left and not (trusts_rules or self.has_closed_form):
            self._checks_left -= 1
            if self._is_beaten(local, found):
                return self.best_response(value)
            self._checks_left = 0
        return policy

    def _searched(self, value: Value, *, trusts_rules: bool = False) -> tuple[Array, Array]:
        """The value's differences, and the best outcomes at them."""
        flat = value.reshape(2, -1)
        local = np.empty((len(self.mesh.axes), KINDS, flat.shape[1]))
        for axis, nodes in enumerate(self.mesh.axes.values()):
            is_central = self._equations.is_central[axis]
            fill_differences(flat, nodes, self._strides[axis], self._is_noisy[axis], is_central, local[axis])
        if not self._box.names:
            return local, given_outcomes(self._tables.terms[0], local)
        tables = self._tables._replace(trusts_rule=trusts_rules, hints=self._hints)
        return local, maximise(tables, local, self.mesh.shape[-1])

    def _flows(self, found: Array) -> Array:
        flows: Array = np.abs(found[REWARD]) + np.abs(found[HAMILTONIAN] - found[REWARD])
        return flows + SLACK * float(self._typical)

    def misses_maximum(self, value: Value) -> bool:
        """Whether the search misses the global maximum at this value. If so, it starts from there too from now on."""
        if not self._has_tables:
            self._tabulate(value)
        return not self.has_closed_form and self._is_beaten(*self._searched(value))

    def _is_beaten(self, local: Array, found: Array) -> bool:
        """Whether a random search finds better controls, which then become hints."""
        sampler = RandomSearch(
            self._reward, self._drifts, self._equations.volatilities, self._box, self._scope, local
        )
        states = self.mesh.shape[-1]
        enough = (found[HAMILTONIAN] + _NEAR * self._flows(found)).reshape(-1, states)
        # Steps of the golden ratio spread evenly over one axis or two.
        some = (
            np.arange(max(_CHECKED // states, _FEWEST_CHECKED)) * (5**0.5 - 1) / 2 % 1 * len(enough)
        ).astype(int)
        if not (sampler.best(some)[0] > enough[some]).any():
            return False
        if not len(self._hints):
            self._hints = np.full((enough.size, len(self._box.names)), np.nan)
        hints = self._hints.reshape(*enough.shape, -1)
        for places in np.array_split(np.arange(len(enough)), min(enough.size // _BATCH + 1, len(enough))):
            values, controls = sampler.best(places)
            is_better = (values > enough[places])[..., None]
            hints[places] = np.where(is_better, np.moveaxis(controls, 0, -1), hints[places])
        return True

    def _is_usable(self) -> bool:
        try:
            self._tabulate(self.first_guess())
        except SolveError:
            return False
        return True

    def _policy(
        self, value: Value, controls: dict[str, Array], rates: Array, residual: Array, scale: Array
    ) -> Policy:
        chosen = self._known | controls
        edges = absorbing(rates)
        scale = scale.reshape(residual.shape)
        jumps = self._jumps.matrix(chosen) if self._jumps else None
        if jumps is not None and self._equations.jumps:
            moving = jumps.rates * (jumps.sources != jumps.targets)
            leaving = np.bincount(jumps.sources, moving, scale.size).reshape(scale.shape)
            scale += SLACK * np.abs(leaving * value[0])
            edges = [edge for edge in edges if not leaving[edge.layer()].any()]
        error = complete_on_mesh(value, self.mesh.chain.rates, self.rho, residual, scale)
        away = -self.slope_in_value(chosen, value) if self._is_recursive else None
        away = np.maximum(away, -_MOST_CANCELLED * self.rho) if away is not None and error > _FAR else away

        def with_closed_edges(edges: list[Edge]) -> Generator:
            return self._generator(without_steps_to(rates, edges), jumps)

        generator = with_closed_edges(edges)
        scheme = self._generator(rates, jumps, away) if edges or away is not None else generator
        return Policy(
            controls, generator, residual, scale, error, error < np.inf, scheme, edges, with_closed_edges
        )

    def slope_in_value(self, chosen: Mapping[str, Numeric], value: Value) -> Array:
        scope = {name: (np.float64(x) if np.ndim(x) == 0 else x, FIXED) for name, x in chosen.items()}
        slopes = dual(self._equations.reward, scope | {VALUE: (value[0], {VALUE: 1.0})})[1]
        return np.asarray(np.nan_to_num(np.full(self.mesh.shape, slopes.get(VALUE, 0.0))))

    def _apply_consumption_floor(self, is_stuck: np.ndarray) -> None:
        """Add a consumption floor to the drift at the edges where no control stays inside at a finite reward.

        The value there is minus infinity, as with log utility at no wealth, and nobody gets there from inside. The
        floor vanishes with the step.
        """
        rate = _FLOOR_SHARE * (self.rho if self.rho > 0 else _RATE_IF_UNDISCOUNTED)
        for axis, nodes in enumerate(self.mesh.axes.values()):
            self._known[f" floor {axis}"] = floors = np.zeros(self.mesh.shape)
            for is_top, step in ((False, nodes[1] - nodes[0]), (True, nodes[-2] - nodes[-1])):
                layer = Edge(axis, is_top).layer()
                floors[layer] = rate * step * is_stuck[layer]
        self._drifts = [x + Formula.of(f" floor {axis}") for axis, x in enumerate(self._equations.drifts)]
        self.destitute, self._has_tables = is_stuck, False

    def _require_bounded(self, found: Array) -> None:
        if found[HAMILTONIAN].min() == -np.inf:
            place = self.mesh.place(int(found[HAMILTONIAN].argmin()))
            message = (
                f"at {place}, no allowed control keeps the state in bounds at a finite reward. "
                "Widen the controls, or move that bound."
            )
            raise SolveError.at("states", message, "no_solution")
        if found[REWARD].max() > self._ceiling:
            raise unbounded(self.mesh, int(found[REWARD].argmax()))
