"""An agent to first order around its steady state, reduced to a small linear system: the source of every Jacobian.

On n nodes, with the generator A, the inputs u, and changes v in the value and g in the distribution:

    -dv/dt = (A - rho) v + S u      the HJB equation; by the envelope theorem, the change in policy drops out
     dg/dt = A' g + F v + G u       the forward equation; F and G are the flows of mass that new policies cause
         y = C g + D v + E u        the outputs

Neither v nor g is ever stored. Each equation is projected on a rational Krylov space (Ruhe 1984) of a few dozen
dimensions: v on the span of (rate + rho - A)^-1 S, and g by its moments against the span of (rate - A)^-1 C'. The
rates are spread over all that matter, and at each of them the reduced agent has the transfer function of the whole.
Ahn, Kaplan, Moll, Winberry and Wolf (2018) reduce the distribution in the same way, with powers of A in place of its
resolvents. Time stays continuous, so any dates can be laid over the result.

S, F, G, D and E are finite differences of the agent's own best response, one for each input and each basis function.
An agent's claims are further rows of v, and their equations further rows of the first.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np
import scipy

from bewley.blocks.agent import Behaviour
from bewley.blocks.target_wealth import TargetWealth
from bewley.numerics.arrays import Array, Flags
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.grids.values import Value, difference, shifted
from bewley.numerics.hjb.claims import JointScheme
from bewley.numerics.hjb.problem import HjbOperator, Policy, Problem
from bewley.numerics.linalg.rational_krylov import KrylovSpace, Map, spread_rates
from bewley.numerics.markov.jumps import JumpGenerator
from bewley.numerics.threads import together
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.spec import Expense

# The relative size of the changes by which policies are differentiated.
NUDGE = 1e-7
# That over which the slope of a staircase is taken.
STAIR_NUDGE = 0.03
# The gap to this share of the directions of a reduced agent is the `time_error`.
ROUGHER = 0.7
# In the fit, a change in the value's level counts for this share of one that its slopes bring about.
_LEVEL = 0.1
# The least spread of the value along an axis, as a share of that along the other, at which the axis counts in full.
_FLAT = 1e-3
# Rates are fitted up to this multiple of agents' own pace, which with little wealth is far above any discount rate.
_TURNOVERS = 60
# Responses at a threshold start as the root of time, so they are fitted up to this many times that rate.
_WITH_THRESHOLDS = 30
# The least rate of decay of a moment, as a share of the discount rate. Classes that never mix would give one of zero.
_SLOWEST_MOMENT = 1e-6
# The greatest, next to a threshold. The solver would take a root that is nine times faster for an algebraic equation.
_FASTEST_MOMENT = 1e5
# The least for the value's coordinates. They decay at the discount rate or faster, so a slower one is the fit's fault.
_SLOWEST_VALUE = 1e-2
# The fitted rates begin at this share of the discount rate, and end at no less than this multiple of their beginning.
_SLOWEST_RATE, _LEAST_RANGE = 1 / 16, 100
# For the weights, mass is smoothed over so many nodes, and this much more is spread over the whole grid.
_SMOOTHED, _EVERYWHERE = 5, 1e-7
# Where an output is over this many times its mean, as output is at the top of log productivity, that weight is cut
# so that it cannot swamp the rest.
_OUTSIZE = 1e4
# An input is nudged as if its level were at least this. The nudge is resized once, by at most the last factor, if what
# it does to the HJB equation is not within the second factor of NUDGE.
_LEAST_LEVEL, _NUDGE_RANGE, _MOST_RESIZED = 1e-3, 1e2, 1e3
# The share of a solution that is the noise of finite differences.
_NOISE = 1e-7
# An input moves the exogenous state if more than this share of its flow does. Less is the rounding of a nudge.
_MOVES_CHAIN = 1e-6


class PerturbedAgent(NamedTuple):
    """An agent at one date, perhaps with an input changed."""

    problem: Problem
    measure: Callable[[Value, Policy, Array], Array]
    """Its outputs, from a value, a policy and a distribution."""
    figures: Callable[[Sequence[str], Value, Policy, Array], Array]
    """Likewise any of the numbers that are reported of it, by name."""
    step: float = math.inf
    """To the next date."""


class Input(NamedTuple):
    """A number that the agent reads, with its `level` at rest."""

    moved: Callable[[float], PerturbedAgent]
    """The agent, with the input changed by a given amount."""
    level: float


class Resolution(NamedTuple):
    """Rates a `ratio` apart are fitted, up to the `fastest`, wherever the fit would `miss` by more than that share."""

    fastest: float
    ratio: float
    miss: float
    slack: float = 0.0
    """Of the linear solves. Any error in them can show in the fit, so it suits only one that steers a search."""
    shock: float = 0.0
    """For an agent with ages: the fastest rate at which an input reverts, or 0 if only determinacy is tested."""
    by_age: bool = False
    """Whether it will be asked for responses by age."""

    @classmethod
    def suiting(cls, spec: Spec, fastest: float) -> Self:
        """Finer than the grid, which with two assets is coarse and costs far more to solve."""
        return cls(fastest, 2.0, 1e-5) if spec.expense is Expense.LOW else cls(fastest, 2.5, 1e-3)

    def sharper(self) -> Self:
        """A finer one, for an input that is held for one period, whose edges a smooth shock does not have."""
        return self._replace(ratio=self.ratio**0.4, miss=self.miss**1.6)


@dataclass(frozen=True)
class ReducedAgent:
    """An agent's linear system in the inputs u, the value's coordinates v and the distribution's moments m:

    -dv/dt = backward v + pushes u
    dm/dt = forward m + coupling v + own u
    outputs = reads m + at_once v + direct u

    Each matrix has a row for each entry on the left, and a column for each of the vector that it multiplies.
    """

    backward: Array
    pushes: Array
    forward: Array
    coupling: Array
    own: Array
    reads: Array
    at_once: Array
    direct: Array
    crowded: float = 0.0
    """Up to this rate, the roots of `backward` stand for a delay. Among them its resolvent is huge."""
    leak: float = 0.0
    """The share by which its budget may fail to add up, so that Walras's law does."""

    def first(self, count: int) -> "ReducedAgent":
        """The same agent with only so many of its outputs."""
        return replace(
            self, reads=self.reads[:count], at_once=self.at_once[:count], direct=self.direct[:count]
        )


class Linearization:
    """An agent's two Krylov spaces, from which a `ReducedAgent` of any size can be taken.

    Args:
        rest: the steady state.
        still: the agent with no input changed.
        inputs: the directions u.
        functions: C, the outputs as (output, *mesh.shape).
        resolution: the rates at which to fit, and how closely.
        figures: the names of further figures, whose slopes in the inputs and the value are taken along the way.

    Attributes:
        values: the span of changes in the value.
        moments: the span of functions whose means stand for the distribution.
        weights: by flat node, a smoothed stationary distribution. The moments are orthonormal under it.
        rates: those at which both spans were fitted.
    """

    def __init__(
        self,
        rest: Behaviour,
        still: PerturbedAgent,
        inputs: Sequence[Input],
        functions: Sequence[Array] | Array,
        resolution: Resolution,
        monitor: Monitor,
        figures: Sequence[str] = (),
    ) -> None:
        self._targets = TargetWealth(rest)
        self.rest, self.still, self.resolution, self.monitor = rest, still, resolution, monitor
        generator, self._problem = rest.policy.generator, still.problem
        # Thresholds magnify what the HJB equation's tolerance leaves, so both sides of a difference are found alike.
        self._policy = own = (
            self._problem.response_near(rest.value, rest.policy) if self._problem.has_memory else rest.policy
        )
        self._inflow = own.generator.inflow(rest.mass)
        self._measured = still.measure(rest.value, own, rest.mass)
        self.figures, self._figures = figures, still.figures(figures, rest.value, own, rest.mass)
        self._rises = [_rises(rest.value[0], axis) for axis in range(rest.mass.ndim - 1)]
        slowest = _SLOWEST_RATE * self._problem.rho
        self._assets = [np.full(rest.mass.shape, x) for x in rest.mesh.states()]
        self._drifts = [own.drifting.expected_change(x) for x in self._assets]
        self.turnover = turnover(rest)
        fastest = max(resolution.fastest, _LEAST_RANGE * slowest, _TURNOVERS * self.turnover)
        fastest *= 1 if _waiting(generator) is True else _WITH_THRESHOLDS
        self.rates = spread_rates(slowest, fastest, resolution.ratio)
        # A shock takes mass to the next nodes. A little weight everywhere keeps the bases bounded beyond them.
        moved = rest.mass + self._targets.mass_at_ends()
        near = scipy.ndimage.uniform_filter(moved, [*[_SMOOTHED] * len(rest.mesh.axes), 1]).clip(0) + moved
        near += _EVERYWHERE / rest.mass.size / _outsize(functions, rest.mass) ** 2
        weights = slowest * generator.factorise(slowest).solve_transposed(near / 2)
        self.weights = weights.ravel()
        self._flows: list[Array] = []
        self._effects: list[Array] = []
        self._figure_effects: list[Array] = []
        self.incomes: list[list[float]] = []
        """By input and asset: what one more unit of the input adds at once to the asset's mean drift."""
        unknowns = rest.policy.residual
        self._sources = np.reshape([self._source(each) for each in inputs], (len(inputs), unknowns.size))
        self._functions = self._flat(functions)

        # The sources stay out of this span. Their slopes are infinite at a borrowing limit, and the value's are not.
        on_nodes, scheme = weights, rest.policy.scheme
        if self._problem.has_memory and scheme:
            # A threshold lies between nodes for the distribution, and on one for the value.
            scheme = scheme.own if isinstance(scheme, JointScheme) else scheme
            on_nodes = slowest * scheme.factorise(slowest).solve_transposed(near / 2)
        metric = _with_slopes(rest.mesh, on_nodes, self._rises)
        metric, self._value_weights = _with_claims(metric, on_nodes, weights, rest.value[2:])
        self.values = KrylovSpace(self._hjb_slope, metric, unknowns.shape)
        self.moments = self._first_moments(weights)
        self._least = self.moments.size
        self._fit(self.rates, resolution.miss)

    def _fit(self, rates: Sequence[complex], miss: float) -> None:
        policy, rho, slack = self.rest.policy, self._problem.rho, self.resolution.slack
        spans: tuple[tuple[KrylovSpace, Array, Callable[[float], Map]], ...] = (
            (self.values, self._sources, lambda rate: _of_flows(policy, policy.scheme, rho + rate, slack)),
            (
                self.moments,
                self._functions,
                lambda rate: _of_flows(policy.generator, policy.generator, rate, slack),
            ),
        )
        # Next to a threshold, sources and outputs are spikes, beside which any smooth misfit would pass as small.
        for span, functions, solver in spans if self._problem.has_memory else ():
            for rate in (rate for rate in rates if not rate.imag):
                if span is self.values and isinstance(policy.scheme, JointScheme):
                    span.approach(functions, rate.real, solver(rate.real), math.sqrt(_NOISE * miss))
                else:
                    span.hold(functions, solver(rate.real), math.sqrt(_NOISE * miss))
        together(
            [partial(span.grow, x, rates, solver, miss) for span, x, solver in spans],
            self.rest.mass.size,
            self.monitor,
        )

    def copy(self, monitor: Monitor) -> Self:
        """For another solve, which may sharpen it and leave this one as it is."""
        twin = copy(self)
        twin.monitor, twin.moments, twin.values = (
            monitor,
            self.moments.copy(),
            self.values.copy(twin._hjb_slope),
        )
        twin._flows, twin._effects, twin._figure_effects = map(
            list, (self._flows, self._effects, self._figure_effects)
        )
        return twin

    def sharpen(self) -> None:
        """Fit the responses to cycles too, which those to decaying shocks pin down only loosely."""
        self._fit([1j * rate for rate in self.rates], math.sqrt(self.resolution.miss) / 3)

    def _flat(self, arrays: Sequence[Array] | Array) -> Array:
        return np.reshape(arrays, (len(arrays), self.rest.mass.size))

    def _first_moments(self, weights: Array) -> KrylovSpace:
        """A span of the outputs, each asset and its drift, so that budgets add up exactly and Walras's law holds."""
        rest, generator = self.rest, self.rest.policy.generator
        states = rest.mass.shape[-1]
        flows = self._flat(self._flows[: len(self._sources)]).reshape(-1, rest.mass.size // states, states)
        moves_z = (
            np.abs(flows.sum(axis=1)).sum(axis=1) > _MOVES_CHAIN * np.abs(flows).sum(axis=(1, 2))
        ).any()
        moving = generator if isinstance(generator, JumpGenerator) else None
        moves_z |= moving is not None
        # Mass is kept unless entry has a rate, and as a rule so is that of each exogenous state. What is constant
        # there has no response.
        shares = weights.reshape(-1, 1 if moves_z else states)
        shares = shares / shares.sum(axis=0) * (moving is None or moving.entry is None)

        def centred(function: Array) -> Array:
            """Where agents act at once, it is what they find at the landing."""
            columns = (moving.landed(function) if moving else function).reshape(shares.shape)
            return np.reshape(columns - np.einsum("ij,ij->j", columns, shares), function.shape)

        span = KrylovSpace(generator.expected_change, lambda x: weights * x, weights.shape, centred)
        by_state = [np.full(rest.mass.shape, x) for x in np.eye(states)] if moves_z else []
        changes = [generator.expected_change(x) for x in self._assets]
        span.add([*by_state, *self._assets, *changes, *self._functions])
        return span

    def _drift_changes(self, policy: Policy) -> list[Array]:
        return [
            policy.drifting.expected_change(x) - old
            for x, old in zip(self._assets, self._drifts, strict=True)
        ]

    def _record(self, agent: PerturbedAgent, value: Value, policy: Policy, size: float) -> None:
        """Keep what a nudge of that `size` does to the flow of mass, the outputs and the figures."""
        self.monitor.count("jacobian")
        flow = (policy.generator.inflow(self.rest.mass) - self._inflow).ravel()
        flow += self._targets.inflow(policy.generator)
        self._flows.append(flow / size)
        state = value, self._targets.policy(policy), self.rest.mass
        self._effects.append((agent.measure(*state) - self._measured) / size)
        self._figure_effects.append((agent.figures(self.figures, *state) - self._figures) / size)

    def _source(self, given: Input) -> Array:
        """What one more unit of an input adds to the HJB equation."""
        rest, size = self.rest, NUDGE * max(abs(given.level), _LEAST_LEVEL)
        for attempt in range(2):
            moved = given.moved(size)
            problem, step = moved.problem, moved.step
            policy = problem.response_near(rest.value, rest.policy)
            change = policy.residual - self._policy.residual
            shares = np.abs(change / rest.policy.scale)
            # A payoff moves the one node next to a threshold by far more, which does no harm.
            share = float(
                (shares * rest.mass).sum() / rest.mass.sum() if problem.has_memory else shares.max()
            )
            if attempt or NUDGE / _NUDGE_RANGE < share < NUDGE * _NUDGE_RANGE:
                break
            size *= min(NUDGE / (share + 1e-300), _MOST_RESIZED)
        self._record(moved, rest.value, policy, size)
        drifts = map(self._targets.bridged, self._drift_changes(policy))
        self.incomes.append([float(np.vdot(change, rest.mass)) / size for change in drifts])
        source: Array = (change + difference(problem.inherited(rest.value), rest.value) / step) / size
        return source

    def average_stairs(self, inputs: Sequence[Input]) -> None:
        """Take the inputs' direct effects over a range that spans many of the outputs' jumps."""
        rest = self.rest
        for index, given in enumerate(inputs):
            size = STAIR_NUDGE * max(abs(given.level), self._problem.rho)
            low, high = (
                moved.measure(rest.value, moved.problem.best_response(rest.value), rest.mass)
                for moved in map(given.moved, (-size, size))
            )
            self._effects[index] = (high - low) / (2 * size)

    def _hjb_slope(self, direction: Array) -> Array:
        """The HJB equation's derivative along a change in the value, which must be small beside each of its slopes."""
        rest = self.rest
        rows = direction.reshape(-1, *rest.mass.shape)
        shares = [np.abs(np.diff(rows[0], axis=axis) / rises).max() for axis, rises in enumerate(self._rises)]
        for row, level in zip(rows, (rest.value[0], *rest.value[2:]), strict=True):
            shares.append(np.abs(row).max() / (np.abs(level).max() or 1.0))
        size = 10 * NUDGE / max(shares)
        value = shifted(rest.value, size * direction)
        policy = self._problem.response_near(value, rest.policy)
        self._record(self.still, value, policy, size)
        return np.asarray((policy.residual - self._policy.residual) / size)

    def flows(self) -> Array:
        """The flow of mass (driver, node) for one unit of each driver: the inputs, then the value's coordinates."""
        return self._flat(self._flows)

    def figure_slopes(self) -> Array:
        """The slopes (figure, driver) of the `figures`, while the distribution stays as it is."""
        return np.reshape(self._figure_effects, (len(self._figure_effects), len(self.figures))).T

    def displaced(self, axis: int, moves: Array | float) -> Array:
        """The change in mass, by flat node, if agents move that far along an axis.

        Splitting mass between two nodes has a kink at no move, so this is the adjoint of a central difference.
        """
        steps = np.diff(list(self.rest.mesh.axes.values())[axis])
        amounts = (self.rest.mass * moves).swapaxes(axis, -1)
        upward = np.concatenate([[1], steps[:-1] / (steps[:-1] + steps[1:]), [0]])
        fluxes = ((amounts * upward)[..., :-1] + (amounts * (1 - upward))[..., 1:]) / steps
        generator = self.rest.policy.generator
        moving = generator if isinstance(generator, JumpGenerator) else None
        if moving and moving.is_instant is not None:
            # With noise the density is zero at a threshold, so a tiny move takes nobody across it.
            acts = moving.is_instant.swapaxes(axis, -1)
            is_noisy = (np.minimum(*moving.moves(axis)) > 0).swapaxes(axis, -1)
            fluxes[(is_noisy[..., :-1] & acts[..., 1:]) | (acts[..., :-1] & is_noisy[..., 1:])] = 0.0
        change = -np.diff(fluxes, prepend=0, append=0).swapaxes(axis, -1)
        return np.ravel(moving.settled(change) if moving else change)

    def moments_of(self, changes: Array, share: float = 1.0) -> Array:
        """The moments (moment, column) of `changes` (column, flat node) in the distribution."""
        return self.moments.basis[: self._moments_in(share)] @ changes.T

    def _moments_in(self, share: float) -> int:
        return self._least + math.ceil(share * (self.moments.size - self._least))

    def forward_on(self, span: KrylovSpace, size: int) -> Array:
        """How the distribution's moments against the first `size` functions of a `span` move by themselves."""
        return _decaying(span.matrix[:size, :size].T, _SLOWEST_MOMENT * self._problem.rho)

    def reduced(self, share: float = 1.0) -> ReducedAgent:
        """The agent on that `share` of the directions that were fitted.

        The gap to a smaller share measures the error.
        """
        v, m = math.ceil(share * self.values.size), self._moments_in(share)
        count = len(self._sources)
        flows = self.moments.basis[:m] @ self._flat(self._flows[: count + v]).T
        effects = np.reshape(self._effects[: count + v], (count + v, len(self._measured))).T
        forward, reads = self.forward_on(self.moments, m), self.moments.coordinates(self._functions)[:m].T
        backward, pushes = self.values.matrix[:v, :v], self.values.coordinates(self._sources)[:v]
        if self._problem.has_memory:
            # Measured by its slopes, a layer at a threshold can seem to grow. By its level, nothing can.
            backward, pushes = self.values.projected(self._value_weights, self._sources, v)
            # What settles at once is in error by the root of its time, which this doubles in the rougher fit.
            most = _FASTEST_MOMENT * self._problem.rho * share**4
            forward, flows, settled = _without_fast_motions(forward, flows, most)
            effects = effects + reads @ settled
        return ReducedAgent(
            _decaying(backward, _SLOWEST_VALUE * self._problem.rho),
            pushes,
            forward,
            flows[:, count:],
            flows[:, :count],
            reads,
            effects[:, count:],
            effects[:, :count],
        )


def turnover(rest: Behaviour) -> float:
    """The rate at which agents cross the distribution: a state's typical drift over its standard deviation.

    For an agent with moves, noise and jumps count too, by half the variance that they add over the state's own.
    """
    mass, generator, rates = rest.mass / rest.mass.sum(), rest.policy.generator, [0.0]
    for nodes in rest.mesh.states():
        x = np.full(mass.shape, nodes - np.vdot(mass, np.full(mass.shape, nodes)))
        if (variance := np.vdot(mass, x**2)) > 1e-12 * np.ptp(
            x
        ) ** 2:  # or all are at one point, but for rounding
            rates.append(math.sqrt(np.vdot(mass, rest.policy.drifting.expected_change(x) ** 2) / variance))
            if isinstance(generator, JumpGenerator):
                added = generator.expected_change(x**2) - 2 * x * generator.expected_change(x)
                rates.append(float(np.vdot(mass, added) / (2 * variance)))
    return max(rates)


def _waiting(generator: object) -> Flags | bool:
    """By node, where it has an equation of motion. Where agents act at once, all follows from their landing."""
    acts: Flags | None = getattr(generator, "is_instant", None)
    return True if acts is None else ~acts


def _of_flows(solver: HjbOperator | Policy, generator: object, shift: float, slack: float) -> Map:
    """The present value of a flow, which counts only where agents wait."""
    solve, waits = solver.factorise(shift, slack).solve, _waiting(generator)
    return solve if waits is True else lambda flow: solve(flow * waits)


def _outsize(functions: Sequence[Array] | Array, mass: Array) -> Array:
    """By node, how many times the largest of the `functions` is beyond what the fit can take; or else 1."""
    ratios = np.ones(mass.shape)
    for sizes in map(np.abs, functions):
        if mean := np.vdot(sizes, mass) / mass.sum():
            ratios = np.maximum(ratios, sizes / (_OUTSIZE * mean))
    return ratios


def _rises(value: Array, axis: int) -> Array:
    """The size of each step of the value along an axis. Where it peaks, that of the steps around."""
    steps = np.abs(np.diff(value, axis=axis)).swapaxes(0, axis)
    around = np.minimum(np.concatenate([steps[:1], steps[:-1]]), np.concatenate([steps[1:], steps[-1:]]))
    rises: Array = np.maximum(steps, around).swapaxes(0, axis) + 1e-14 * np.abs(value).mean() + 1e-300
    return rises


def _with_slopes(mesh: Mesh, weights: Array, rises: list[Array]) -> Map:
    """The metric of a change in the value: its slopes in proportion to those at rest, and a little of its level.

    Policies read slopes. Marginal utility spans many orders of magnitude, so in absolute terms only the poorest would
    be fitted, and the misfit among the rest would give the economy false roots.
    """
    links, spreads = [], []
    for axis, (name, nodes) in enumerate(mesh.axes.items()):
        along, marginal = weights.swapaxes(0, axis), mesh.marginal(weights, name)
        steps, by_cell = np.diff(nodes), np.minimum(along[1:], along[:-1])
        # Where the value peaks, the slope nearby sets the scale.
        slopes = scipy.ndimage.maximum_filter1d(
            (rises[axis].swapaxes(0, axis).T / steps).T, len(nodes) // 8 + 1, 0
        )
        links.append((by_cell.T / steps**2).T / slopes**2)
        spreads.append(np.vdot(by_cell, slopes) * math.sqrt(marginal @ (nodes - marginal @ nodes) ** 2))
    # An axis along which the value hardly varies does not count for more on that account.
    links = [
        link * min(spread / (_FLAT * max(spreads)), 1) ** 2
        for link, spread in zip(links, spreads, strict=True)
    ]
    weights = weights * (_LEVEL / max(spreads)) ** 2

    def metric(function: Array) -> Array:
        dual: Array = weights * function
        for axis, link in enumerate(links):
            along, into = function.swapaxes(0, axis), dual.swapaxes(0, axis)
            pull = link * (along[1:] - along[:-1])
            into[1:] += pull
            into[:-1] -= pull
        return dual

    return metric


def _with_claims(metric: Map, weights: Array, mass: Array, claims: Array) -> tuple[Map, Array]:
    """The value's `metric` and `weights`, with a row for each claim. Policies read a claim's level."""
    if not len(claims):
        return metric, weights
    own = np.array([mass / (np.vdot(mass, each**2) or 1.0) for each in claims])
    level = weights * np.sum(metric(np.ones(weights.shape))) / weights.sum()
    return lambda rows: np.array([metric(rows[0]), *own * rows[1:]]), np.array([level, *own])


def _decaying(matrix: Array, least: float) -> Array:
    """The matrix, with any root that decays at less than the `least` rate reflected so that it does."""
    # No root lies to the right of the largest eigenvalue of the symmetric part, which is far cheaper to find.
    if np.linalg.eigvalsh(matrix + matrix.T).max(initial=-math.inf) < -2 * least:
        return matrix
    roots, vectors = np.linalg.eig(matrix)
    if (excess := np.maximum(roots.real + least, 0)).any():
        return np.asarray(matrix - (vectors * (2 * excess) @ np.linalg.inv(vectors)).real)
    return matrix


def _without_fast_motions(forward: Array, flows: Array, most: float) -> tuple[Array, Array, Array]:
    """Take motions that are faster than `most` to settle at once (singular perturbation).

    Returns:
        `forward` with those slowed to that rate; the `flows` into the others; and where each flow takes the fast ones.
    """
    if np.linalg.norm(forward, 1) <= most:
        return forward, flows, 0 * flows
    roots, vectors = np.linalg.eig(forward)
    is_fast, inverse = np.abs(roots) > most, np.linalg.inv(vectors)
    fast, roots, inverse = vectors[:, is_fast], roots[is_fast], inverse[is_fast]
    slowed = forward - (fast * (roots + most) @ inverse).real
    return slowed, flows - (fast @ inverse).real @ flows, -(fast / roots @ inverse).real @ flows
