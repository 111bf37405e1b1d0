"""The spec that a sweep or a search solves at one point: that of its inner task, with other values at some paths."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from bewley.errors import Place, SolveError
from bewley.models.economy.system import system_of
from bewley.specs import EconomySpec, Request, Spec
from bewley.specs.checks import typed
from bewley.specs.moving import parameter_at
from bewley.specs.repeats import Repeat
from bewley.specs.tasks import Calibrate
from bewley_client.text import suggest

IN_TASK = "task.of."
_IN_TARGETS = "calibration.targets."
# A number may be added to these groups of a task, under a dotted path of its own.
_OPEN_GROUPS = ("changes", "initial_values")


def alone(spec: Request) -> Request:
    """The spec with the task that it repeats, unchecked."""
    assert isinstance(spec.task, Repeat)
    return spec.model_copy(update={"task": spec.task.inner})


def at_values(inner: Request, values: Mapping[str, float]) -> Request:
    """The `inner` spec with those `values`. Only its fields are checked."""
    following = inner.grid_following(values) if isinstance(inner, Spec) else {}
    data = (inner.editable() if isinstance(inner, Spec) else inner).to_dict()
    for path, value in {**following, **values}.items():
        group, *rest = path.split(".")
        if group == "agents" and isinstance(inner, EconomySpec) and rest[1] not in data[group][rest[0]]:
            # The agent leaves it to its default.
            data[group][rest[0]][rest[1]] = system_of(inner).agents[rest[0]].to_dict().get(rest[1])
        holder, key = _holder(data, _inner_path(path))
        holder[key] = value
    return typed(type(inner), data)


def own_value(inner: Request, path: str) -> float | None:
    """The number that the spec itself has at `path`, if any."""
    with suppress(LookupError, TypeError):
        holder, key = _holder(inner.to_dict(), _inner_path(path))
        return float(holder[key]) if isinstance(holder[key], int | float) else None
    return None


def _inner_path(path: str) -> str:
    return path.replace(IN_TASK, "task.", 1) if path.startswith(IN_TASK) else path


def _holder(data: Any, path: str) -> tuple[Any, str | int]:
    """The dict or list in plain `data` that holds the `path`, and the key there. A key may itself have dots."""
    key, _, rest = path.partition(".")
    if isinstance(data, list):
        if not (key.isdecimal() and int(key) < len(data)):
            raise LookupError(f"Its entries count from 0 to {len(data) - 1}.")
        return _holder(data[int(key)], rest) if rest else (data, int(key))
    if not isinstance(data, dict):
        raise LookupError(f"There is no '{key}' in a number or a formula.")
    if path in data or not rest:
        return data, path
    if key in _OPEN_GROUPS and not any(rest.startswith(f"{each}.") for each in data.setdefault(key, {})):
        return data[key], rest
    for each in data:
        if path.startswith(f"{each}."):
            return _holder(data[each], path.removeprefix(f"{each}."))
    raise LookupError(suggest(key, data))


def in_inner_task(error: SolveError) -> SolveError:
    """The `error` of an inner spec, with the fields of its task named where the user wrote them."""
    errors, detail = [], error.detail
    for each in error.errors:
        if each["pointer"].startswith("/task/"):
            dotted = each["pointer"][1:].replace("/", ".")
            detail = detail.replace(f"{dotted}:", f"{dotted.replace('task.', IN_TASK, 1)}:")
            each = each | {"pointer": each["pointer"].replace("/task/", "/task/of/", 1)}
        errors.append(each)
    return SolveError(error.code, detail, errors)


def require_paths(spec: Request) -> None:
    """Refuse a path of a sweep or a search that names no number which it may move."""
    task, inner = spec.task, alone(spec)
    assert isinstance(task, Repeat)
    found = dict(task.inner.unknowns) if isinstance(task.inner, Calibrate) else {}
    found |= spec.calibration.unknowns if spec.calibration and task.recalibrate else {}
    for path in task.ranges:
        place = "task", *task.place_of(path)
        if path in found:
            raise SolveError.at(place, "is found by the calibration, which is met again at each value.")
        if path.startswith(_IN_TARGETS) and not task.recalibrate:
            raise SolveError.at(place, "a target can move only if 'recalibrate' is true.")
        if path.startswith((IN_TASK, _IN_TARGETS)):
            _require_number(inner, path, place)
        elif path.startswith("task."):
            hint = f"Did you mean '{path.replace('task.', IN_TASK, 1)[:100]}'?"
            raise SolveError.at(place, f"the task that is repeated is under 'of'. {hint}")
        elif isinstance(spec, Spec):
            parameter_at(spec, path, place[1:])
        elif isinstance(spec, EconomySpec):
            system_of(spec).symbol(path, place)


def _require_number(inner: Request, path: str, place: Place) -> None:
    data = inner.model_dump()
    data["task"] |= {name: {} for name in _OPEN_GROUPS if data["task"].get(name, 0) is None}
    try:
        holder, key = _holder(data, _inner_path(path))
        is_added = any(holder is data["task"].get(name) for name in _OPEN_GROUPS)
        if isinstance(holder, dict) and key not in holder and not is_added:
            raise LookupError(suggest(str(key), holder))
    except LookupError as error:
        raise SolveError.at(place, f"the spec has no parameter '{path[:100]}'. {error}") from None
    if not isinstance(holder.get(key) if isinstance(holder, dict) else holder[key], int | float | None):
        raise SolveError.at(place, f"'{path}' is not a number. Name one, after a dot.")
