"""A path on the horizon and steps of an earlier one, so that a search sees results that are smooth in its unknowns."""

from dataclasses import replace
from typing import NamedTuple

from bewley.engine.transition.problem import TransitionProblem
from bewley.engine.transition.solver import PathSolver
from bewley.engine.transition.steps import Plan
from bewley.engine.warm_start import Slot, warm_start

# An earlier plan suits a path whose own first horizon is within these multiples of the earlier one's. Where 3e-4 of
# the first order is left at its own horizon, 2e-3 is left at one that is shorter by the second.
_SHORTEST, _LONGEST = 0.4, 1.3


class HeldPlan(NamedTuple):
    first: Plan
    """As the first order suggested it."""
    last: Plan
    """As it was mended."""
    solver: PathSolver


PLAN = Slot[HeldPlan]()


def is_rough_trial() -> bool:
    """Whether this is a search's trial, which takes its steps as they are planned, and does not judge them."""
    return warm_start().reads is not None and PLAN.recall() is not None


def first_plan(transition: TransitionProblem, own: Plan) -> tuple[Plan, PathSolver | None]:
    """The earlier plan, if there is one that suits, and else the path's `own`; and a path to start from."""
    if (held := PLAN.recall()) is None:
        return own, None
    earlier, task = held.solver.transition, transition.task
    has_same_dates = list(earlier.breaks) == list(transition.breaks) and earlier.task.horizon == task.horizon
    if has_same_dates and _SHORTEST <= own.horizon / held.first.horizon <= _LONGEST:
        return held.last, held.solver if is_rough_trial() else None
    warm_start().has_own_grids = True
    return replace(own, ramps=held.last.ramps if has_same_dates else ()), None


def reads_only_welfare() -> bool:
    """Whether this is such a trial, of which nothing is read by date."""
    paths = warm_start().reads or ()
    return is_rough_trial() and all("welfare" in path.split(".")[:-1] for path in paths)
