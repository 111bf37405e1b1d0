"""An economy's stationary equilibrium as a result, and a sweep over such."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from bewley.blocks.report import Warnings
from bewley.engine.panel import drawn
from bewley.engine.refinement.solution import Refined, Solution
from bewley.engine.steady_state.accuracy import OUTER, SteadyStateSolution, solve_at_rest
from bewley.engine.steady_state.block_result import describe, summarise, with_complete_grid
from bewley.engine.steady_state.diagnosis import require_in_ranges
from bewley.engine.steady_state.multiplicity import multiple_equilibria
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.search import misses
from bewley.engine.steady_state.trivial import trivial_warnings
from bewley.engine.steady_state.unit_roots import unit_root_warnings
from bewley.numerics.formulas.derivatives import FIXED, dual
from bewley.result import Tree, nest, warning
from bewley.runtime.progress import Monitor
from bewley.specs import EconomySpec, Spec
from bewley.specs.data import Panel
from bewley.specs.paths import formulas_in, replaced
from bewley.specs.tasks import Sweep
from bewley.studies.continuation import swept
from bewley.system.system import System

# At so many of a sweep's points, evenly spread, other equilibria are looked for.
_SCANNED = 12


def stationary(system: System, monitor: Monitor) -> Tree:
    solution = solve_at_rest(SteadyStateProblem(system, monitor))
    tree: Tree = {"spec": filled(solution), **described(solution)}
    if isinstance(task := system.spec.task, Panel):
        for name, panel in drawn(solution.steady.states, task, monitor).items():
            tree["agents"][name]["panel"] = panel
    return tree


def sweep(system: System, task: Sweep, monitor: Monitor) -> Tree:
    """A calibration is met once, at the spec's own values."""
    symbol, fixed, tree = system.symbol(task.parameter, ()), {}, dict[str, Any]()
    near: SteadyState | None = None
    stocks: Mapping[str, float] = FIXED
    notes: Warnings = []
    ordered = sorted(task.values)
    scanned = {ordered[round(k * (len(ordered) - 1) / (_SCANNED - 1))] for k in range(_SCANNED)}
    if system.calibrated:
        with monitor.part(0.0, 0.1):
            start = solve_at_rest(SteadyStateProblem(system, monitor))
        near, own = start.steady, described(start, summarise)
        tree, notes = {"calibrated": own["calibrated"]}, own["warnings"]
        for group in (each for each in ("grid_error", "extrapolated") if each in own):
            tree[group] = {"calibrated": own[group]["calibrated"]}
        fixed = {name: near.values[name] for name in system.calibrated}
        stocks = near.values

    def solve(value: float, last: SteadyState | None) -> tuple[Refined[Any], Tree]:
        rest = SteadyStateProblem(system, monitor, fixed | {symbol: value}, calibrates=False, stocks=stocks)
        solution = solve_at_rest(rest, last)
        return solution.whole, described(solution, summarise, scans=value in scanned)

    with monitor.part(0.1 * bool(fixed), 1.0):
        tree |= swept(system.spec, task, solve, monitor, near)
    tree["warnings"] += [
        warning(note["code"], f"In the calibration: {note['message']}")
        for note in notes
        if note["code"] == "multiple_equilibria"
    ]
    # A check's residual is among the diagnostics.
    for group in (tree["sweep"], tree["sweep"].get("grid_error", {}), tree["sweep"].get("extrapolated", {})):
        group.pop("residuals", None)
    return tree


def described(
    solution: SteadyStateSolution,
    part: Callable[[Spec, Solution, Monitor], Tree] = describe,
    *,
    scans: bool = True,
) -> Tree:
    """The groups of a result that describe the equilibrium. `part` describes an agent.

    If it `scans`, and errors are wanted, other equilibria are looked for.
    """
    whole, steady, rest = solution.whole, solution.steady, solution.steady.rest
    warnings = require_in_ranges(steady) + trivial_warnings(steady) + unit_root_warnings(steady)
    paths = [path for path in steady.scalars if path.startswith(("aggregates.", "calibrated."))]
    tree: Tree = {"aggregates": {}} | nest((path, steady.scalars[path]) for path in paths)
    if rest.system.spec.solver.estimate_error:
        warnings += multiple_equilibria(steady) if scans else []
        limits = whole.limits()
        tree["grid_error"] = nest((path, whole.error(path)) for path in paths)
        tree["extrapolated"] = nest((path, limits[path]) for path in paths)
    for name, view in solution.views.items():
        own = part(solution.specs[name], view, rest.monitor)
        for orders in own["diagnostics"].get("orders", {}).values():
            orders.pop("economy", None)
        tree.setdefault("agents", {})[name] = own
        warnings += of_agent(name, own.pop("warnings"))
    if undefined := [name for name in rest.system.reported if not math.isfinite(steady.values[name])]:
        message = f"Null for {', '.join(undefined)}: the formula has no finite value in this equilibrium."
        warnings.append(warning("undefined_statistic", message))
    residuals = {"equations": float(misses(steady).max(initial=0.0))}
    for name in rest.system.names.checks:
        residuals[name] = gap = abs(steady.scalars[f"residuals.{name}"])
        if not gap <= (allowed := allowed_gap(solution, name)):
            message = f"The check '{name}' fails: its sides differ by {gap:.3g}, where errors explain {allowed:.2g}."
            warnings.append(failed_check(message))
    return tree | {"diagnostics": {"residuals": residuals}, "warnings": warnings}


def allowed_gap(solution: SteadyStateSolution, check: str) -> float:
    """What the solution's own error explains of a check's residual. A Pareto tail's means are approximate."""
    steady = solution.steady
    is_rough = any(each.model.report.tail(each)[0] for each in steady.states.values())
    share = max(100 * steady.rest.monitor.tolerance, 10 * misses(steady).max(initial=0.0), 1e-3 * is_rough)
    size = steady.size_of(dual(steady.rest.system.names.checks[check], steady.everything)[1]) or 1.0
    error = solution.whole.error(f"residuals.{check}")
    return float(share * size + 3 * (error if math.isfinite(error) else 0.0))


def failed_check(message: str) -> dict[str, str]:
    return warning(
        "check_failed", f"{message} A flow may be missing from it, from a budget, or from an equation."
    )


def of_agent(name: str, warnings: Warnings) -> Warnings:
    messages = (note["message"].replace(f"puts {OUTER}", "puts the economy's ") for note in warnings)
    return [
        warning(note["code"], f"agents.{name}: {text}") for note, text in zip(warnings, messages, strict=True)
    ]


def filled(solution: SteadyStateSolution) -> EconomySpec:
    """The spec with each agent's defaults and grid, and the calibrated values."""
    steady, agents = solution.steady, {}
    spec = steady.rest.system.spec
    for name, given in spec.agents.items():
        solved = steady.states[name].model.spec
        formulas = dict(
            formulas_in({key: x for key, x in given.items() if key not in ("solver", "revaluation")})
        )
        data = with_complete_grid(solved).filled().editable().model_dump(exclude_none=True)
        own: Tree = {key: given[key] for key in ("parameters", "solver", "revaluation") if key in given}
        # Nodes that follow a formula are chosen again.
        if any(path == "borrowing_limit" or path.endswith((".min", ".max")) for path in formulas):
            own["grid"] = given.get("grid", {})
        if solved.moves_chain(formulas):
            own[solved.process_field] = given[solved.process_field]
        agents[name] = {
            key: x for key, x in data.items() if key not in ("task", "parameters", "solver")
        } | own
        for path, text in formulas.items():
            agents[name] = replaced(agents[name], path, text)
    spec = spec.model_copy(update={"agents": agents})
    for symbol, path in steady.rest.calibrated.items():
        spec = replaced(spec, path, steady.values[symbol])
    return spec
