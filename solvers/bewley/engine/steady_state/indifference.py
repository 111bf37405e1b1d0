"""Means that jump with prices, because a mass of agents is indifferent. No price then clears a market by itself."""

import numpy as np

from bewley.engine.steady_state.residuals import SteadyState
from bewley.errors import SolveError
from bewley.numerics.arrays import Array

# Where policies jump from node to node, the means are a staircase. A root is taken to be on a stair this near.
STAIR = 5e-3
# A step that is halved so often is a billionth of what it was, so a mean that still moves by a stair jumps.
_HALVINGS = 30


def _means(steady: SteadyState) -> Array:
    """The agents' own, of those that the equations read."""
    return (steady.point - steady.residual)[len(steady.problem.own) :]


def _gaps(steady: SteadyState, means: Array) -> Array:
    return np.asarray(np.abs(means - _means(steady)) / steady.sizes[len(steady.problem.own) :])


def _refusal(steady: SteadyState, gaps: Array, fact: str) -> SolveError:
    problem = steady.problem
    where = ", ".join(f"{name} = {x:.6g}" for name, x in zip(problem.own[:12], steady.point, strict=False))
    message = (
        f"no stationary equilibrium was found. At {where}, {problem.means[gaps.argmax()]} {fact}: a mass of agents "
        "is indifferent there, and the equations may hold only if they split. Smooth their choice, as in "
        "1/(1 + exp(-gain/0.01)) for gain > 0 or by an option's 'taste', or make their z a diffusion."
    )
    return SolveError("not_converged", message)


def jump_within(steady: SteadyState, step: Array) -> SolveError | None:
    """The reason why Newton's method stalls, if a mean jumps within its next `step`."""
    near, far = steady, steady.moved(step) if steady.problem.means and not steady.is_smooth else None
    for _ in range(_HALVINGS):
        if far is None or _gaps(near, _means(far)).max() <= STAIR:
            return None
        if (middle := near.moved((far.point - near.point) / 2)) is None:
            return None
        first, second = (_gaps(middle, _means(end)).max() for end in (near, far))
        near, far = (near, middle) if first > second else (middle, far)
    assert far is not None
    gaps = _gaps(near, _means(far))
    before, after = (_means(end)[gaps.argmax()] for end in (near, far))
    return _refusal(near, gaps, f"jumps from {before:.4g} to {after:.4g}")


def require_own_means(steady: SteadyState) -> None:
    """Across a jump the slopes are so steep that Newton's method comes to rest with means that lie within it."""
    if steady.problem.is_bracketed or steady.is_smooth:
        return
    needed = steady.point[len(steady.problem.own) :]
    if (gaps := _gaps(steady, needed)).max(initial=0.0) > STAIR:
        worst = gaps.argmax()
        fact = f"must be {needed[worst]:.4g}, but jumps past that to {_means(steady)[worst]:.4g}"
        raise _refusal(steady, gaps, fact)
