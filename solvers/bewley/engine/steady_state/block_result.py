"""One agent's steady state as a result: its figures and arrays, their errors, and its warnings."""

import math

import numpy as np

from bewley.blocks.block import Block
from bewley.blocks.report import BINDING, Warnings
from bewley.engine.mobility import mobility
from bewley.engine.refinement.choice import free_sources
from bewley.engine.refinement.series import PathEstimate, errors_by_date
from bewley.engine.refinement.solution import BlockSolution
from bewley.numerics.arrays import Array
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.spec import Expense
from bewley_client.results.tree import Tree, nest, warning

# A grid that the user gave is coarse at this many times the accuracy.
_COARSE = 5.0
# Where a group's edge is carried along unblurred, mobility's error falls as the root of the cells' width. That is
# slower than the other figures', so the change between two grids counts this many times.
_MOBILITY_SAFETY = 1.5
# Irregular convergence is named only if the error is above this share of a statistic, plus this much; where solves are
# dear every error is larger, and so is what is worth a warning. For other figures it is this share.
_NOTABLE_STATISTIC, _NOTABLE = {Expense.LOW: (0.05, 1e-4), Expense.HIGH: (0.1, 1e-3)}, 0.01
# An aggregate that should be zero, such as net bonds, is noise up to so many tolerances of the largest aggregate.
_NOISY_TOLERANCES = 1e3


def with_complete_grid(spec: Spec) -> Spec:
    return spec.with_grid(spec.axes(), spec.process and spec.process.completed())


def describe(spec: Spec, solution: BlockSolution, monitor: Monitor) -> Tree:
    """The groups of a result that describe one stationary equilibrium of `spec`."""
    state = solution.state
    grids = state.block.report.grids()
    tree: Tree = {"dims": list(grids), "grids": grids, **state.block.report.arrays(state)}
    tree |= summarise(spec, solution, monitor)
    if "distribution" in tree:
        tree["distribution"] |= solution.details[0]
    if spec.solver.estimate_error:
        other = solution.neighbour
        # The scheme is of first order, and the other grid has half the cells or twice as many.
        factor = 2 if other and other.state.mesh.shape[0] > state.mesh.shape[0] else 1
        errors, warnings = state.block.report.array_errors(solution.summary, other, factor)
        for group, own in errors.items():
            tree["grid_error"].setdefault(group, {}).update(own)
        tree["grid_error"] |= nest(errors_by_date(solution).items())
        tree["warnings"] += warnings
    if spec.statistics and (options := spec.statistics.mobility):
        tree["statistics"] = tree["statistics"] | {"mobility": (own := mobility(state, options, monitor))}
        if spec.solver.estimate_error:
            gaps = np.abs(mobility(other.state, options, monitor) - own) if other else own * math.nan
            error = _MOBILITY_SAFETY * factor * np.maximum(gaps, gaps.mean())
            tree["grid_error"].setdefault("statistics", {})["mobility"] = error
    return tree


def grouped(flat: dict[str, float]) -> Tree:
    """Scalars by dotted path as a tree, with the entries of a tracked list in an array again."""
    lists: dict[str, list[float]] = {}
    for path, value in flat.items():
        if path.rpartition(".")[2].isdigit():
            lists.setdefault(path.rpartition(".")[0], []).append(value)
    single = [(path, value) for path, value in flat.items() if path.rpartition(".")[0] not in lists]
    return nest([*single, *((path, np.array(values)) for path, values in lists.items())])


def summarise(spec: Spec, solution: BlockSolution, monitor: Monitor) -> Tree:
    """Everything about an equilibrium but its grids, value, policies and distribution."""
    state, block = solution.state, solution.state.block
    residuals = {"hjb": state.policy.error, **block.report.residuals(state)}
    tree: Tree = {**solution.summary.groups, "diagnostics": {"residuals": residuals}}
    warnings = [
        *spec.warnings(),
        *block.report.warnings(state),
        *solution.details[1],
        *bound_warnings(spec, block, block.report.widest(state)),
        *_undefined(solution),
    ]
    if spec.solver.estimate_error:
        tree["grid_error"] = grouped(solution.errors())
        tree["extrapolated"] = grouped(solution.limits())
        tree["diagnostics"]["orders"] = nest(
            (f"{source.replace(spec.process_field or '.', 'process', 1)}.{path}", estimate.order)
            for source, estimates in solution.by_source.items()
            for path, estimate in estimates.items()
            if not isinstance(solution.by_source["grid"].get(path), PathEstimate)
        )
        warnings += _irregular(solution)
    return tree | {"warnings": warnings + _coarse(spec, solution)}


def bound_warnings(spec: Spec, block: Block, distribution: Array) -> Warnings:
    warnings = []
    for name, axis in spec.axes().items():
        if (mass := block.mesh.top_mass(distribution, name)) > BINDING:
            is_given = axis.high is not None
            advice = spec.advice_on_top(name) if is_given else "The solver could not move it far enough."
            message = (
                f"A mass of {mass:.3g} sits at the top of the grid, {name} = {block.mesh.axes[name][-1]:.6g}, "
                f"so the answer depends on that bound, which grid_error does not count. {advice}"
            )
            warnings.append(warning("upper_bound_binds", message))
    return warnings


def _undefined(solution: BlockSolution) -> Warnings:
    by_reason: dict[str, list[str]] = {}
    for path, value in solution.scalars.items():
        if math.isnan(value):
            reason = solution.state.block.report.why_undefined(path.rpartition(".")[2], solution.state)
            by_reason.setdefault(reason, []).append(path)
    return [
        warning("undefined_statistic", f"Null for {', '.join(paths)}: {reason}.")
        for reason, paths in by_reason.items()
    ]


def _irregular(solution: BlockSolution) -> Warnings:
    """Name the scalars that were not extrapolated, unless too little is at stake."""
    values, paths = solution.scalars, []
    largest = np.nanmax(np.abs([0, *solution.summary.groups["aggregates"].values()]))
    noise = _NOISY_TOLERANCES * solution.spec.solver.tolerance * largest
    share, least = _NOTABLE_STATISTIC[solution.spec.expense]
    for path, value in values.items():
        unclean = sum(each[path].error for each in solution.by_source.values() if each[path].order is None)
        negligible = share * abs(value) + least if path.startswith("statistics") else _NOTABLE * abs(value)
        negligible = solution.allowances.get(path, negligible)
        if not math.isnan(value) and not unclean <= negligible + noise * path.startswith("aggregates"):
            paths.append(path)
    if not paths:
        return []
    message = (
        f"Convergence with the grid is not at a steady rate for {', '.join(paths)}. There is no extrapolation, and "
        "grid_error is a cautious figure (or null, where other grids gave no value)."
    )
    return [warning("irregular_convergence", message)]


def _coarse(spec: Spec, solution: BlockSolution) -> Warnings:
    if not (solution.by_source or solution.setback):
        return []
    free = free_sources(spec)
    weights = {source: 1 if source in free else 1 / _COARSE for source in solution.by_source}
    excess = {source: solution.excess({source: weight}) for source, weight in weights.items()}
    if not solution.excess(weights) > 1:
        state = solution.state
        unresolved = state.block.report.unresolved(state) if excess else None
        message = unresolved.message if unresolved else solution.setback
        return [warning("coarse_grid", message)] if message else []
    source, allowed = max(excess, key=excess.__getitem__), solution.allowances
    errors = {path: solution.error(path) for path in allowed}
    path = max(allowed, key=lambda path: np.nan_to_num(errors[path] / allowed[path]))
    field = "grid" if source == "grid" else f"{source}.grid"
    advice = solution.setback or spec.advice_on_error(field, source in free)
    message = (
        f"The grid puts {path} off by about {errors[path]:.2g}, where solver.accuracy asks for "
        f"{allowed[path]:.2g}. {advice}"
    )
    return [warning("coarse_grid", message)]
