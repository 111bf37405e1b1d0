"""Specs: what a caller may ask for. Importing them loads no numba."""

from collections.abc import Mapping

import numpy as np
from pydantic import ValidationError

from solvers.errors import SolveError, suggest
from solvers.specs.faults import explain, shown
from solvers.specs.one_asset import AiyagariSpec, HouseholdSpec, HuggettSpec
from solvers.specs.paths import replaced
from solvers.specs.spec import Spec

__all__ = ["MODELS", "AiyagariSpec", "HouseholdSpec", "HuggettSpec", "Spec", "parse_spec"]

MODELS: dict[str, type[Spec]] = {
    "household": HouseholdSpec,
    "huggett": HuggettSpec,
    "aiyagari": AiyagariSpec,
}


def parse_spec(data: object) -> Spec:
    """The typed spec. Raises SolveError for every fault that shows without solving."""
    with np.errstate(all="ignore"):
        spec = _typed(data.to_dict() if isinstance(data, Spec) else data)
        spec.check_size()
        spec.task.check(spec)
        if spec.task.solves_spec_as_given:
            spec.check_economics()
    return spec


def varied(spec: Spec, values: Mapping[str, object]) -> Spec:
    """The stationary economy of `spec` with other values at some dotted paths, checked like any spec."""
    data = spec.editable().to_dict() | {"task": {"type": "stationary"}}
    for path, value in values.items():
        data = replaced(data, path, value)
    return parse_spec(data)


def _typed(data: object) -> Spec:
    if not isinstance(data, Mapping):
        message = f"a spec is an object with named fields, not {shown(data)}."
        raise SolveError("invalid_spec", message, [{"pointer": "", "message": message}])
    name = data.get("model")
    if name is None:
        raise SolveError.at("model", f"is required. Choose from: {', '.join(MODELS)}.")
    if not isinstance(name, str) or name not in MODELS:
        hint = suggest(name if isinstance(name, str) else "", MODELS)
        raise SolveError.at("model", f"there is no model {shown(name)}. {hint}")
    try:
        return MODELS[name].model_validate(dict(data))
    except ValidationError as error:
        raise explain(error, data) from None
