"""Of several stationary equilibria, a dynamic task takes one that has a unique bounded path."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bewley.engine.dynamics.ends import problem_after
from bewley.engine.planner.verdicts import NoPlanError
from bewley.engine.steady_state.accuracy import SteadyStateSolution
from bewley.engine.steady_state.multiplicity import other_roots, values_of
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.search import search
from bewley.errors import SolveError
from bewley.runtime.progress import Monitor
from bewley.specs.dynamics import Transition
from bewley.specs.paths import replaced
from bewley.system.system import System
from bewley_client.results.tree import Tree, warning

Task = Callable[[System], Tree]

_VERDICTS = {"indeterminate": "many bounded paths", "no_solution": "no bounded path"}
# So many other equilibria are tried at each end.
_TRIED = 3
# The share of a change by which the start itself is tested.
_SLIGHT = 1e-2


class _Choice(NamedTuple):
    system: System
    passed: SteadyState
    """The equilibrium that the guess leads to."""
    taken: SteadyState
    where: str = ""


def require_one_path(solution: SteadyStateSolution) -> None:
    """Raise SolveError if the model knows in closed form that it has many paths, unless the task selects one.

    The test reads the share of agents at the lowest node, extrapolated to an infinitely fine grid.
    """
    system = solution.steady.problem.system
    if getattr(system.spec.task, "selection", None):
        return
    for agent in solution.agents.values():
        share = agent.limits().get("statistics.constrained_share", math.nan)
        system.check_one_path(solution.steady.values, share, "At rest")


def with_a_path(task: Task, system: System, monitor: Monitor) -> Tree:
    """The `task`'s result at the rest that the guess leads to or, if that has no path or many, at another."""
    try:
        return task(system)
    except SolveError as error:
        if error.code not in _VERDICTS or system.is_flat or isinstance(error, NoPlanError):
            raise
        refusal = error
    tried = []
    with monitor.optional():
        for choice in _choices(task, system, monitor):
            passed, taken = values_of(choice.passed, [choice.taken])
            tried.append(taken)
            with monitor.optional():
                tree = task(choice.system)
                message = (
                    f"{choice.where}The guess leads to a stationary equilibrium at {passed}, which has "
                    f"{_VERDICTS[refusal.code]}. The result is at another, which has one: {taken}."
                )
                return tree | {"warnings": [warning("multiple_equilibria", message), *tree["warnings"]]}
    if tried:
        also = f" Nor was one path found from the other stationary equilibria, at {'; and at '.join(tried)}."
        raise SolveError(refusal.code, refusal.detail + also, refusal.errors)
    raise refusal


def _choices(task: Task, system: System, monitor: Monitor) -> Iterator[_Choice]:
    first, given = search(SteadyStateProblem(system, monitor)), system.spec.task
    starts = [_Choice(_starting_at(other), first, other) for other in other_roots(first)[:_TRIED]]
    if not (isinstance(given, Transition) and given.changes):
        yield from starts
        return
    # A sound start stays, whatever a change does to the long run. An unsound one was not what the user meant.
    if starts and not _has_a_path(task, system, given, monitor):
        yield from starts
    after = problem_after(system.reformed(given), first)
    last = search(after, first.values)
    for other in other_roots(last)[:_TRIED]:
        ending = system.recompiled(system.spec.model_copy())
        ending.final_guess = other.values
        yield _Choice(ending, last, other, "In the new long run: ")


def _has_a_path(task: Task, system: System, given: Transition, monitor: Monitor) -> bool:
    """After changes so small that the long run stays beside the start. With none, even a source has a path."""
    changes = {
        path: ((1 - _SLIGHT) * np.array(old) + _SLIGHT * np.array(new)).tolist()
        for path, new in given.changes.items()
        if not (isinstance(old := system.value_at(path, ()), str) or isinstance(new, str))
    }
    slight = replaced(system.spec, "task.changes", changes)
    try:
        task(system.recompiled(replaced(slight, "solver.estimate_error", False)))
    except SolveError as error:
        monitor.tolerate(error)
        return error.code not in _VERDICTS
    return True


def _starting_at(root: SteadyState) -> System:
    """The economy with that `root` as its guess, so that the result's own spec leads there too."""
    old = root.problem.system
    spec = old.spec
    for name, typical in zip(root.problem.own, root.problem.typical, strict=False):
        x = root.values[name] if abs(root.values[name]) > 1e-9 * typical else 0.0
        spec = replaced(spec, root.problem.calibrated.get(name, f"variables.{name}"), float(f"{x:.6g}"))
    system = old.recompiled(spec)
    system.ranges |= old.ranges
    return system
