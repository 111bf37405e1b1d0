"""The fake-news algorithm: sequence-space Jacobians of a reduced agent.

A Jacobian J[t, s] is the derivative of an output at date t in an input at date s. Here it is an array with the axes
(output, t, input, s). The source is Auclert, Bardóczy, Rognlie and Straub (2021), "Using the sequence-space Jacobian to
solve and estimate heterogeneous-agent models", section 3. Their steps run on the whole grid. Ours run on the few dozen
dimensions of a `ReducedAgent`, in whose notation all of this is written.

There are three forms, and only the first is the paper's recursion:

- `_fake_news`, for a transition on equal steps.
- `_swept`, for a transition on unequal steps, which is the usual case. `sequence_space_jacobians` chooses between them.
- `continuous_time_jacobians`, for the task `jacobians`. It has the recursion's sum in closed form.
"""

import numpy as np
from scipy.linalg import expm, solve_sylvester, toeplitz

from bewley.blocks.linearization import ReducedAgent
from bewley.numerics.arrays import Array
from bewley.runtime.progress import Monitor

# Columns are done in batches, whose responses hold at most this many numbers.
_BATCH = 8_000_000
# Steps that differ by less than this share are equal but for rounding.
_EQUAL = 1e-9


def sequence_space_jacobians(
    agent: ReducedAgent, steps: Array, monitor: Monitor, *, is_implicit: bool = True
) -> Array:
    """The Jacobians (output, step, input, step) of a path's own implicit time `steps`, whose lengths are given.

    A step's policy comes from its own value if it `is_implicit`, and else from the next. Outputs read the
    distribution at its end. The fake-news recursion needs equal steps; with others, the sweep itself is differentiated.
    """
    if np.ptp(steps) < _EQUAL * steps[0]:
        jacobian = _fake_news(agent, len(steps), steps[0], is_implicit)
    else:
        jacobian = _swept(agent, steps, monitor, is_implicit)
    dates = np.arange(len(steps))
    jacobian[:, dates, :, dates] += agent.direct
    return jacobian


def _implicit(matrix: Array, steps: Array | float) -> Array:
    """(I - step matrix)^-1, one implicit step, for each of the `steps`. Equal ones share an inverse."""
    rounded = np.asarray(steps, dtype=np.float32)
    _, distinct, places = np.unique(rounded, return_index=True, return_inverse=True)
    inverses = np.linalg.inv(np.eye(len(matrix)) - np.multiply.outer(np.ravel(steps)[distinct], matrix))
    return np.asarray(inverses[places].reshape(*np.shape(steps), *matrix.shape), dtype=float)


def _powers(matrix: Array, first: Array, count: int) -> Array:
    """first, matrix first, matrix^2 first, ..."""
    found = np.empty((count, *first.shape))
    found[0] = first
    for n in range(1, count):
        np.matmul(matrix, found[n - 1], out=found[n])
    return found


def _fake_news(agent: ReducedAgent, count: int, step: float, is_implicit: bool) -> Array:
    """The Jacobians on `count` equal steps, without the inputs' direct effect.

    The fake-news matrix F[t, s] is the effect at t of news at 0 that the input will move at s, which is taken back one
    step later. Agents' response to news depends only on how far ahead it lies, so J[t, s] = J[t - 1, s - 1] + F[t, s].
    """
    backward, forward = _implicit(agent.backward, step), _implicit(agent.forward, step).T
    # Step 1, one pass backward: the value (s, coordinate, input) at date 0, and the flow of mass that it causes.
    values = _powers(backward, step * backward @ agent.pushes, count)
    if not is_implicit:
        values = np.concatenate([np.zeros_like(values[:1]), values[:-1]])
    flows = agent.coupling @ values
    flows[0] += agent.own
    # Step 2, one pass forward: the expectation vectors (t, moment, output).
    expectations = _powers(forward, forward @ agent.reads.T, count)
    # Step 3: the fake-news matrix. Its first row also has what new policies do to the outputs at once.
    jacobian: Array = np.tensordot(expectations.transpose(2, 0, 1), step * flows.transpose(1, 2, 0), 1)
    jacobian[:, 0] += (agent.at_once @ values).transpose(1, 2, 0)
    # Step 4: sum it along its diagonals.
    for t in range(1, count):
        jacobian[:, t, :, 1:] += jacobian[:, t - 1, :, :-1]
    return jacobian


def _swept(agent: ReducedAgent, steps: Array, monitor: Monitor, is_implicit: bool) -> Array:
    """The same on unequal steps: a backward and a forward sweep, for a batch of the inputs' dates at once."""
    count, (outputs, inputs), size = len(steps), agent.direct.shape, len(agent.backward)
    backward, forward = _implicit(agent.backward, steps), _implicit(agent.forward, steps)
    jacobian = np.zeros((count, outputs, count * inputs))
    width = max(_BATCH // (count * size * inputs + 1), 1)
    for first in range(0, count, width):
        monitor.count("jacobian")
        last = min(first + width, count)
        # A date's value answers only to its own inputs and later ones, so it gains columns as the sweep goes back.
        values, value = [], np.zeros((size, 0))
        for n in reversed(range(last)):
            pushes = steps[n] * agent.pushes if n >= first else np.zeros((size, 0))
            later, value = value, backward[n] @ np.hstack([pushes, value])
            values.append(value if is_implicit else np.hstack([0 * pushes, later]))
        moments = np.zeros((len(agent.forward), (last - first) * inputs))
        batch = jacobian[..., first * inputs : last * inputs]
        for n in range(count):
            if n < last:
                value, own = values.pop(), max(n - first, 0) * inputs
                batch[n, :, own:] += agent.at_once @ value
                moments[:, own:] += steps[n] * agent.coupling @ value
                if n >= first:
                    moments[:, own : own + inputs] += steps[n] * agent.own
            moments = forward[n] @ moments
            batch[n] += agent.reads @ moments
    return jacobian.reshape(count, outputs, count, inputs).transpose(1, 0, 3, 2)


def by_input(agent: ReducedAgent, paths: Array, steps: Array) -> Array:
    """By output, step and input: the response to each row of `paths` (input, step) alone."""
    values, found = [0 * agent.pushes], np.empty((len(agent.reads), *paths.T.shape))
    for n, matrix in reversed(list(enumerate(_implicit(agent.backward, steps)))):
        values.append(matrix @ (values[-1] + steps[n] * agent.pushes * paths[:, n]))
    moments = 0 * agent.own
    for n, matrix in enumerate(_implicit(agent.forward, steps)):
        value = values.pop()
        moments = matrix @ (moments + steps[n] * (agent.coupling @ value + agent.own * paths[:, n]))
        found[:, n] = agent.reads @ moments + agent.at_once @ value + agent.direct * paths[:, n]
    return found


def same_step(agent: ReducedAgent, steps: Array) -> Array:
    """By output, input and step: what the input's own flow of mass has done by the end of that step."""
    return np.moveaxis(agent.reads @ _implicit(agent.forward, steps) @ agent.own, 0, -1) * steps


def unforced(agent: ReducedAgent, moments: Array, steps: Array) -> Array:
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


def continuous_time_jacobians(agent: ReducedAgent, is_stock: Array, step: float, count: int) -> Array:
    """The Jacobians (output, period, input, period) of continuous time, for `count` periods of length `step`.

    An input is held over one period. An output is its mean over a period or, if it `is_stock`, its level at the end.

    With `mix` from a Sylvester equation, the moments less `mix` v look only back, and v looks only ahead. So the sum
    along the fake-news matrix's diagonals has a closed form: a Toeplitz matrix, less a term for the anticipation that
    would have come before t = 0.
    """
    is_coupled = agent.coupling.size > 0
    mix = solve_sylvester(agent.forward, agent.backward, -agent.coupling) if is_coupled else agent.coupling
    own, sees = agent.own + mix @ agent.pushes, agent.at_once + agent.reads @ mix
    back, back_once, back_twice = _integrals(agent.backward, step)
    ahead, once, twice = _integrals(agent.forward, step)

    def by_kind(level: Array, total: Array) -> Array:
        """For each output, its `level` at the period's end, or the mean that goes with its `total`."""
        return np.where(is_stock[:, None], level, total / step)

    values = _powers(back, back_once @ agent.pushes, count)
    first = by_kind(agent.reads @ ahead, agent.reads @ once)
    expectations = _powers(ahead.T, first.T, count).transpose(0, 2, 1)
    total = agent.reads @ twice @ own + sees @ back_twice @ agent.pushes
    during = agent.direct + by_kind(agent.reads @ once @ own, total)
    lags = np.concatenate([[during], expectations[:-1] @ (once @ own)])
    leads = np.concatenate([[during], by_kind(sees, sees @ back_once) @ values[:-1]])
    jacobian: Array = -np.tensordot(expectations.transpose(1, 0, 2), (mix @ values).transpose(1, 2, 0), 1)
    for output, given in np.ndindex(during.shape):
        jacobian[output, :, given] += toeplitz(lags[:, output, given], leads[:, output, given])
    return jacobian
