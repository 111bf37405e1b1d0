"""The stationary task: an equilibrium, its error, and what its reader should be warned of."""

import math

from solvers.models.model import State, Warnings
from solvers.numerics.forward import imbalance
from solvers.progress import Monitor
from solvers.result import Tree, nest, warning
from solvers.specs import Spec
from solvers.tasks.automatic import free_sources, solve_on_chosen_grid, top_mass
from solvers.tasks.ladder import Solution

# More mass than this on an axis's last node changes the answer.
_BINDING = 1e-6
# A grid that the user gave is coarse at this many times the accuracy.
_COARSE = 5.0
# An error below this share of a scalar's size is not worth a warning.
_NEGLIGIBLE = 1e-3


def stationary(spec: Spec, monitor: Monitor) -> Tree:
    solution = solve_on_chosen_grid(spec, None, monitor)
    filled = solution.equilibrium.state.model.filled_spec(with_complete_grid(solution.spec))
    return {"spec": filled, **describe(spec, solution)}


def with_complete_grid(spec: Spec) -> Spec:
    return spec.with_grid(spec.axes(), spec.process and spec.process.completed())


def describe(spec: Spec, solution: Solution) -> Tree:
    """The groups of a result that describe one stationary equilibrium of `spec`."""
    state = solution.equilibrium.state
    mesh = state.model.mesh
    return {
        "dims": [*mesh.axes, "z"],
        "grids": mesh.axes | {"z": mesh.chain.levels},
        **arrays(state),
        **summarise(spec, solution),
    }


def arrays(state: State) -> Tree:
    return {
        "value": state.value[0],
        "policies": state.model.policies(state),
        "distribution": {"mass": state.mass, "density": state.model.density(state.mass)},
    }


def summarise(spec: Spec, solution: Solution) -> Tree:
    """Everything about an equilibrium but its grids, value, policies and distribution."""
    equilibrium = solution.equilibrium
    state, model = equilibrium.state, equilibrium.state.model
    residuals = {"hjb": state.policy.error, "forward": imbalance(state.policy.generator, state.mass)}
    if not math.isnan(state.price):
        residuals["market"] = abs(model.excess_supply(state))
    tree: Tree = {**equilibrium.groups, "diagnostics": {"residuals": residuals}}
    warnings = [
        *_process_warnings(spec),
        *model.warnings(state),
        *bound_warnings(spec, state),
        *_undefined(solution),
    ]
    if spec.solver.estimate_error:
        sources = solution.by_source
        tree["grid_error"] = nest(solution.errors().items())
        tree["extrapolated"] = nest(
            (path, value + sum(estimates[path].correction for estimates in sources.values()))
            for path, value in equilibrium.scalars.items()
        )
        tree["diagnostics"]["orders"] = {
            source: nest((path, estimate.order) for path, estimate in estimates.items())
            for source, estimates in sources.items()
        }
        warnings += _irregular(solution)
    return tree | {"warnings": warnings + _coarse(spec, solution)}


def _process_warnings(spec: Spec) -> Warnings:
    return spec.process.warnings(spec.process_field) if spec.process else []


def bound_warnings(spec: Spec, state: State) -> Warnings:
    warnings = []
    for name, axis in spec.axes().items():
        if (mass := top_mass(state, name)) > _BINDING:
            advice = (
                f"Raise grid.{name}.max, or leave it to the solver."
                if axis.high is not None
                else "The solver moved the top many times, and the mass followed it."
            )
            message = (
                f"A mass of {mass:.3g} sits at the top of the grid, {name} = {state.model.mesh.axes[name][-1]:.6g}, "
                f"so the answer depends on that bound, which grid_error does not count. {advice}"
            )
            warnings.append(warning("upper_bound_binds", message))
    return warnings


def _undefined(solution: Solution) -> Warnings:
    by_reason: dict[str, list[str]] = {}
    reasons = solution.equilibrium.state.model.undefined
    for path, value in solution.equilibrium.scalars.items():
        if math.isnan(value):
            by_reason.setdefault(reasons[path.rpartition(".")[2]], []).append(path)
    return [
        warning("undefined_statistic", f"Null for {', '.join(paths)}: {reason}.")
        for reason, paths in by_reason.items()
    ]


def _irregular(solution: Solution) -> Warnings:
    values, errors = solution.equilibrium.scalars, solution.errors()
    paths = [
        path
        for path, value in values.items()
        if not math.isnan(value)
        and any(
            estimates[path].order is None
            and not estimates[path].error <= max(_NEGLIGIBLE * abs(value), errors[path] / 2)
            for estimates in solution.by_source.values()
        )
        and not errors[path] < 1e3 * solution.spec.solver.tolerance * _size(path, values)
    ]
    if not paths:
        return []
    message = (
        f"As the grid is refined, {', '.join(paths)} do not settle at a steady rate. They are not extrapolated, and "
        "their grid_error is a cautious one (or null, where other grids gave no value)."
    )
    return [warning("irregular_convergence", message)]


def _size(path: str, values: dict[str, float]) -> float:
    """A yardstick for a scalar that may be zero but for rounding: the largest in its group."""
    group = path.partition(".")[0]
    sizes = [
        abs(value) for other, value in values.items() if other.startswith(group) and not math.isnan(value)
    ]
    return 1.0 if group == "statistics" else max(sizes)


def _coarse(spec: Spec, solution: Solution) -> Warnings:
    if not solution.by_source:
        return []
    free = free_sources(spec)
    field = {"grid": "grid", "process": f"{spec.process_field}.grid"}
    measures = {source: solution.measure(source) for source in solution.by_source}
    if sum(error / (1 if source in free else _COARSE) for source, error in measures.items()) <= spec.accuracy:
        return []
    worst = max(measures, key=measures.__getitem__)
    advice = (
        "The solver stopped refining at its limit on size."
        if worst in free
        else f"Most comes from {field[worst]}: give it more points, or leave it to the solver."
    )
    message = (
        f"The grid leaves {solution.equilibrium.state.model.measured} at about {solution.measure():.2g}, against "
        f"solver.accuracy = {spec.accuracy:g}. {advice}"
    )
    return [warning("coarse_grid", message)]
