"""Specs: what a caller may ask for. Importing them loads no numba."""

from bewley.specs.control import ControlSpec
from bewley.specs.economy import EconomySpec
from bewley.specs.entrepreneurs import EntrepreneursSpec
from bewley.specs.growth import GrowthSpec
from bewley.specs.household import HouseholdSpec
from bewley.specs.housing import HousingSpec
from bewley.specs.markets import AiyagariSpec, HuggettSpec
from bewley.specs.request import Request
from bewley.specs.spec import Spec
from bewley.specs.stopping import HopenhaynSpec, MenuCostSpec, StoppingSpec
from bewley.specs.two_asset import TwoAssetSpec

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
