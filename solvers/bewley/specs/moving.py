"""Which parameters a task may move, and to what levels."""

from collections.abc import Iterable, Mapping

import numpy as np

from bewley.errors import Place, SolveError
from bewley.numerics.formulas.parser import FormulaError, parse_formula
from bewley.specs.dynamics import Level, Shock
from bewley.specs.linear import Disturbance
from bewley.specs.paths import PathError, formulas_in, lookup
from bewley.specs.spec import Spec

# A last level within this share of the long-run value is that value.
_SAME = 1e-9
NO_SLOPE = "a threshold in a policy, or one in z that the shock moves, has no derivative on a grid. Use a 'transition'."
# Fields, at any depth, that say how a model is solved and reported, or that set its axes.
_OF_THE_GRID = {
    "grid",
    "differences",
    "statistics",
    "initial_distribution",
    "length",
    "lifetime",
    "steps",
    "scheme",
}
# Within this distance of log utility, the constant 1/(1 - gamma) swamps any difference in values.
_NEAR_LOG = 0.01


def parameter_at(
    spec: Spec, path: str, place: Place, *, may_be_list: bool = False, group: str = "task"
) -> Level | str | None:
    """The value of the parameter that the task's field at `place` names."""
    try:
        value: Level | str | None = lookup(spec, path)
        if value is None and path in ("rho", "beta"):
            other = "rho" if path == "beta" else "beta"
            raise PathError(f"the spec gives '{other}', so name that, or give '{path}' in its place.")
        if isinstance(value, list) and not may_be_list:
            entry = ".0.1" if value and isinstance(value[0], list) else ".0"
            raise PathError(f"'{path}' is a list. Name one entry, as in '{path}{entry}'.")
    except PathError as error:
        raise SolveError.at((group, *place), str(error)) from None
    return value


def moving_parameter(spec: Spec, path: str, place: Place, *, may_be_list: bool = True) -> Level | str | None:
    value = parameter_at(spec, path, place, may_be_list=may_be_list)
    if _OF_THE_GRID & set(path.split(".")) and not path.startswith("parameters."):
        message = f"'{path}' cannot move along a path, which keeps one grid throughout."
        raise SolveError.at(("task", *place), message)
    return value


def blamed(error: SolveError, place: Place, context: str) -> SolveError:
    """`error`, which a value in the task caused elsewhere, retold at the task's field."""
    return SolveError.at(("task", *place), f"{context}, {error}", error.code)


def require_shape(value: object, like: object, place: Place) -> None:
    def shape(x: object) -> object:
        return [shape(item) for item in x] if isinstance(x, list) else None

    if shape(value) != shape(like):
        expected = f"a list of the shape {np.shape(like)}" if isinstance(like, list) else "one value"
        raise SolveError.at(("task", *place), f"should be {expected}, like the parameter that it replaces.")


def shock_extremes(shock: Shock, rest: object, parameters: Mapping[str, float], place: Place) -> list[Level]:
    """The levels that a shock names, once it is seen to return to `rest`."""
    if not isinstance(rest, float | list):
        message = f"give {shock.parameter} a number in the spec, to return to."
        raise SolveError.at(("task", *place, "parameter"), message)
    field = shock.field
    if shock.size is not None and not np.any(rest):
        message = f"is a share of the resting value of {shock.parameter}, which is 0. Give 'initial' instead."
        raise SolveError.at(("task", *place, field), message)
    levels = shock.path if isinstance(shock.path, list) else []
    if shock.path is None:
        levels = [shock.first(rest)]
    if isinstance(shock.path, str):
        require_shape(0.0, rest, (*place, field))
        try:
            parse_formula(shock.path).require_names(["t", *parameters])
        except FormulaError as error:
            raise SolveError.at(("task", *place, field), str(error)) from None
    for level in levels:
        require_shape(level, rest, (*place, field))
    if shock.times is not None and not np.allclose(levels[-1], rest, rtol=_SAME, atol=0):
        message = (
            f"must end at the long-run value, {rest}. To make its last level permanent, add it to 'changes'."
        )
        raise SolveError.at(("task", *place, field), message)
    return levels


def require_gradual(spec: Spec, shock: Shock, place: Place) -> None:
    """Refuse a borrowing limit, or another bound, that jumps at dates."""
    if shock.parameter.endswith(spec.bound_fields) and shock.times is not None:
        message = "debt cannot be repaid at once, so the limit cannot jump at dates. Give its path as a formula in t."
        raise SolveError.at(("task", *place, "times"), message)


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
        message = f"no derivative can be taken, since {cause}. Use a 'transition'."
        raise SolveError.at(("task", *place), message)
    return level


def no_slope_in(spec: Spec, path: str) -> str:
    """Why agents have no first-order response to that parameter, if they have none."""
    if path in spec.bound_fields:
        return "debt cannot be repaid at once, so the limit cannot jump"
    if path in spec.stocks:
        return f"{path} is a stock that households hold, so it cannot jump"
    # On a grid, a tiny shock moves nobody across a threshold, and so would seem to do nothing there.
    apart = {"means", "definitions", "task", "calibration", "grid", "solver"}
    compared = set[str]()
    for field, text in formulas_in(spec.model_dump(exclude=apart, exclude_none=True)):
        if not (field.endswith(".when") and _lies_on_an_axis(spec, text)):
            compared |= spec.formula(text).compared
    if path.removeprefix("parameters.") in compared:
        return f"{path} is a threshold in a formula"
    utility = spec.preferences
    is_curvature = utility and path == ("utility.ies" if utility.type == "epstein_zin" else "utility.gamma")
    if is_curvature and abs(lookup(spec, path) - 1) < _NEAR_LOG:
        return f"utility has an infinite constant where {path} is 1"
    return ""


def _lies_on_an_axis(spec: Spec, source: float | str) -> bool:
    """Whether the formula's thresholds are in the states that have nodes, between which they are placed."""
    return not spec.formula(source).compared.isdisjoint(spec.axes())


def thresholds(spec: Spec, moved: Iterable[str]) -> list[str]:
    """The `means` with a threshold in a policy, or with one in z that the parameters that are `moved` shift."""
    place = {*spec.axes(), "z", *spec.parameters, *spec.regime_names(vars(spec))}
    fixed = place - {path.removeprefix("parameters.") for path in moved}

    def is_jumpy(source: float | str) -> bool:
        compared = spec.formula(source).compared
        # Means are averaged over each step of age, so a threshold in age lies between nodes too.
        if spec.age_grid and "age" in compared:
            return bool(compared - place - {"age"})
        return bool(compared - (place if _lies_on_an_axis(spec, source) else fixed))

    return [name for name, source in (spec.means or {}).items() if is_jumpy(source)]
