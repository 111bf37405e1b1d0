"""Sequence-space Jacobians of a reduced agent, indexed by output, its date, input, and the input's date."""

import numpy as np
from scipy.linalg import expm, solve_sylvester, toeplitz

from bewley.blocks.linearization import Reduced
from bewley.numerics.arrays import Array
from bewley.runtime.progress import Monitor

# Columns are done in batches, whose responses hold at most this many numbers.
_BATCH = 8_000_000


def stepped(
    agent: Reduced, steps: Array, monitor: Monitor, *, is_implicit: bool = True, reads_end: bool = True
) -> Array:
    """The Jacobians of a path's own time steps.

    A step's policy comes from its own value if it `is_implicit`, and else from the next. Outputs read the
    distribution at its end, or at its start.
    """
    is_even = np.ptp(steps) < 1e-9 * steps[0]
    jacobian = (
        _fake_news(agent, len(steps), steps[0], is_implicit, reads_end)
        if is_even
        else _swept(agent, steps, monitor, is_implicit, reads_end)
    )
    dates = np.arange(len(steps))
    jacobian[:, dates, :, dates] += agent.direct
    return jacobian


def _implicit(matrix: Array, steps: Array | float) -> Array:
    """One implicit step, for each length. Equal steps share an inverse."""
    lengths, places = np.unique(np.asarray(steps, dtype=np.float32), return_index=True, return_inverse=True)[
        1:
    ]
    inverses = np.linalg.inv(np.eye(len(matrix)) - np.multiply.outer(np.ravel(steps)[lengths], matrix))
    return np.asarray(inverses[places].reshape(*np.shape(steps), *matrix.shape), dtype=float)


def _powers(matrix: Array, first: Array, count: int) -> Array:
    """first, matrix first, matrix^2 first, ..."""
    found = np.empty((count, *first.shape))
    found[0] = first
    for n in range(1, count):
        np.matmul(matrix, found[n - 1], out=found[n])
    return found


def _delayed(sequence: Array) -> Array:
    return np.concatenate([0 * sequence[:1], sequence[:-1]])


def _fake_news(agent: Reduced, count: int, step: float, is_implicit: bool, reads_end: bool) -> Array:
    """The recursion of Auclert, Bardóczy, Rognlie and Straub."""
    backward, forward = _implicit(agent.backward, step), _implicit(agent.forward, step).T
    by_lead = _powers(backward, step * backward @ agent.pushes, count)
    by_lag = _powers(forward, forward @ agent.reads.T, count)
    by_lead, by_lag = by_lead if is_implicit else _delayed(by_lead), by_lag if reads_end else _delayed(by_lag)
    flows = agent.coupling @ by_lead
    flows[0] += agent.own
    news: Array = np.tensordot(by_lag.transpose(2, 0, 1), step * flows.transpose(1, 2, 0), 1)
    news[:, 0] += (agent.at_once @ by_lead).transpose(1, 2, 0)
    for n in range(1, count):
        news[:, n, :, 1:] += news[:, n - 1, :, :-1]
    return news


def _swept(agent: Reduced, steps: Array, monitor: Monitor, is_implicit: bool, reads_end: bool) -> Array:
    """The linearised sweep itself, for every date's inputs at once."""
    count, (outputs, inputs), size = len(steps), agent.direct.shape, len(agent.backward)
    backward, forward = _implicit(agent.backward, steps), _implicit(agent.forward, steps)
    jacobian = np.zeros((count, outputs, count * inputs))
    width = max(_BATCH // (count * size * inputs + 1), 1)
    for first in range(0, count, width):
        monitor.count("jacobian")
        last = min(first + width, count)
        # A date's value answers only to its own inputs and later ones, which are the columns from here on.
        own = [max(n - first, 0) * inputs for n in range(last)]
        responses, response = [], np.zeros((size, 0))
        for n in reversed(range(last)):
            later = np.hstack([0 * agent.pushes, response]) if n >= first else response
            response = backward[n] @ (
                np.hstack([steps[n] * agent.pushes, response]) if n >= first else response
            )
            responses.append(response if is_implicit else later)
        moments = np.zeros((len(agent.forward), (last - first) * inputs))
        batch = jacobian[..., first * inputs : last * inputs]
        for n in range(count):
            batch[n] = 0 if reads_end else agent.reads @ moments
            if n < last:
                response = responses.pop()
                batch[n, :, own[n] :] += agent.at_once @ response
                moments[:, own[n] :] += steps[n] * agent.coupling @ response
                moments[:, own[n] : own[n] + inputs] += steps[n] * agent.own * (n >= first)
            moments = forward[n] @ moments
            batch[n] += agent.reads @ moments if reads_end else 0
    return jacobian.reshape(count, outputs, count, inputs).transpose(1, 0, 3, 2)


def by_input(agent: Reduced, paths: Array, steps: Array) -> Array:
    """By output, step and input: the response to each row of `paths` alone."""
    values, found = [0 * agent.pushes], np.empty((len(agent.reads), *paths.T.shape))
    for n, matrix in reversed(list(enumerate(_implicit(agent.backward, steps)))):
        values.append(matrix @ (values[-1] + steps[n] * agent.pushes * paths[:, n]))
    moments = 0 * agent.own
    for n, matrix in enumerate(_implicit(agent.forward, steps)):
        value = values.pop()
        moments = matrix @ (moments + steps[n] * (agent.coupling @ value + agent.own * paths[:, n]))
        found[:, n] = agent.reads @ moments + agent.at_once @ value + agent.direct * paths[:, n]
    return found


def same_step(agent: Reduced, steps: Array) -> Array:
    """By output, input and step: what the input's own flow of mass has done by the end of that step."""
    return np.moveaxis(agent.reads @ _implicit(agent.forward, steps) @ agent.own, 0, -1) * steps


def unforced(agent: Reduced, moments: Array, steps: Array) -> Array:
    """By output, step and column: what a distribution that starts with those `moments` does by itself."""
    found = np.zeros((len(agent.reads), len(steps), moments.shape[1]))
    for n, matrix in enumerate(_implicit(agent.forward, steps) if moments.size else ()):
        moments = matrix @ moments
        found[:, n] = agent.reads @ moments
    return found


def _integrals(matrix: Array, step: float) -> list[Array]:
    """exp(matrix step), its integral over the step, and the integral of that (Van Loan)."""
    size = len(matrix)
    blocks = np.eye(3 * size, k=size)
    blocks[:size, :size] = matrix
    return np.hsplit(expm(step * blocks)[:size], [size, 2 * size])


def exact(agent: Reduced, is_stock: Array, step: float, count: int) -> Array:
    """The Jacobians of continuous time, for inputs held over a period: of a flow's mean, or a stock's final level.

    Moments less `mix` v look only back, and v only ahead. That leaves a Toeplitz matrix, and a term from t = 0.
    """
    is_coupled = agent.coupling.size > 0
    mix = solve_sylvester(agent.forward, agent.backward, -agent.coupling) if is_coupled else agent.coupling
    own, sees = agent.own + mix @ agent.pushes, agent.at_once + agent.reads @ mix
    (back, back_once, back_twice), (ahead, once, twice) = (
        _integrals(x, step) for x in (agent.backward, agent.forward)
    )
    stock = is_stock[:, None]
    values = _powers(back, back_once @ agent.pushes, count)
    later = _powers(
        ahead.T, np.where(stock, agent.reads @ ahead, agent.reads @ once / step).T, count
    ).transpose(0, 2, 1)
    during = agent.direct + np.where(
        stock, agent.reads @ once @ own, (agent.reads @ twice @ own + sees @ back_twice @ agent.pushes) / step
    )
    lags = np.concatenate([[during], later[:-1] @ (once @ own)])
    leads = np.concatenate([[during], np.where(stock, sees, sees @ back_once / step) @ values[:-1]])
    jacobian: Array = -np.tensordot(later.transpose(1, 0, 2), (mix @ values).transpose(1, 2, 0), 1)
    for output, given in np.ndindex(during.shape):
        jacobian[output, :, given] += toeplitz(lags[:, output, given], leads[:, output, given])
    return jacobian
