"""From plain data to a typed spec, with every check that needs no solve. It loads no numba."""

from collections.abc import Mapping

from bewley.errors import SolveError
from bewley.models.economy import checks as general
from bewley.specs import MODELS, EconomySpec, Request, Spec
from bewley.specs.checks import checked, typed
from bewley.specs.faults import shown
from bewley.specs.lenient import entry, tidied, word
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
            return _checked(typed(MODELS[name], data))
        except SolveError as error:
            if error.code != "invalid_spec":
                raise
    return _checked(typed(MODELS[name], tidied(data, MODELS[name])))


def _checked(spec: Request) -> Request:
    if isinstance(spec, EconomySpec):
        return general.checked(spec)
    assert isinstance(spec, Spec)
    return checked(spec)
