"""Why a planner has no best plan, or many."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.linear.verdicts import JumpNeededError
from bewley.errors import SolveError
from bewley.system.mandate import PLANNER, Mandate


class NoPlanError(SolveError):
    """The economy is sound, and the fault is in what the planner is asked."""


def _cost_of(path: str) -> str:
    name = path.removeprefix("parameters.")
    return f"0.01*({name} - rest({name}))^2"


def no_effect(path: str) -> SolveError:
    message = f"{path} does not move the loss, so any path of it is as good as another."
    return NoPlanError.at((*PLANNER, "instruments"), message, "indeterminate")


def not_unique(paths: Sequence[str], hint: str = "") -> SolveError:
    cause = f"one of {', '.join(paths)} can undo another" if paths[1:] else f"{paths[0]} can be varied"
    message = (
        f"many plans are equally good, since {cause} at no cost. {hint}Give each instrument a cost in the loss, "
        f"such as {_cost_of(paths[-1])}."
    )
    return NoPlanError.at(PLANNER, message, "indeterminate")


def with_impulse(objective: Mandate) -> SolveError:
    paths = list(objective.instruments.values())
    message = (
        f"no path is best: the planner would make {' or '.join(paths)} infinite for an instant, so that a stock "
        f"jumps. Give each instrument a cost in the loss, such as {_cost_of(paths[0])}, or bound it in a 'transition'."
    )
    return NoPlanError.at(PLANNER, message, "no_solution")


@contextmanager
def impulses_blamed(objective: Mandate | None) -> Iterator[None]:
    """Once the economy has passed the determinacy test, a spike on its path is the planner's doing."""
    try:
        yield
    except JumpNeededError:
        if objective is None:
            raise
        raise with_impulse(objective) from None


@contextmanager
def failures_explained(dynamics: Dynamics) -> Iterator[None]:
    """A search that fails with no verdict is told what most often causes that in a plan."""
    try:
        yield
    except SolveError as error:
        objective = dynamics.system.objective
        if error.code != "not_converged" or isinstance(error, NoPlanError) or objective is None:
            raise
        hint = (
            "A plan is easiest to find where the loss is smooth, with no abs() or max(), and gives each instrument a "
            f"cost, such as {_cost_of(next(iter(objective.instruments.values())))}."
        )
        raise NoPlanError("not_converged", f"{error.detail} {hint}") from None


def with_drift(rate: float = 0.0, name: str = "the economy", *, has_agents: bool = False) -> SolveError:
    how = f"move away from rest at the rate {rate:.3g}" if rate else "drift"
    flat = ", or where the loss has little curvature beside the agents' own" * has_agents
    message = (
        f"no plan was found that comes to rest: the planner would let {name} {how} for ever. That happens where it "
        f"discounts at another rate than a stock earns{flat}. Change 'discount', or give the stock a cost in the loss."
    )
    return NoPlanError.at(PLANNER, message, "no_solution")


def not_convex(paths: Sequence[str]) -> SolveError:
    message = (
        f"no least loss was found: the problem is not convex in {', '.join(paths)}, so the loss may fall without "
        f"end. Check its sign, give each instrument a cost such as {_cost_of(paths[0])}, or bound it in 'subject_to'."
    )
    return NoPlanError.at(PLANNER, message, "no_solution")


def infeasible(constraints: Sequence[str], date: float) -> SolveError:
    listed = " and ".join(f"'{text}'" for text in constraints)
    when = f"at about t = {date:.3g}" if math.isfinite(date) else "in the long run"
    message = f"no path was found that keeps to {listed}: whatever the instruments do, that fails {when}."
    return NoPlanError.at((*PLANNER, "subject_to"), message, "no_solution")
