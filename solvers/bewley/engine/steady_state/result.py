"""An economy's stationary equilibrium as a result."""

import math
from collections.abc import Callable

from bewley.blocks.report import Warnings
from bewley.engine.panel import drawn
from bewley.engine.refinement.solution import BlockSolution
from bewley.engine.steady_state.accuracy import OUTER, SteadyStateSolution
from bewley.engine.steady_state.block_result import describe, with_complete_grid
from bewley.engine.steady_state.diagnosis import require_in_ranges
from bewley.engine.steady_state.held_grids import FIRST, solve_on_held_grids
from bewley.engine.steady_state.indifference import require_own_means
from bewley.engine.steady_state.multiplicity import multiple_equilibria
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.search import misses
from bewley.engine.steady_state.trivial import trivial_warnings
from bewley.engine.steady_state.unit_roots import unit_root_warnings
from bewley.numerics.formulas.derivatives import dual
from bewley.runtime.progress import Monitor
from bewley.specs import Request, Spec
from bewley.specs.data import Panel
from bewley.system.system import System
from bewley_client.results.tree import Tree, nest, warning

# A check follows from several equations and budgets, so it may be off by so many times the tolerance, the equations'
# worst miss, and its own grid error.
_TOLERANCES, _MISSES, _GRID_ERRORS = 100, 10, 3
# A Pareto tail's means are good only to about this share.
_WITH_TAIL = 1e-3


def stationary(system: System, monitor: Monitor) -> Tree:
    """The tasks `stationary` and `panel`."""
    task = system.spec.task
    share = 0.3 if isinstance(task, Panel) else 1.0
    with monitor.part(0.0, share):
        solution = solve_on_held_grids(FIRST, SteadyStateProblem(system, monitor))
        tree: Tree = {"spec": filled(solution), **described(solution)}
    if isinstance(task, Panel):
        with monitor.part(share, 1.0):
            for name, panel in drawn(solution.steady.states, task, monitor).items():
                tree["agents"][name]["panel"] = panel
    return tree


def described(
    solution: SteadyStateSolution,
    part: Callable[[Spec, BlockSolution, Monitor], Tree] = describe,
    *,
    scans: bool = True,
) -> Tree:
    """The groups of a result that describe the equilibrium. `part` describes an agent.

    If it `scans`, and errors are wanted, other equilibria are looked for.
    """
    whole, steady, problem = solution.whole, solution.steady, solution.steady.problem
    system, has_errors = problem.system, problem.system.spec.solver.estimate_error
    require_own_means(steady)
    warnings, residuals = steady.check(), dict[str, float]()
    warnings += require_in_ranges(steady)
    if not problem.is_bracketed:
        warnings += trivial_warnings(steady) + unit_root_warnings(steady)
    if scans and has_errors:
        warnings += multiple_equilibria(steady, whole.coarse)
    if system.residual_name:
        miss = abs(steady.excess) if problem.is_bracketed else misses(steady).max(initial=0.0)
        residuals[system.residual_name] = float(miss)
    # A built-in model's figures are among its agent's.
    reported = {} if system.is_flat else system.reported
    paths = [*reported.values(), *(problem.path_of(name) for name in problem.calibrated)]
    tree: Tree = {"aggregates": {}} | nest((path, steady.scalars[path]) for path in paths)
    if has_errors:
        limits = whole.limits() if paths else {}
        tree["grid_error"] = nest((path, whole.error(path)) for path in paths)
        tree["extrapolated"] = nest((path, limits[path]) for path in paths)
    for name, agent in solution.agents.items():
        own = part(solution.specs[name], agent, problem.monitor)
        for orders in own["diagnostics"].get("orders", {}).values():
            orders.pop("economy", None)
        tree.setdefault("agents", {})[name] = own
        warnings += of_agent(name, own.pop("warnings"))
    if undefined := [name for name in reported if not math.isfinite(steady.values[name])]:
        message = f"Null for {', '.join(undefined)}: the formula has no finite value in this equilibrium."
        warnings.append(warning("undefined_statistic", message))
    for name in system.names.checks:
        residuals[name] = gap = abs(steady.scalars[f"residuals.{name}"])
        if not gap <= (allowed := allowed_gap(solution, name)):
            message = f"The check '{name}' fails: its sides differ by {gap:.3g}, where errors explain {allowed:.2g}."
            warnings.append(failed_check(message))
    return tree | {"diagnostics": {"residuals": residuals}, "warnings": warnings}


def laid_out(tree: Tree) -> Tree:
    """A result in which the one agent of a built-in model has its groups at the top, under the economy's own."""
    if "" not in tree.get("agents", ()):
        return tree
    return _merged(tree["agents"][""], {name: group for name, group in tree.items() if name != "agents"})


def _merged(under: Tree, over: Tree) -> Tree:
    merged = under | over
    for name in under.keys() & over.keys():
        if isinstance(under[name], dict) and isinstance(over[name], dict):
            merged[name] = _merged(under[name], over[name])
    return merged


def allowed_gap(solution: SteadyStateSolution, check: str) -> float:
    """What the solution's own error explains of a check's residual."""
    steady = solution.steady
    has_tail = any(each.block.report.tail(each)[0] for each in steady.states.values())
    left = max(_TOLERANCES * steady.problem.monitor.tolerance, _MISSES * misses(steady).max(initial=0.0))
    share = max(left, _WITH_TAIL) if has_tail else left
    size = steady.size_of(dual(steady.problem.system.names.checks[check], steady.everything)[1]) or 1.0
    error = solution.whole.error(f"residuals.{check}")
    # Steps of age break an identity by up to one step's share of a life, unless that has been measured.
    is_measured = steady.problem.system.spec.solver.estimate_error and math.isfinite(error)
    lives = [] if is_measured else [block.spec.age_grid for block in steady.blocks.values()]
    share += max((1 / life.steps for life in lives if life), default=0.0)
    return float(share * size + _GRID_ERRORS * (error if math.isfinite(error) else 0.0))


def failed_check(message: str) -> dict[str, str]:
    advice = "A flow may be missing from it, from a budget, or from an equation."
    return warning("check_failed", f"{message} {advice}")


def of_agent(name: str, warnings: Warnings) -> Warnings:
    if not name:
        return warnings
    old, new = f"puts {OUTER}", "puts the economy's "
    return [warning(note["code"], f"agents.{name}: {note['message'].replace(old, new)}") for note in warnings]


def filled(solution: SteadyStateSolution) -> Request:
    """The spec with each agent's defaults and grid, and the calibrated values."""
    steady, problem = solution.steady, solution.steady.problem
    solved = {name: with_complete_grid(block.spec) for name, block in steady.blocks.items()}
    calibrated = {path: steady.values[name] for name, path in problem.calibrated.items()}
    return problem.system.filled(solved, calibrated)
