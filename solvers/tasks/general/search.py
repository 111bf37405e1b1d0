"""The search for an economy's rest from a rough guess, on cheap grids."""

import math
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import Any

import numpy as np

from solvers.agents.report import Warnings
from solvers.economies.model import Model
from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.formulas.derivatives import dual
from solvers.numerics.formulas.parser import Formula
from solvers.numerics.roots.newton import Deflation, Scaled, newton
from solvers.result import warning
from solvers.tasks.accuracy.extent import first_spans, most_widenings, pilot, widened
from solvers.tasks.general.diagnosis import continuum, failure, null_direction
from solvers.tasks.general.joint import Joint
from solvers.tasks.general.rest import Rest

# So many starts are drawn, and a search is made from so many: by the most axes that an agent has.
_DRAWS, _SEARCHES = 600, {0: 60, 1: 24, 2: 4}
_ITERATIONS = 60
# Where policies jump from node to node, the means are a staircase. A root is taken to be on a stair this near.
_STAIR = 5e-3
_PILOT_TOLERANCE = 1e-5
_ZERO = 1e-4


def descend(joint: Joint, deflation: Deflation[Joint] | None = None) -> tuple[Joint, bool]:
    monitor = joint.rest.monitor
    tolerance = min(monitor.tolerance, 1e-3) if joint.states else min(monitor.tolerance, 1e-12)
    iterations = min(monitor.max_iterations, _ITERATIONS if joint.states else 200)
    joint, is_root = newton(
        joint, tolerance, iterations, lambda miss: monitor.step("market", miss), deflation
    )
    if is_root:
        return joint, True
    has_stairs = any(not each.model.spec.is_smooth for each in joint.states.values())
    allowed = _STAIR if has_stairs else 10 * max(tolerance, 1e-10)
    return joint, bool(max(misses(joint).max(), np.abs(remaining(joint) / joint.sizes).max()) <= allowed)


def misses(joint: Joint) -> Array:
    """Each equation's residual, in proportion to its terms."""
    return np.asarray(np.abs(joint.residual / Scaled.of(joint).rows))


def remaining(joint: Joint) -> Array:
    """Newton's next step."""
    return np.asarray(-Scaled.of(joint).inverse() @ joint.residual * joint.sizes)


def settle(rest: Rest, models: dict[str, Model], near: Joint | None, point: Any = None) -> Joint:
    """The root on these grids, from a `near` one on others, and perhaps a better guess of its `point`."""
    assert near is not None
    own = np.array([near.values[name] for name in rest.unknowns]) if near.rest is not rest else near.point
    try:
        start = Joint(rest, own if point is None else point, models, near)
    except SolveError as error:
        if point is None or error.code == "timeout":
            raise
        start = Joint(rest, own, models, near)
    joint, is_root = descend(start)
    if not is_root:
        raise failure(joint)
    return joint


@dataclass
class _End:
    joint: Joint
    is_root: bool
    trivial: Formula | None = None
    """What is zero, if that is all that makes an equation hold."""

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """The least is the best."""
        return (
            not self.is_root,
            bool(self.trivial),
            _outside(self.joint)[1] if self.is_root else misses(self.joint).max(),
        )


def search(rest: Rest, first: Array | None = None) -> Joint:
    """A root on pilot grids that hold the mass. Of several, one that is in its ranges and is not trivial."""
    monitor, ends, obstacle = rest.monitor, list[_End](), None
    axes = max((len(each.axes()) for each in rest.system.agents.values()), default=0)
    starts = [] if first is None else [first]
    with monitor.roughly(_PILOT_TOLERANCE):
        for point in chain(starts, islice(rest.starts(), _DRAWS)):
            try:
                ends.append(_from(rest, point))
                if ends[-1].trivial:
                    ends.append(_from(rest, point, ends[-1].trivial))
            except SolveError as error:
                monitor.tolerate(error)
                obstacle = obstacle or error
            if not ends:
                continue
            best = min(ends, key=lambda end: end.rank)
            # A coarse grid can put a root somewhat outside a range that the fine one's is in.
            is_good = best.is_root and not best.trivial and best.rank[2] <= (0.5 if axes else 0.0)
            if is_good or len(ends) >= _SEARCHES[axes] // (3 if best.is_root else 1) or _is_continuum(best):
                break
        if not ends:
            assert obstacle is not None
            where = "at the guess, and at every other start that was tried, " * bool(rest.own)
            raise SolveError(obstacle.code, where + obstacle.detail, obstacle.errors)
        best = min(ends, key=lambda end: end.rank)
        # A pilot grid can lack a root that a finer one has.
        for point in (best.joint.point, next(rest.starts())) if axes else ():
            if not best.is_root:
                with monitor.optional():
                    best = min(best, _from(rest, point, is_fine=True), key=lambda end: end.rank)
        if not best.is_root:
            raise failure(best.joint)
        if _is_continuum(best):
            raise continuum(best.joint)
    return best.joint


def _from(rest: Rest, point: Array, avoided: Formula | None = None, *, is_fine: bool = False) -> _End:
    """Newton's method from one start, again on longer grids while their tops hold mass."""
    specs = rest.specs(point)
    for name, spec in specs.items():
        try:
            spec.check_economics()
        except SolveError as error:
            raise rest.system.members[name].blamed(error) from None
    spans = {name: first_spans(spec) for name, spec in specs.items()}
    widenings = dict.fromkeys(specs, 0)
    deflation = partial(_factor, avoided) if avoided else None
    first = joint = Joint(
        rest,
        point,
        {name: pilot(spec, spans[name], 0, is_fine=is_fine) for name, spec in specs.items()},
        None,
    )
    while True:
        joint, is_root = descend(joint, deflation)
        models = joint.models
        for name, spec in specs.items():
            wider = widened(spec, spans[name], joint.states[name], 4)
            if wider and widenings[name] < most_widenings(spec) - 1:
                spans[name], widenings[name] = spans[name] | wider, widenings[name] + 1
                models[name] = pilot(spec, spans[name], widenings[name], is_fine=is_fine)
        if models == joint.models:
            return _End(joint, is_root, _trivial(first, joint) if is_root else None)
        joint = Joint(rest, joint.point, models, joint)


def _factor(formula: Formula, joint: Joint) -> tuple[float, Array]:
    value, slopes = dual(formula, joint.scope)
    return value, joint.rest.gradient(slopes)


def _trivial(first: Joint, root: Joint) -> Formula | None:
    """What solves an equation by being zero, whatever the rest does, as C = 0 does an Euler equation."""
    before, after = (np.abs(Scaled.of(joint).matrix) > _ZERO for joint in (first, root))
    for index, name in enumerate(root.rest.own):
        is_alone = after[:, index] & (after.sum(axis=1) == 1) & (before.sum(axis=1) > 1)
        if abs(root.point[index]) < _ZERO * abs(first.point[index]) and is_alone.any():
            return Formula.of(name)
    return _zero_rate(root)


def _zero_rate(root: Joint) -> Formula | None:
    """An interest rate that came out as zero. The goods market then clears whatever agents hold."""
    for agent, state in root.states.items():
        fields = root.rest.system.members[agent].fields
        rate, slopes = (
            dual(formula, root.scope) if (formula := fields.get("r") or fields.get("r_b")) else (1, {})
        )
        is_held = {f"{agent}.assets", f"{agent}.liquid"} & {*root.rest.outputs[agent]}
        if (
            slopes
            and root.rest.outputs[agent]
            and not is_held
            and abs(rate) < _ZERO * state.model.spec.discount_rate
        ):
            return formula
    return None


def trivial_warnings(root: Joint) -> Warnings:
    message = (
        "The only solution found has an interest rate of 0, at which the goods market clears whatever agents hold. "
        "Impose the asset market instead, or add it to 'checks'."
    )
    return [warning("unusual_value", message)] if _zero_rate(root) else []


def _outside(joint: Joint) -> tuple[str, float]:
    """The unknown that is furthest outside its range, and how far, in widths of it."""
    ranges, gaps = joint.rest.system.ranges, {"": 0.0}
    for name, x in zip(joint.rest.own, joint.point.tolist(), strict=False):
        low, high = ranges.get(name, (-math.inf, math.inf))
        gaps[name] = max(low - x, x - high, 0.0) / (high - low)
    return max(gaps.items(), key=lambda gap: gap[1])


def _is_continuum(end: _End) -> bool:
    """Whether a root has others beside it: where the Jacobian looks singular, a search from next to it stays there."""
    joint = end.joint
    if not (end.is_root and joint.point.size):
        return False
    if not joint.is_exact:
        joint.refresh()
    least, _, direction = null_direction(joint)
    for way in (1, -1) if least < 1e-4 else ():
        if moved := joint.moved(way * 0.02 * direction * joint.sizes):
            moved.refresh()
            other, is_root = newton(moved, 1e-7, 12, lambda miss: None)
            return is_root and bool(np.abs((other.point - joint.point) / joint.sizes).max() > 5e-3)
    return False
