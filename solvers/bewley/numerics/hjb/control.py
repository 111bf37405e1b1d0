"""A user's own control problem, given by formulas, as a `Problem`."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Flags, Numeric
from bewley.numerics.formulas.derivatives import FIXED, dual
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.grids.absorbing_edges import Edge, absorbing, without_steps_to
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, exact
from bewley.numerics.hjb.cross_derivative import CrossDerivative
from bewley.numerics.hjb.finite_differences import KINDS, fill_differences, fill_rates
from bewley.numerics.hjb.hamiltonian_maximum import CONTROLS, DRIFT, HAMILTONIAN, REWARD, VARIANCE
from bewley.numerics.hjb.problem import Policy, Problem
from bewley.numerics.hjb.random_search import RandomSearch
from bewley.numerics.hjb.residuals import complete_on_mesh
from bewley.numerics.hjb.samples import flow_sizes
from bewley.numerics.hjb.tables import (
    NO_SURFACE,
    VALUE,
    Equations,
    Varying,
    tabulate,
    unbounded,
)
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
_NO_BORDER = np.zeros((2, 0))


class Waiting(NamedTuple):
    """The best controls at one value, for an agent who makes no move. The arrays are as in `Policy`."""

    controls: dict[str, Array]
    rates: Array
    """(2 x axes, *mesh.shape): of the steps down and up each axis in turn."""
    residual: Array
    scale: Array
    error: float
    cross: Jumps | None
    """The diagonal steps of correlated noise."""

    def cross_where(self, waits: Flags | bool) -> Jumps | None:
        """Those from the nodes at which agents wait."""
        if self.cross is None or isinstance(waits, bool):
            return self.cross
        return self.cross._replace(rates=self.cross.rates * waits.ravel()[self.cross.sources])


class ControlProblem(Problem):
    """rho v = max over the controls of reward + the sum over the axes of (drift v_x + volatility^2 v_xx / 2).

    It is discretised as a controlled Markov chain (Kushner and Dupuis, 2001). Near the solution, a random search checks
    that the Hamiltonian's maximum is the global one. The policy has each control, and `drift_` with each state's name.

    Args:
        terms: more of the reward, which jumps add.
        may_leave: for an agent with moves, the flat nodes at which one can be made at once, so that it need not wait.

    Attributes:
        destitute: the nodes that were given a consumption floor. The true value there is minus infinity.
    """

    def __init__(
        self,
        rho: float,
        equations: Equations,
        mesh: Mesh,
        terms: Sequence[Formula] = (),
        may_leave: Flags | None = None,
    ) -> None:
        self.rho, self.mesh, self._equations, self._may_leave = rho, mesh, equations, may_leave
        self._box = equations.bounds(mesh)
        self._known: dict[str, Numeric] = {**equations.parameters, **mesh.variables()}
        self._cross = CrossDerivative(equations.covariance, mesh) if equations.covariance else None
        self._reward = reduce(add, [equations.reward, *terms, *(self._cross.terms() if self._cross else ())])
        self._is_recursive, self._drifts = VALUE in equations.reward.names, equations.drifts
        self._strides = [math.prod(mesh.shape[axis + 1 :]) for axis in range(len(mesh.axes))]
        self.destitute, self._has_tables = np.zeros(mesh.shape, dtype=bool), False
        self._rows = [(name, CONTROLS + k) for k, name in enumerate(self._box.names)]
        self._rows += [(f"drift_{name}", DRIFT + k) for k, name in enumerate(mesh.axes)]
        self.has_noise = False
        self._hints, self._checks_left = np.zeros((0, 0)), _MOST_CHECKS

    def _tabulate(self, value: Value, varying: Varying | None = None) -> None:
        """Prepare the formulas for the search. Where they read the value, this is needed again for each value."""
        self._scope = self._known | {VALUE: value[0]} | (self._cross.known(value) if self._cross else {})
        self._scope |= varying.names if varying else {}
        self._tables, sampled = tabulate(
            [self._reward, *self._drifts, *self._equations.volatilities],
            self._equations.rules,
            self._box,
            self._scope,
            self.mesh,
            varying.surface if varying else NO_SURFACE,
            self._equations.memo,
        )
        self._has_tables = not (varying or self._cross or self._is_recursive)
        self._ceiling, self._typical = _UNBOUNDED * (sampled.largest + 1e-300), sampled.typical
        self._reflects, self.has_noise = sampled.is_noisy.copy(), sampled.has_noise
        # A drift that no control can turn stops at a bound, from where a move may take the state back.
        for axis, drift in enumerate(self._drifts) if self._may_leave is not None else ():
            is_given = self._equations.controls.isdisjoint(drift.names)
            self._reflects[axis] |= is_given and not self._equations.is_central[axis]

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

    def generator(self, rates: Array, away: Array | None = None) -> Generator:
        """That of the steps to neighbours at those `rates`, and of the exogenous state."""
        if len(rates) == 2:
            return OneAxisGenerator(rates[0], rates[1], self.mesh.chain, away)
        both_ways = np.minimum(rates[::2], rates[1::2]) > 0
        has_noise = tuple(bool(each.mean() > _NOISY) for each in both_ways)
        return ManyAxesGenerator(rates, self.mesh.chain, has_noise, away)

    def unsound(self) -> Policy:
        nothing = np.zeros((2 * len(self.mesh.axes), *self.mesh.shape))
        return Policy({}, self.generator(nothing), nothing[0], nothing[1] + 1, math.inf, False)

    def best_response(self, value: Value) -> Policy:
        if (waiting := self.waiting(value)) is None:
            return self.unsound()
        controls, rates, residual, scale, error, cross = waiting
        if self.is_beaten(error):
            return self.best_response(value)

        def whole(rates: Array, away: Array | None = None) -> Generator:
            local = self.generator(rates, away)
            return JumpGenerator(local, cross) if cross else local

        def with_closed_edges(edges: list[Edge]) -> Generator:
            return whole(without_steps_to(rates, edges))

        edges, away = absorbing(rates), self.away(controls, value, error)
        generator = with_closed_edges(edges)
        scheme = whole(rates, away) if edges or away is not None else generator
        return Policy(
            controls, generator, residual, scale, error, error < np.inf, scheme, edges, with_closed_edges
        )

    def waiting(
        self,
        value: Value,
        varying: Varying | None = None,
        beyond: Array | None = None,
        *,
        trusts_rules: bool = False,
    ) -> Waiting | None:
        """The Hamiltonian's maximum at each node. None if the reward reads the value, and this is outside its domain.

        Args:
            varying: what the `terms` read at this value.
            beyond: (2 x axes, flat node), what borders add to the value a step down and up each axis.
            trusts_rules: whether the user's first-order conditions give the controls, so that nothing is searched for.
        """
        if not self._has_tables:
            try:
                self._tabulate(value, varying)
            except SolveError:
                if not (self._is_recursive and self._is_usable(varying)):
                    raise
                return None
        mesh, (local, found) = self.mesh, self._searched(value, beyond, trusts_rules=trusts_rules)
        self._latest, (scale, has_stuck, largest) = (local, found), flow_sizes(found, self._typical)
        if has_stuck:
            is_stuck = found[HAMILTONIAN] == -np.inf
            must_stay = is_stuck if self._may_leave is None else is_stuck & ~self._may_leave
            if must_stay.any() and not self.destitute.any():
                self._apply_consumption_floor(must_stay.reshape(mesh.shape))
                return self.waiting(value, varying, beyond, trusts_rules=trusts_rules)
            self.require_finite(np.where(must_stay, -np.inf, 0.0))
            found[REWARD:CONTROLS, is_stuck] = 0.0
            found[CONTROLS:, is_stuck] = self._box.by_node[is_stuck].mean(axis=-1).T
        if largest > self._ceiling:
            raise unbounded(mesh, int(found[REWARD].argmax()))
        rates = np.empty((len(local), 2, found.shape[1]))
        for k, stride in enumerate(self._strides):
            motion = found[DRIFT + k], found[VARIANCE + k]
            fill_rates(local[k], *motion, mesh.shape[k], stride, mesh.ends[k], rates[k], scale)
        outcome, scale = found.reshape(-1, *mesh.shape), scale.reshape(mesh.shape)
        controls = {name: outcome[row] for name, row in self._rows}
        residual = outcome[HAMILTONIAN] if self.has_closed_form else outcome[HAMILTONIAN].copy()
        error = complete_on_mesh(value, mesh.chain.rates, self.rho, residual, scale)
        cross = self._cross.steps(self._known | controls) if self._cross else None
        return Waiting(controls, rates.reshape(-1, *mesh.shape), residual, scale, error, cross)

    def _searched(
        self, value: Value, beyond: Array | None = None, *, trusts_rules: bool = False
    ) -> tuple[Array, Array]:
        """The value's differences, and the best outcomes at them."""
        mesh, flat = self.mesh, value.reshape(2, -1)
        local = np.empty((len(mesh.axes), KINDS, flat.shape[1]))
        for axis, nodes in enumerate(mesh.axes.values()):
            edges = mesh.ends[axis], self._reflects[axis], self._equations.is_central[axis]
            added = _NO_BORDER if beyond is None else beyond[2 * axis : 2 * axis + 2]
            fill_differences(flat, nodes, self._strides[axis], *edges, added, local[axis])
        if not self._box.names:
            return local, given_outcomes(self._tables.terms[0], local)
        tables = self._tables
        if trusts_rules or len(self._hints):
            tables = tables._replace(trusts_rule=trusts_rules, hints=self._hints)
        return local, maximise(tables, local, mesh.shape[-1])

    def misses_maximum(self, value: Value) -> bool:
        """Whether the search misses the global maximum at this value. If so, it starts from there too from now on."""
        if not self._has_tables:
            self._tabulate(value)
        return not self.has_closed_form and self._finds_better(*self._searched(value))

    def take_hints(self, other: "ControlProblem") -> None:
        """Carry on the checks of the search from a problem that differs little."""
        self._hints, self._checks_left = other._hints, other._checks_left

    def is_beaten(self, error: float) -> bool:
        """Near a solution, with that `error`: whether the latest search missed a maximum, and must be repeated."""
        if self.has_closed_form or not (error < _NEAR and self._checks_left):
            return False
        is_beaten = self._finds_better(*self._latest)
        self._checks_left = self._checks_left - 1 if is_beaten else 0
        return is_beaten

    def _finds_better(self, local: Array, found: Array) -> bool:
        """Whether a random search finds better controls, which then become hints."""
        sampler = RandomSearch(
            self._reward, self._drifts, self._equations.volatilities, self._box, self._scope, local
        )
        states = self.mesh.shape[-1]
        enough = (found[HAMILTONIAN] + _NEAR * flow_sizes(found, self._typical)[0]).reshape(-1, states)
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

    def _is_usable(self, varying: Varying | None) -> bool:
        try:
            self._tabulate(self.first_guess(), varying)
        except SolveError:
            return False
        return True

    def away(self, controls: Mapping[str, Array], value: Value, error: float) -> Array | None:
        """By node, what a reward that reads the value adds to the discount rate."""
        if not self._is_recursive:
            return None
        away = -self.slope_in_value({**self._known, **controls}, value)
        return np.maximum(away, -_MOST_CANCELLED * self.rho) if error > _FAR else away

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
            index = np.arange(len(nodes)).reshape(-1, *[1] * (len(self.mesh.shape) - 1 - axis))
            (first, last), steps = self.mesh.ends[axis], np.diff(nodes)
            inward = (index == first) * steps[first] - (index == last) * steps[last - 1]
            self._known[f" floor {axis}"] = rate * inward * is_stuck
        self._drifts = [x + Formula.of(f" floor {axis}") for axis, x in enumerate(self._equations.drifts)]
        self.destitute, self._has_tables = is_stuck, False

    def require_finite(self, hamiltonian: Array) -> None:
        if hamiltonian.min() == -np.inf:
            message = (
                f"at {self.mesh.place(int(hamiltonian.argmin()))}, no allowed control keeps the state in bounds at a "
                "finite reward. Widen the controls, or move that bound. On a path, let it tighten more slowly."
            )
            raise SolveError.at("states", message, "no_solution")
