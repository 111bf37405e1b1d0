"""Specs: what a caller may ask for. Importing them loads no numba."""

from collections.abc import Mapping

from solvers.errors import SolveError, suggest
from solvers.specs.checks import checked, typed
from solvers.specs.control import ControlSpec
from solvers.specs.entrepreneurs import EntrepreneursSpec
from solvers.specs.faults import shown
from solvers.specs.general import checks as general
from solvers.specs.general.spec import EconomySpec
from solvers.specs.growth import GrowthSpec
from solvers.specs.household import HouseholdSpec
from solvers.specs.housing import HousingSpec
from solvers.specs.lenient import entry, tidied, word
from solvers.specs.markets import AiyagariSpec, HuggettSpec
from solvers.specs.request import Request
from solvers.specs.spec import Spec
from solvers.specs.stopping import HopenhaynSpec, MenuCostSpec, StoppingSpec
from solvers.specs.two_asset import TwoAssetSpec

__all__ = [
    "AiyagariSpec",
    "ControlSpec",
    "EconomySpec",
    "EntrepreneursSpec",
    "GrowthSpec",
    "HopenhaynSpec",
    "HouseholdSpec",
    "HousingSpec",
    "HuggettSpec",
    "MenuCostSpec",
    "Request",
    "Spec",
    "StoppingSpec",
    "TwoAssetSpec",
    "parse_spec",
]

MODELS: dict[str, type[Request]] = {
    "household": HouseholdSpec,
    "huggett": HuggettSpec,
    "aiyagari": AiyagariSpec,
    "growth": GrowthSpec,
    "housing": HousingSpec,
    "entrepreneurs": EntrepreneursSpec,
    "two_asset": TwoAssetSpec,
    "stopping": StoppingSpec,
    "hopenhayn": HopenhaynSpec,
    "menu_cost": MenuCostSpec,
    "control": ControlSpec,
    "economy": EconomySpec,
}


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
