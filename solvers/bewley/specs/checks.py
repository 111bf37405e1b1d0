"""From data to a typed spec, and the checks that need the economy and its task together."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from pydantic import ValidationError

from bewley.errors import Place, SolveError
from bewley.specs.base import Part
from bewley.specs.data import Estimate, Panel
from bewley.specs.distributions import Uniform
from bewley.specs.dynamics import Level, Transition
from bewley.specs.faults import explain
from bewley.specs.linear import AggregateShocks, Jacobians
from bewley.specs.moving import (
    NO_SLOPE,
    blamed,
    differentiable,
    moving_parameter,
    parameter_at,
    require_form,
    require_gradual,
    require_shape,
    shock_extremes,
    thresholds,
)
from bewley.specs.paths import replaced, revalidated
from bewley.specs.planner import planner_of
from bewley.specs.repeats import Repeat
from bewley.specs.request import Request
from bewley.specs.spec import Spec
from bewley.specs.tasks import Calibrate, Calibration
from bewley_client.text import suggest

MAX_NODE_DATES = 25_000_000


_Model = TypeVar("_Model", bound=Part)


def typed(model: type[_Model], data: Mapping[str, object]) -> _Model:
    try:
        return model.model_validate(dict(data))
    except ValidationError as error:
        raise explain(error, data) from None


def checked(spec: Spec) -> Spec:
    task = spec.task
    with np.errstate(all="ignore"):
        spec.check_size()
        is_dynamic = isinstance(task, Transition | AggregateShocks | Jacobians | Estimate)
        if is_dynamic and spec.has_finite_life and not spec.age_grid:
            raise SolveError.at("task.type", f"with a '{spec.life_field}' there is no rest.")
        if task.type not in spec.tasks:
            message = f"the model '{spec.model}' has the tasks {', '.join(spec.tasks)}."
            raise SolveError.at("task.type", message)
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
    """Refuse a panel, or mobility, where there are no agents to follow."""
    has_mobility = spec.statistics and spec.statistics.mobility
    if (isinstance(task, Panel) or has_mobility) and spec.lacks_distribution:
        raise SolveError.at(
            "statistics.mobility" if has_mobility else "task.type", f"{spec.lacks_distribution}."
        )
    horizon = vars(spec).get("horizon")
    if horizon and has_mobility:
        message = "with a 'horizon' there is no rest. Draw a 'panel' instead."
        raise SolveError.at("statistics.mobility", message)
    if isinstance(task, Panel):
        task.require_room(len(spec.axes()) + 1)
        if horizon and task.horizon > horizon:
            raise SolveError.at("task.horizon", f"is beyond the problem's own, {horizon:g}.")


def _check_task(spec: Spec) -> None:
    task = spec.task
    # A study or a calibration replaces some values, so the spec's own need not describe a sound economy.
    if task.type == "calibrate":
        for path in task.unknowns:
            parameter_at(spec, path, ("unknowns", path))
    elif not isinstance(task, Repeat):
        spec.check_economics()
    if planner := planner_of(task):
        require_plannable([spec], task)
        for index, path in enumerate(planner.instruments):
            differentiable(spec, path, ("planner", "instruments", index))
    if task.type == "transition":
        _check_transition(spec, task)
    elif task.type == "aggregate_shocks" or task.type == "estimate":
        if isinstance(task, Estimate):
            for path in task.structural:
                parameter_at(spec, path, task.place_of(path))
        for place, shock in task.disturbances.items():
            require_form(shock, differentiable(spec, shock.parameter, (*place, "parameter")), place)
    elif task.type == "jacobians":
        for index, path in enumerate(task.inputs):
            differentiable(spec, path, ("inputs", index))
        for index, name in enumerate(task.outputs):
            if name not in spec.outputs:
                message = f"no such aggregate. {suggest(name, spec.outputs)}"
                raise SolveError.at(("task", "outputs", index), message)
            if name in thresholds(spec, task.inputs):
                raise SolveError.at(("task", "outputs", index), f"no derivative can be taken: {NO_SLOPE}")


def require_plannable(agents: Iterable[Spec], task: Part) -> None:
    """A planner steers by agents' first order. On a path it hands back to a rest that all lengths of step share."""
    for agent in agents:
        has_cohorts = agent.age_grid and isinstance(task, Transition)
        if cause := agent.without_derivative() or ("cohorts overlap on a path" if has_cohorts else ""):
            message = f"cannot be used where {cause}. To find the best of a few numbers, use 'optimize'."
            raise SolveError.at("task.planner", message)


def _check_calibration(spec: Spec, calibration: Calibration) -> None:
    for path in calibration.unknowns:
        parameter_at(spec, path, ("unknowns", path), group="calibration")
    require_apart(spec, calibration)


def require_apart(spec: Request, calibration: Calibration) -> None:
    if isinstance(spec.task, Estimate):
        for name in calibration.unknowns.keys() & spec.task.estimated:
            message = "is in the 'calibration' too. It can be found only one way."
            raise SolveError.at(("task", *spec.task.place_of(name)), message)
    if isinstance(spec.task, Calibrate):
        for field in ("unknowns", "targets"):
            for name in set(getattr(calibration, field)) & set(getattr(spec.task, field)):
                message = "is in the task too. The two are solved together."
                raise SolveError.at(("calibration", field, name), message)


def retyped(spec: Spec, values: Mapping[str, object]) -> Spec:
    """The economy of `spec`, without its task, with other values at some dotted paths. Only fields are checked."""
    data = spec.editable().model_dump(exclude_none=True, exclude={"task", "calibration"})
    for path, value in {**spec.grid_following(values), **values}.items():
        data = replaced(data, path, value)
    return typed(type(spec), data)


def varied(spec: Spec, values: Mapping[str, object]) -> Spec:
    """The `retyped` spec, checked as a stationary economy."""
    return checked(retyped(spec, values))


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
        require_gradual(after, shock, place)
        require_levels(after, shock.parameter, levels, (*place, shock.field))
    require_start(spec, task)
    require_cohorts([spec], task)


def require_cohorts(agents: Iterable[Spec], task: Transition) -> None:
    """Refuse dates of birth at which nobody was born who lives to see the path."""
    longest = max((agent.age_grid.length for agent in agents if agent.age_grid), default=0.0)
    if task.cohorts and not longest:
        raise SolveError.at("task.cohorts", "needs an agent with a 'life_cycle' or a 'lifetime'.")
    if task.cohorts and task.cohorts[0] <= -longest:
        message = f"those born at {task.cohorts[0]:g} are gone by t = 0, since a life lasts {longest:g}."
        raise SolveError.at(("task", "cohorts", 0), message)


def require_start(spec: Spec, task: Transition) -> None:
    """Refuse a start, or a number of steps, that does not suit these agents."""
    if spec.has_finite_life and task.initial_distribution:
        message = (
            "with 'life_cycle', each cohort starts where the old equilibrium has it. Try 'redistribution'."
        )
        raise SolveError.at("task.initial_distribution", message)
    if task.redistribution and len(spec.axes()) > 1:
        message = "needs a model with one asset. Give an 'initial_distribution' instead."
        raise SolveError.at("task.redistribution", message)
    if isinstance(task.initial_distribution, Uniform):
        task.initial_distribution.require_ends("task.initial_distribution", spec.axes())
    if task.initial_distribution:
        task.initial_distribution.check(
            "task.initial_distribution", spec.axes(), spec.process, spec.regime_names(vars(spec))
        )
    size = spec.nodes * (task.step_count or 1)
    if size > MAX_NODE_DATES:
        message = f"nodes times dates is {size:,}; the limit is {MAX_NODE_DATES:,}."
        raise SolveError.at("task.steps", message, "too_large")


def require_levels(spec: Spec, path: str, levels: Sequence[Level], place: Place) -> None:
    """Refuse levels that the parameter cannot take even for a moment, such as a negative rate."""
    # The whole spec is validated only where an entry is least or greatest. For a list, its own part is at every level.
    if not levels:
        return
    entries = np.reshape(levels, (len(levels), -1))
    doubtful = [levels[entries.min(1).argmin()], levels[entries.max(1).argmax()]]
    group, _, field = path.partition(".")
    for level in levels if isinstance(levels[0], list) else ():
        try:
            revalidated(getattr(spec, group), {field: level})
        except ValidationError:
            doubtful.append(level)
            break
    for level in doubtful:
        try:
            retyped(spec, {path: level})
        except SolveError as error:
            raise blamed(error, place, "at this level") from None
