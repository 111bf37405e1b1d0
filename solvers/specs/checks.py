"""From data to a typed spec, and the checks that need the economy and its task together."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from solvers.errors import SolveError
from solvers.numerics.formulas.parser import FormulaError, parse_formula
from solvers.numerics.grids.axes import stretched
from solvers.specs.distributions import Uniform
from solvers.specs.dynamics import AggregateShocks, Shock, Transition
from solvers.specs.faults import explain
from solvers.specs.paths import PathError, lookup, replaced
from solvers.specs.savers import SaverSpec
from solvers.specs.spec import Spec
from solvers.specs.tasks import Calibrate, Calibration, Sweep

MAX_NODE_DATES = 25_000_000

Place = tuple[str | int, ...]


def typed(model: type[Spec], data: Mapping[str, Any]) -> Spec:
    try:
        return model.model_validate(dict(data))
    except ValidationError as error:
        raise explain(error, data) from None


def checked(spec: Spec) -> Spec:
    task = spec.task
    with np.errstate(all="ignore"):
        spec.check_size()
        if spec.has_finite_life and isinstance(task, AggregateShocks):
            raise SolveError.at("task.type", "with 'life_cycle', follow a shock by a 'transition'.")
        if task.type not in spec.tasks:
            raise SolveError.at(
                "task.type", f"the model '{spec.model}' has the tasks {', '.join(spec.tasks)}."
            )
        if spec.calibration:
            _check_calibration(spec, spec.calibration)
        try:
            _check_task(spec)
        except SolveError as error:
            # Whether there is a solution is asked again of the calibrated values.
            if not (spec.calibration and error.code == "no_solution"):
                raise
    return spec


def _check_task(spec: Spec) -> None:
    task = spec.task
    # A sweep or a calibration replaces some values, so the spec's own need not describe a sound economy.
    if isinstance(task, Sweep):
        _parameter(spec, task.parameter, ("parameter",))
    elif isinstance(task, Calibrate):
        for path in task.unknowns:
            _parameter(spec, path, ("unknowns", path))
    else:
        spec.check_economics()
    if isinstance(task, Transition):
        _check_transition(spec, task)
    elif isinstance(task, AggregateShocks):
        _check_aggregate_shocks(spec, task)


def _check_calibration(spec: Spec, calibration: Calibration) -> None:
    for path in calibration.unknowns:
        _parameter(spec, path, ("unknowns", path), group="calibration")
    if isinstance(spec.task, Calibrate):
        for field in ("unknowns", "targets"):
            for name in set(getattr(calibration, field)) & set(getattr(spec.task, field)):
                raise SolveError.at(
                    ("calibration", field, name), "is in the task too. The two are solved together."
                )


def retyped(spec: Spec, values: Mapping[str, object]) -> Spec:
    """The economy of `spec`, without its task, with other values at some dotted paths. Only fields are checked."""
    data = spec.editable().model_dump(exclude_none=True, exclude={"task", "calibration"})
    for path, value in values.items():
        data = replaced(data, path, value)
    limit = values.get("borrowing_limit")
    if isinstance(spec, SaverSpec) and isinstance(limit, int | float) and spec.grid.a.nodes:
        data = replaced(data, "grid.a.nodes", stretched(np.array(spec.grid.a.nodes), limit).tolist())
    return typed(type(spec), data)


def varied(spec: Spec, values: Mapping[str, object]) -> Spec:
    """The same, checked as a stationary economy."""
    return checked(retyped(spec, values))


def _parameter(spec: Spec, path: str, place: Place, *, may_be_list: bool = False, group: str = "task") -> Any:
    """The value of the parameter that the task's field at `place` names."""
    try:
        value = lookup(spec, path)
        if value is None and path in ("rho", "beta"):
            other = "rho" if path == "beta" else "beta"
            raise PathError(f"the spec gives '{other}', so name that, or give '{path}' in its place.")
        if isinstance(value, list) and not may_be_list:
            entry = ".0.1" if value and isinstance(value[0], list) else ".0"
            raise PathError(f"'{path}' is a list. Name one entry, as in '{path}{entry}'.")
    except PathError as error:
        raise SolveError.at((group, *place), str(error)) from None
    return value


def _moving_parameter(spec: Spec, path: str, place: Place, *, may_be_list: bool = True) -> Any:
    value = _parameter(spec, path, place, may_be_list=may_be_list)
    fixed = {"grid", "differences", "statistics", "initial_distribution", "length", "steps", "scheme"}
    if path == "borrowing_limit" and isinstance(spec.task, AggregateShocks):
        raise SolveError.at(
            ("task", *place), "debt cannot be repaid at once, so the limit cannot jump. Use a 'transition'."
        )
    if (path == "borrowing_limit" and not isinstance(spec, SaverSpec)) or (
        fixed & set(path.split(".")) and not path.startswith("parameters.")
    ):
        raise SolveError.at(
            ("task", *place), f"'{path}' cannot move along a path, which keeps one grid throughout."
        )
    return value


def blamed(error: SolveError, place: Place, context: str) -> SolveError:
    """`error`, which a value in the task caused elsewhere, retold at the task's field."""
    return SolveError.at(("task", *place), f"{context}, {error}", error.code)


def _check_transition(spec: Spec, task: Transition) -> None:
    for path, value in task.changes.items():
        _require_shape(value, _moving_parameter(spec, path, ("changes", path)), ("changes", path))
    try:
        after = varied(spec, task.changes) if task.changes else spec.editable()
    except SolveError as error:
        raise blamed(error, ("changes",), "in the new long run") from None
    for index, shock in enumerate(task.shocks):
        _check_shock(after, shock, ("shocks", index))
    if spec.has_finite_life and task.initial_distribution:
        message = (
            "with 'life_cycle', each cohort starts where the old equilibrium has it. Try 'redistribution'."
        )
        raise SolveError.at("task.initial_distribution", message)
    if task.redistribution and len(spec.axes()) > 1:
        raise SolveError.at(
            "task.redistribution", "needs a model with one asset. Give an 'initial_distribution' instead."
        )
    if isinstance(task.initial_distribution, Uniform):
        task.initial_distribution.require_ends("task.initial_distribution", spec.axes())
    if task.initial_distribution:
        task.initial_distribution.check("task.initial_distribution", spec.axes(), spec.process)
    size = spec.nodes * (task.step_count or 1)
    if size > MAX_NODE_DATES:
        raise SolveError.at(
            "task.steps", f"nodes times dates is {size:,}; the limit is {MAX_NODE_DATES:,}.", "too_large"
        )


def _require_shape(value: Any, like: Any, place: Place) -> None:
    def shape(x: Any) -> object:
        return [shape(item) for item in x] if isinstance(x, list) else None

    if shape(value) != shape(like):
        expected = f"a list of the shape {np.shape(like)}" if isinstance(like, list) else "one value"
        raise SolveError.at(("task", *place), f"should be {expected}, like the parameter that it replaces.")


def _check_shock(after: Spec, shock: Shock, place: Place) -> None:
    rest = _moving_parameter(after, shock.parameter, (*place, "parameter"))
    if not isinstance(rest, float | list):
        raise SolveError.at(
            ("task", *place, "parameter"), f"give {shock.parameter} a number in the spec, to return to."
        )
    field = "initial" if shock.path is None else "path"
    levels: list[Any] = (
        [shock.initial] if shock.path is None else shock.path if isinstance(shock.path, list) else []
    )
    if isinstance(shock.path, str):
        _require_shape(0.0, rest, (*place, field))
        try:
            parse_formula(shock.path).require_names(["t", *after.parameters])
        except FormulaError as error:
            raise SolveError.at(("task", *place, field), str(error)) from None
    for level in levels:
        _require_shape(level, rest, (*place, field))
    if shock.times is not None and not np.allclose(levels[-1], rest, rtol=1e-9, atol=0):
        message = (
            f"must end at the long-run value, {rest}. To make its last level permanent, add it to 'changes'."
        )
        raise SolveError.at(("task", *place, field), message)
    if shock.parameter == "borrowing_limit" and shock.times is not None:
        message = "debt cannot be repaid at once, so the limit cannot jump at dates. Give its path as a formula in t."
        raise SolveError.at(("task", *place, "times"), message)
    require_levels(after, shock.parameter, levels, (*place, field))


def require_levels(spec: Spec, path: str, levels: list[Any], place: Place) -> None:
    """Refuse levels that the parameter cannot take even for a moment, such as a negative rate."""
    if levels and not isinstance(levels[0], list):
        levels = [min(levels), max(levels)]
    for level in {repr(level): level for level in levels}.values():
        try:
            retyped(spec, {path: level})
        except SolveError as error:
            raise blamed(error, place, "at this level") from None


def _check_aggregate_shocks(spec: Spec, task: AggregateShocks) -> None:
    level = _moving_parameter(spec, task.parameter, ("parameter",), may_be_list=False)
    if task.parameter in spec.stocks:
        message = f"{task.parameter} is a stock that households hold, so it cannot jump. Use a 'transition'."
        raise SolveError.at("task.parameter", message)
    if isinstance(spec, SaverSpec):
        _require_derivative(spec, task.parameter, level)
    if not isinstance(level, float) or level == 0 or not math.isfinite(level):
        raise SolveError.at(
            "task.parameter", f"the shock is to its log, so {task.parameter} must be a number, and not 0."
        )


def _require_derivative(spec: SaverSpec, path: str, level: Any) -> None:
    """On a grid, a tiny shock moves nobody across a threshold, and so would seem to do nothing there."""
    formulas = [spec.transfer, spec.rho, spec.death.rate if spec.death else None]
    compared = {name for each in formulas if isinstance(each, str) for name in parse_formula(each).compared}
    if not spec.is_smooth:
        cause = "policies jump where income is not concave in wealth"
    elif path.removeprefix("parameters.") in compared:
        cause = f"{path} is a threshold in a formula"
    elif (
        path == ("utility.ies" if spec.utility.type == "epstein_zin" else "utility.gamma")
        and abs(level - 1) < 0.01
    ):
        cause = f"utility has an infinite constant where {path} is 1"
    else:
        return
    raise SolveError.at("task.parameter", f"no derivative can be taken, since {cause}. Use a 'transition'.")
