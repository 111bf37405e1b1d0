"""What the grid's error in a calibration's targets does to the calibrated values, and through them to the rest."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bewley.engine.refinement.solution import Refined
from bewley.engine.steady_state.residuals import SteadyState
from bewley.numerics.arrays import Array, Numeric
from bewley_client.results.tree import Tree, leaves, nest, warning

# Each step of the chord method gains a digit or two, since the values are within a few percent of their limits.
_CHORDS = 3
# They end once no more than this share of each target's error is left, before a last step.
_MET = 0.1


class Limit(NamedTuple):
    """The value of an unknown at which the continuous economy meets the targets."""

    value: float
    doubt: float
    """How far it may still be from that."""
    far: float
    """Its value if each target is off by all of its error. Unlike the doubts, these go together."""


def limits(
    solution: Refined[SteadyState],
    values: dict[str, float],
    targets: Mapping[str, float],
    slopes: Array,
    changes: Callable[[dict[str, float]], Array],
) -> dict[str, Limit]:
    """From the `values` that meet the targets on the grid, those that meet them in the limit, by the chord method.

    There the results on this grid must miss the targets by what extrapolation adds to them. `changes` gives how far
    they move at other values, and `slopes` has their derivatives, with a row for each target. What extrapolation
    leaves in doubt is carried through the inverse without its sign.
    """
    paths, reached = [name.removeprefix("extrapolated.") for name in targets], solution.limits()
    misses = np.array([reached[path] - target for path, target in zip(paths, targets.values(), strict=True)])
    doubts = np.zeros(len(paths))
    for estimates in solution.by_source.values():
        own = [estimates[path] for path in paths]
        doubts += [max(each.doubt, each.error - abs(each.correction)) for each in own]
    try:
        inverse = np.linalg.inv(slopes)
    except np.linalg.LinAlgError:
        inverse = slopes * math.nan
    signed = np.copysign(doubts, misses)
    whole = misses + signed
    far, last = np.array(list(values.values())) - inverse @ whole, np.abs(whole) + 1e-300
    for _ in range(_CHORDS if np.isfinite(far).all() else 0):
        left = whole + changes(dict(zip(values, far.tolist(), strict=True)))
        # On the stairs of a result that has them, or with no solution, the last step is as good as any.
        if not (np.abs(inverse @ left) <= np.abs(inverse) @ last).all():
            break
        far, last = far - inverse @ left, np.abs(left)
        if (last <= _MET * np.abs(whole)).all():
            break
    columns = far + inverse @ signed, np.abs(inverse) @ doubts, far
    return {path: Limit(*row) for path, row in zip(values, np.transpose(columns).tolist(), strict=True)}


def with_limits(tree: Tree, found: dict[str, Limit]) -> Tree:
    """The result, with an error and an extrapolation for each of its `calibrated` values."""
    values = dict(leaves(tree["calibrated"]))
    groups = {
        "grid_error": {path: abs(limit.value - values[path]) + limit.doubt for path, limit in found.items()},
        "extrapolated": {path: limit.value for path, limit in found.items()},
    }
    tree = tree | {name: {"calibrated": nest(x.items())} | tree.get(name, {}) for name, x in groups.items()}
    if lost := [path for path, error in groups["grid_error"].items() if not math.isfinite(error)]:
        message = (
            f"Null for the errors of {', '.join(lost)}: the targets have no error of their own, or do not pin "
            "these values down. Other values may meet the targets as well."
        )
        tree["warnings"] = [*tree["warnings"], warning("undefined_statistic", message)]
    return tree


def widened(tree: Tree, found: dict[str, Limit], solve: Callable[[dict[str, float]], Tree | None]) -> Tree:
    """The result, with errors that count those of its `calibrated` values.

    `solve` gives the result on the same grid at other values. They are moved to the `far` side of their limits,
    or the other way if that has no solution. Each error then holds both at the returned values and at the true ones.
    """
    flat = dict(leaves(tree))
    steps = {path: found[path].far - x for path, x in leaves(tree["calibrated"])}
    for way in (1, -1) if all(map(math.isfinite, steps.values())) else ():
        if other := solve({path: flat[f"calibrated.{path}"] + way * step for path, step in steps.items()}):
            moved = dict(leaves(other))
            places = [path for path in flat if "grid_error." in path and ".calibrated." not in path]
            return nest((flat | {path: _error(path, flat, moved, way) for path in places}).items())
    return tree


def _error(place: str, own: Tree, moved: Tree, way: int) -> Numeric:
    path = place.replace("grid_error.", "")
    error: Numeric = own[place]
    x, other = own.get(path), moved.get(path.removeprefix("before."))
    if x is None or other is None:
        return error
    if path.startswith("paths.") and "paths.t" in moved and np.ndim(other) == 1:
        other = np.interp(own["paths.t"], moved["paths.t"], other)
    if not np.shape(error) == np.shape(x) == np.shape(other):
        return error
    return with_move(error, own.get(place.replace("grid_error.", "extrapolated."), x) - x, way * (other - x))


def with_move(error: Numeric, correction: Numeric, move: Numeric) -> Numeric:
    """The `error` of a figure that extrapolation changes by a `correction`, and the true calibration by a `move`.

    The two cancel in a target, and partly in whatever goes with it.
    """
    both = np.abs(correction + move)
    wider = np.where(both > error, both, error)
    return wider if wider.ndim else float(wider)
