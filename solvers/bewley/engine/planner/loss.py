"""A planner's loss to second order, around a rest at which it is least."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bewley.engine.dynamics.equations import Dynamics
from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.curvatures import Jet, jet
from bewley.system.mandate import PLANNER

# The loss's own least may be this far from rest, as a share of a name's size. That is a calibration's tolerance.
_AT_REST = 1e-6
# Derivatives are compared this far to either side of rest, where a smooth loss's differ by less than the second share.
_ASIDE, _KINK = 1e-7, 1e-2
# A curvature below this share of the largest is rounding.
_ROUNDING = 1e-12
_NO_SQUARES = "has no second order at rest in anything that the planner can move. Give it squares."


def jets(dynamics: Dynamics, leaves: Mapping[str, Jet]) -> dict[str, Jet]:
    """As `Dynamics.scope`, with second derivatives."""
    scope = {name: Jet(x) for name, (x, _) in dynamics.still.items()} | dict(leaves)
    for name, formula in dynamics.order.items():
        scope[name] = jet(formula, scope)
    return scope


class QuadraticLoss(NamedTuple):
    """The loss is `level` + x' `hessian` x / 2, where x has the departures of the `names` from rest."""

    level: float
    names: list[str]
    hessian: Array
    roots: Array
    """The same but for terms that no policy moves, as a sum of squares: |`roots` x|^2 / 2."""

    @classmethod
    def of(cls, dynamics: Dynamics) -> "QuadraticLoss":
        """Raises SolveError unless the loss is smooth at rest, and least there."""
        assert dynamics.system.objective
        loss, rates = dynamics.system.objective.loss, dynamics.system.names.rates
        names = sorted(dynamics.moving(*loss.names))
        sizes = np.array([dynamics.sizes.get(rates.get(name, name), 1.0) for name in names])
        is_own = np.array([rates.get(name, name) in dynamics.variables for name in names], dtype=bool)
        # A direction of no special kind, so that it does not run along a kink.
        nudges = _ASIDE * sizes * np.random.default_rng(0).uniform(0.5, 1, len(names))

        def derivatives(way: int) -> tuple[float, Array, Array]:
            """In units of the sizes."""
            moved = zip(names, way * nudges, strict=True)
            leaves = {name: Jet(dynamics.still[name][0] + x, {name: 1.0}) for name, x in moved}
            value, slopes, curvatures = jet(loss, jets(dynamics, leaves))
            hessian = np.array([[curvatures.get((a, b), 0.0) for a in names] for b in names], dtype=float)
            return value, sizes * [slopes.get(name, 0.0) for name in names], hessian * np.outer(sizes, sizes)

        (_, below, bent_below), (level, slopes, hessian), (_, above, bent_above) = map(
            derivatives, (-1, 0, 1)
        )
        if not np.isfinite(level):
            raise _refusal("has no value at rest.")
        scale = np.abs(hessian).max(initial=0) + np.abs(slopes).max(initial=0)
        kink = max(np.abs(above - below).max(initial=0), np.abs(bent_above - bent_below).max(initial=0))
        if min(np.abs(bent_above).max(initial=0), np.abs(bent_below).max(initial=0)) > scale / _KINK:
            raise _refusal(_NO_SQUARES)
        if not kink <= _KINK * scale:
            raise _refusal("has a kink at rest, so it has no second order there. Use a 'transition'.")
        pulls = (
            np.abs(slopes) * is_own - _AT_REST * np.abs(hessian).max(axis=1, initial=0) - _ROUNDING * scale
        )
        if (pulls > 0).any():
            name, slope = names[pulls.argmax()].lstrip("."), slopes[pulls.argmax()]
            raise _refusal(
                f"is not least at rest: it wants {name} {'lower' if slope > 0 else 'higher'} than its "
                f"{dynamics.still[names[pulls.argmax()]][0]:.6g} there. To first order the economy cannot say what "
                "that would cost. Measure each gap from rest, as in (Y - rest(Y))^2, or use a 'transition'."
            )
        own = [name for name, is_moved in zip(names, is_own, strict=True) if is_moved]
        roots = _square_roots(hessian, is_own, own)
        return cls(float(level), names, hessian / np.outer(sizes, sizes), roots / sizes)


def _square_roots(hessian: Array, is_own: np.ndarray, own: list[str]) -> Array:
    """The squares are completed with the shocks, which are all that is not the economy's `own`."""
    inner, cross = hessian[np.ix_(is_own, is_own)], hessian[is_own]
    units = np.sqrt(np.abs(inner.diagonal())) + (inner.diagonal() == 0)
    curvatures, directions = np.linalg.eigh(inner / np.outer(units, units))
    if curvatures.min(initial=0) < -_ROUNDING * len(own):
        name = own[np.abs(directions[:, 0]).argmax()].lstrip(".")
        raise _refusal(f"is not least at rest: it is not convex, and falls if {name} is moved either way.")
    is_curved = curvatures > _ROUNDING * len(own)
    if not is_curved.any():
        raise _refusal(_NO_SQUARES)
    mixed = directions.T @ (cross / units[:, None])
    unmatched = np.abs(directions[:, ~is_curved] @ mixed[~is_curved]).max(axis=1, initial=0)
    if unmatched.max() > _AT_REST * np.abs(mixed).max():
        name = own[unmatched.argmax()].lstrip(".")
        raise _refusal(
            f"has no least: after a shock it falls in a straight line with {name}. Give that a square."
        )
    return np.asarray(mixed[is_curved] / np.sqrt(curvatures[is_curved, None]))


def _refusal(message: str) -> SolveError:
    return SolveError.at((*PLANNER, "loss"), message)
