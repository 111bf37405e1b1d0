"""From data to a typed spec, and the checks that need the economy and its task together."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from solvers.errors import SolveError, suggest
from solvers.numerics.formulas.parser import FormulaError, parse_formula
from solvers.numerics.grids.axes import stretched
from solvers.specs.base import Part
from solvers.specs.data import Estimate, Panel
from solvers.specs.distributions import Uniform
from solvers.specs.dynamics import Shock, Transition
from solvers.specs.earners import EarnerSpec
from solvers.specs.faults import explain
from solvers.specs.linear import AggregateShocks, Disturbance, Jacobians
from solvers.specs.paths import PathError, formulas_in, lookup, replaced
from solvers.specs.request import Request
from solvers.specs.spec import Spec
from solvers.specs.tasks import Calibrate, Calibration, Sweep

MAX_NODE_DATES = 25_000_000
NO_SLOPE = (
    "a threshold in a policy, or one that the shock moves, has no derivative on a grid. Use a 'transition'."
)

Place = tuple[str | int, ...]


_Model = TypeVar("_Model", bound=Part)


def typed(model: type[_Model], data: Mapping[str, Any]) -> _Model:
    try:
        return model.model_validate(dict(data))
    except ValidationError as error:
        raise explain(error, data) from None


def checked(spec: Spec) -> Spec:
    task = spec.task
    with np.errstate(all="ignore"):
        spec.check_size()
        if spec.has_finite_life and isinstance(task, AggregateShocks | Jacobians | Estimate):
            advice = "with 'life_cycle', follow a shock by a 'transition'."
            raise SolveError.at(
                "task.type", "with a 'horizon' there is no rest." if spec.model == "control" else advice
            )
        if task.type not in spec.tasks:
            raise SolveError.at(
                "task.type", f"the model '{spec.model}' has the tasks {', '.join(spec.tasks)}."
            )
        require_followable(spec, task)
        if spec.calibration:
            _check_calibration(spec, spec.calibration)
        try:
            _check_task(spec)
        except SolveError as error:
            # Whether there is a solution is asked again of the calibrated values.
            if not (spec.calibration and error.code == "no_solution"):
                raise
    return spec


def require_followable(spec: Spec, task: Part) -> None:
    """For a panel, and for mobility."""
    has_mobility = spec.statistics and spec.statistics.mobility
    if (isinstance(task, Panel) or has_mobility) and spec.lacks_distribution:
        raise SolveError.at(
            "statistics.mobility" if has_mobility else "task.type", f"{spec.lacks_distribution}."
        )
    horizon = getattr(spec, "horizon", None)
    if horizon and has_mobility:
        raise SolveError.at(
            "statistics.mobility", "with a 'horizon' there is no rest. Draw a 'panel' instead."
        )
    if isinstance(task, Panel):
        task.require_room(len(spec.axes()) + 1)
        if horizon and task.horizon > horizon:
            raise SolveError.at("task.horizon", f"is beyond the problem's own, {horizon:g}.")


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
    elif isinstance(task, AggregateShocks | Estimate):
        for path in task.structural if isinstance(task, Estimate) else ():
            _parameter(spec, path, ("unknowns", path))
        for place, shock in task.disturbances.items():
            require_form(shock, differentiable(spec, shock.parameter, (*place, "parameter")), place)
    elif isinstance(task, Jacobians):
        for index, path in enumerate(task.inputs):
            differentiable(spec, path, ("inputs", index))
        for index, name in enumerate(task.outputs):
            if name not in spec.outputs:
                raise SolveError.at(
                    ("task", "outputs", index), f"no such aggregate. {suggest(name, spec.outputs)}"
                )
            if name in thresholds(spec, task.inputs):
                raise SolveError.at(("task", "outputs", index), f"no derivative can be taken: {NO_SLOPE}")


def _check_calibration(spec: Spec, calibration: Calibration) -> None:
    for path in calibration.unknowns:
        _parameter(spec, path, ("unknowns", path), group="calibration")
    require_apart(spec, calibration)


def require_apart(spec: Request, calibration: Calibration) -> None:
    for name in calibration.unknowns.keys() & spec.task.unknowns if isinstance(spec.task, Estimate) else ():
        raise SolveError.at(
            ("task", "unknowns", name), "is in the 'calibration' too. It can be found only one way."
        )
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
    name, axis = next(iter(spec.axes().items()))
    if isinstance(limit, int | float) and axis.nodes:
        data = replaced(data, f"grid.{name}.nodes", stretched(np.array(axis.nodes), limit).tolist())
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


def moving_parameter(spec: Spec, path: str, place: Place, *, may_be_list: bool = True) -> Any:
    value = _parameter(spec, path, place, may_be_list=may_be_list)
    fixed = {"grid", "differences", "statistics", "initial_distribution", "length", "steps", "scheme"}
    if (path == "borrowing_limit" and not isinstance(spec, EarnerSpec)) or (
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
    if task.initial_values:
        raise SolveError.at("task.initial_values", "only an 'economy' has variables to start from.")
    for path, value in task.changes.items():
        require_shape(value, moving_parameter(spec, path, ("changes", path)), ("changes", path))
    try:
        after = varied(spec, task.changes) if task.changes else spec.editable()
    except SolveError as error:
        raise blamed(error, ("changes",), "in the new long run") from None
    for index, shock in enumerate(task.shocks):
        place = ("shocks", index)
        rest = moving_parameter(after, shock.parameter, (*place, "parameter"))
        levels = shock_extremes(shock, rest, after.parameters, place)
        require_levels(after, shock.parameter, levels, (*place, shock.field))
    require_start(spec, task)


def require_start(spec: Spec, task: Transition) -> None:
    """Refuse a start, or a number of steps, that does not suit these agents."""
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


def require_shape(value: Any, like: Any, place: Place) -> None:
    def shape(x: Any) -> object:
        return [shape(item) for item in x] if isinstance(x, list) else None

    if shape(value) != shape(like):
        expected = f"a list of the shape {np.shape(like)}" if isinstance(like, list) else "one value"
        raise SolveError.at(("task", *place), f"should be {expected}, like the parameter that it replaces.")


def shock_extremes(shock: Shock, rest: Any, parameters: Mapping[str, float], place: Place) -> list[Any]:
    """The levels that a shock names, once it is seen to return to `rest`."""
    if not isinstance(rest, float | list):
        raise SolveError.at(
            ("task", *place, "parameter"), f"give {shock.parameter} a number in the spec, to return to."
        )
    field = shock.field
    if shock.size is not None and not np.any(rest):
        message = f"is a share of the resting value of {shock.parameter}, which is 0. Give 'initial' instead."
        raise SolveError.at(("task", *place, field), message)
    levels: list[Any] = (
        [shock.first(rest)] if shock.path is None else shock.path if isinstance(shock.path, list) else []
    )
    if isinstance(shock.path, str):
        require_shape(0.0, rest, (*place, field))
        try:
            parse_formula(shock.path).require_names(["t", *parameters])
        except FormulaError as error:
            raise SolveError.at(("task", *place, field), str(error)) from None
    for level in levels:
        require_shape(level, rest, (*place, field))
    if shock.times is not None and not np.allclose(levels[-1], rest, rtol=1e-9, atol=0):
        message = (
            f"must end at the long-run value, {rest}. To make its last level permanent, add it to 'changes'."
        )
        raise SolveError.at(("task", *place, field), message)
    if shock.parameter.endswith("borrowing_limit") and shock.times is not None:
        message = "debt cannot be repaid at once, so the limit cannot jump at dates. Give its path as a formula in t."
        raise SolveError.at(("task", *place, "times"), message)
    return levels


def require_levels(spec: Spec, path: str, levels: list[Any], place: Place) -> None:
    """Refuse levels that the parameter cannot take even for a moment, such as a negative rate."""
    if levels and not isinstance(levels[0], list):
        levels = [min(levels), max(levels)]
    for level in {repr(level): level for level in levels}.values():
        try:
            retyped(spec, {path: level})
        except SolveError as error:
            raise blamed(error, place, "at this level") from None


def require_form(shock: Disturbance, level: float, place: Place) -> None:
    if shock.form == "log" and level == 0:
        message = f"the shock is to its log, but {shock.parameter} is 0. Give the shock the form 'level'."
        raise SolveError.at(("task", *place, "parameter"), message)


def differentiable(spec: Spec, path: str, place: Place) -> float:
    """The value of a parameter, unless agents have no first-order response to it."""
    level = moving_parameter(spec, path, place, may_be_list=False)
    if not isinstance(level, float):
        raise SolveError.at(("task", *place), f"give {path} a number in the spec, to move around.")
    if cause := spec.without_derivative() or no_slope_in(spec, path):
        raise SolveError.at(
            ("task", *place), f"no derivative can be taken, since {cause}. Use a 'transition'."
        )
    return level


def no_slope_in(spec: Spec, path: str) -> str:
    """Why agents have no first-order response to that parameter, if they have none."""
    if path == "borrowing_limit":
        return "debt cannot be repaid at once, so the limit cannot jump"
    if path in spec.stocks:
        return f"{path} is a stock that households hold, so it cannot jump"
    # On a grid, a tiny shock moves nobody across a threshold, and so would seem to do nothing there.
    rules = spec.model_dump(exclude={"means", "task", "calibration", "grid", "solver"}, exclude_none=True)
    if any(
        path.removeprefix("parameters.") in parse_formula(text).compared for _, text in formulas_in(rules)
    ):
        return f"{path} is a threshold in a formula"
    utility = getattr(spec, "utility", None)
    if utility and path == ("utility.ies" if utility.type == "epstein_zin" else "utility.gamma"):
        return (
            f"utility has an infinite constant where {path} is 1"
            if abs(lookup(spec, path) - 1) < 0.01
            else ""
        )
    return ""


def thresholds(spec: Spec, moved: Iterable[str]) -> list[str]:
    """The `means` with a threshold in a policy, or in one of the parameters that are `moved`."""
    fixed = {*spec.axes(), "z", *spec.parameters} - {path.removeprefix("parameters.") for path in moved}
    return [name for name, source in (spec.means or {}).items() if parse_formula(source).compared - fixed]
