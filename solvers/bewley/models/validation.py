"""From plain data to a typed spec, with every check that needs no solve. It loads no numba."""

from collections.abc import Mapping

from bewley.errors import SolveError
from bewley.models.economy import checks as general
from bewley.models.repeated import IN_TASK, alone, at_values, in_inner_task, require_paths
from bewley.specs import MODELS, EconomySpec, Request, Spec
from bewley.specs.checks import checked, typed
from bewley.specs.faults import shown
from bewley.specs.lenient import entry, tidied, word
from bewley.specs.repeats import Repeat
from bewley_client.text import suggest


def parse_spec(data: object) -> Request:
    """The typed spec. Raises SolveError for every fault that shows without solving."""
    if isinstance(data, Request):
        data = data.to_dict()
    if not isinstance(data, Mapping):
        raise SolveError.at((), f"must be an object with named fields, not {shown(data)}.")
    name = word(entry(data, "model"))
    if name is None:
        hint = (
            "This looks like a reply: send what is under its 'spec'."
            if "spec" in data
            else f"Choose from: {', '.join(MODELS)}."
        )
        raise SolveError.at("model", f"is required. {hint}")
    if not isinstance(name, str) or name not in MODELS:
        hint = suggest(name if isinstance(name, str) else "", MODELS)
        raise SolveError.at("model", f"there is no model {shown(name)}. {hint}")
    # Most specs are clean, and tidying takes longer than validating. But only a solve would find a target's fault.
    if not ("calibration" in data or (isinstance(task := data.get("task"), Mapping) and "targets" in task)):
        try:
            return checked_spec(typed(MODELS[name], data))
        except SolveError as error:
            if error.code != "invalid_spec":
                raise
    return checked_spec(typed(MODELS[name], tidied(data, MODELS[name])))


def checked_spec(spec: Request) -> Request:
    """The typed `spec`, after the checks that need the economy and its task together."""
    if isinstance(spec, EconomySpec):
        general.checked(spec)
    else:
        assert isinstance(spec, Spec)
        checked(spec)
    if isinstance(spec.task, Repeat):
        require_paths(spec)
        _check_inner(spec, spec.task)
    return spec


def _check_inner(spec: Request, task: Repeat) -> None:
    """Refuse a fault of the inner task that shows at both ends of the ranges, and at the spec's own values too."""
    faults = []
    for end in (0, 1, None) if task.of else ():
        values = {path: ends[end or 0] for path, ends in task.ranges.items()}
        # A change that the inner task does not list has no value of its own.
        kept = {path: x for path, x in values.items() if path.startswith(f"{IN_TASK}changes.")}
        try:
            checked_spec(at_values(alone(spec), kept if end is None else values))
            return
        except SolveError as error:
            faults.append(error)
    places = {tuple(place["pointer"] for place in each.errors) for each in faults}
    if len(places) == 1 and all(each.code in ("invalid_spec", "too_large") for each in faults):
        raise in_inner_task(faults[-1])
