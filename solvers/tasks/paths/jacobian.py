"""The sequence-space Jacobian of excess supply at rest, for any dates.

Two linear systems lie behind it: the value's response to a future price, and the expectation of future supply.
Both are first reduced to a few dozen dimensions. Equal steps then take the fake-news recursion (Auclert, Bardóczy,
Rognlie and Straub); other dates take the linearised sweep itself, for every date's price at once.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from solvers.economies.economy import Unknowns
from solvers.economies.model import State
from solvers.numerics.arrays import Array
from solvers.numerics.grids.values import shifted
from solvers.numerics.hjb.solver import Policy
from solvers.numerics.linear.krylov import Subspace, grow
from solvers.progress import Monitor
from solvers.tasks.paths.schedule import Schedule
from solvers.tasks.paths.sweeps import Path, mean_slope

_DIRECTIONS = 30
_SHIFTS = 4
# The relative size of the perturbations that policies are differentiated by.
_NUDGE = 1e-6
# Columns are done in batches, whose responses hold at most this many numbers.
_BATCH = 8_000_000


def excess_by_node(state: State) -> Array:
    """What an agent at each node adds to excess supply, to first order in the means that the economy reads."""
    means: dict[str, float] = {}
    equations = partial(state.model.economy.equations, state.unknowns)
    excess = equations(lambda name: means.setdefault(name, state.mean(name)))[0]
    total = np.zeros(state.mass.shape)
    for name, mean in means.items():
        nudge = _NUDGE * (abs(mean) or 1.0)
        if slope := (equations((means | {name: mean + nudge}).__getitem__)[0] - excess) / nudge:
            total += slope * (state.model.agent.output(name, state) - mean)
    return total


def _nudged(state: State) -> Unknowns:
    return [state.model.priced_at(state.model.coordinate(state.price) + _NUDGE), *state.unknowns[1:]]


def excess_jacobian(schedule: Schedule, monitor: Monitor) -> Array:
    """Entry (n, k): the response of date n's excess supply to the coordinate of date k's price."""
    rest, dates = schedule.terminal, schedule.dates
    model, generator, steps = rest.model, rest.policy.generator, np.diff(dates)
    excess, inflow = rest.excess_supply(), generator.inflow(rest.mass)

    def effects(unknowns: Unknowns, policy: Policy, nudge: float) -> tuple[Array, float]:
        """How another policy changes the flow of mass, and excess supply at once."""
        at_once = State(model, unknowns, rest.value, policy, rest.mass).excess_supply() - excess
        return (policy.generator.inflow(rest.mass) - inflow).ravel() / nudge, at_once / nudge

    moved = model.problem(_nudged(rest)).best_response(rest.value)
    own_flow, own_effect = effects(_nudged(rest), moved, _NUDGE)

    times, alive = np.geomspace(dates[-1] / 4, steps.min(), _SHIFTS), rest.policy.alive or generator
    factors = [generator.factorise(1 / time) for time in times]
    while_alive = factors if alive is generator else [alive.factorise(1 / time) for time in times]
    # A little weight everywhere keeps the basis bounded where the distribution has no mass.
    weights = factors[0].solve_transposed(rest.mass + 1e-7 / rest.mass.size) / (dates[-1] / 4)
    values = grow(alive, while_alive, (moved.residual - rest.policy.residual) / _NUDGE, weights, _DIRECTIONS)
    expected = grow(generator, factors, excess_by_node(rest), weights, _DIRECTIONS)

    problem, rises = model.problem(rest.unknowns), np.abs(np.diff(rest.value[0], axis=0)) + 1e-300
    flows, at_once = np.empty_like(values.basis), np.empty(len(values.basis))
    for k, direction in enumerate(values.basis.reshape(-1, *rest.mass.shape)):
        monitor.count("jacobian")
        nudge = 10 * _NUDGE / max(np.abs(np.diff(direction, axis=0) / rises).max(), 1e-300)
        flows[k], at_once[k] = effects(
            rest.unknowns, problem.best_response(shifted(rest.value, nudge * direction)), nudge
        )
    coupling, own = expected.basis @ flows.T, expected.basis @ own_flow
    reduced = _Reduced(
        problem.rho, values, expected, coupling, own, at_once, schedule.is_implicit, schedule.clears_ahead
    )
    is_even = np.ptp(steps) < 1e-9 * steps[0]
    jacobian = reduced.fake_news(len(steps), steps[0]) if is_even else reduced.swept(steps, monitor)
    is_jumpy = schedule.has_spot_price and not model.spec.is_smooth
    jacobian[np.diag_indices(len(steps))] += mean_slope(rest) if is_jumpy else own_effect
    return jacobian


@dataclass(frozen=True)
class _Reduced:
    rho: float
    values: Subspace
    expected: Subspace
    coupling: Array
    """From the value's coordinates to the flow into each moment of the distribution."""
    own: Array
    """The same flow, from a date's own price."""
    at_once: Array
    """From the value's coordinates to that date's excess supply."""
    is_implicit: bool
    clears_ahead: bool

    def fake_news(self, count: int, step: float) -> Array:
        backward, forward = (
            self.values.resolvent(self.rho + 1 / step),
            self.expected.resolvent(1 / step) / step,
        )
        responses, expectations = [backward @ self.values.start], [forward @ self.expected.start]
        for _ in range(count - 1):
            responses.append(backward @ responses[-1] / step)
            expectations.append(forward @ expectations[-1])
        by_lead = np.transpose(responses if self.is_implicit else [0 * responses[0], *responses[:-1]])
        by_lag = np.array(expectations if self.clears_ahead else [0 * expectations[0], *expectations[:-1]])
        news: Array = step * by_lag @ (self.coupling @ by_lead)
        news[:, 0] += step * by_lag @ self.own
        news[0] += self.at_once @ by_lead
        for n in range(1, count):
            news[n, 1:] += news[n - 1, :-1]
        return news

    def swept(self, steps: Array, monitor: Monitor) -> Array:
        count, values, expected = len(steps), self.values, self.expected
        backward = [values.resolvent(self.rho + 1 / step) for step in steps]
        forward = [expected.resolvent(1 / step).T / step for step in steps]
        jacobian, width = np.zeros((count, count)), max(_BATCH // (count * _DIRECTIONS), 1)
        for first in range(0, count, width):
            monitor.count("jacobian")
            last = min(first + width, count)
            responses, response = [], np.zeros((len(values.start), last - first))
            for n in reversed(range(last)):
                later, right = response, response / steps[n]
                if n >= first:
                    right[:, n - first] += values.start
                response = backward[n] @ right
                responses.append(response if self.is_implicit else later)
            moments = np.zeros((len(expected.start), last - first))
            for n in range(count):
                pushed = moments
                if n < last:
                    response = responses.pop()
                    jacobian[n, first:last] = self.at_once @ response
                    pushed = moments + steps[n] * (self.coupling @ response)
                    if n >= first:
                        pushed[:, n - first] += steps[n] * self.own
                earlier, moments = moments, forward[n] @ pushed
                jacobian[n, first:last] += expected.start @ (moments if self.clears_ahead else earlier)
        return jacobian


def income_effects(path: Path) -> Array:
    """What to add to the Jacobian at rest for the income that each date's price brings along `path`.

    Over a short step this is nearly all that a price does to saving, and it changes many times over as agents
    leave or reach the borrowing limit.
    """
    rest, dates = path.schedule.terminal, path.schedule.dates

    def saved(state: State, mass: Array) -> float:
        policies = (
            state.model.problem(x).best_response(state.value) for x in (_nudged(state), state.unknowns)
        )
        moved, still = (policy.generator.inflow(mass) for policy in policies)
        return float(np.vdot(excess_by_node(state), moved - still)) / _NUDGE

    ends = [*(state.mass for state in path.states[1:]), path.final_mass]
    extra = np.array([saved(*pair) for pair in zip(path.states, ends, strict=True)]) - saved(rest, rest.mass)
    lags = dates[1:, None] - dates[1:]
    effects: Array = np.tril(np.exp(-rest.model.spec.discount_rate * np.abs(lags))) * np.nan_to_num(
        extra * np.diff(dates)
    )
    return effects
