"""Economies, and the agent and the report that each model joins to one. Only those that are used are loaded."""

from functools import cache
from pkgutil import resolve_name
from typing import Any

from bewley.blocks.block import Ahead
from bewley.models.model import Model, Parts
from bewley.numerics.grids.mesh import Mesh
from bewley.specs import Spec

MODELS = {
    "household": ("blocks.savers.saver:Saver", "blocks.savers.report:SaverReport", "models.economy:Alone"),
    "huggett": ("blocks.savers.saver:Saver", "blocks.savers.report:SaverReport", "models.huggett:Huggett"),
    "aiyagari": (
        "blocks.savers.saver:Saver",
        "blocks.savers.report:SaverReport",
        "models.aiyagari:Aiyagari",
    ),
    "housing": (
        "blocks.savers.housing:Homeowner",
        "blocks.savers.housing:HousingReport",
        "models.economy:Alone",
    ),
    "entrepreneurs": (
        "blocks.entrepreneurs:Entrepreneur",
        "blocks.entrepreneurs:EntrepreneurReport",
        "models.entrepreneurs:Entrepreneurs",
    ),
    "growth": ("blocks.growth:Planner", "blocks.growth:GrowthReport", "models.economy:Alone"),
    "two_asset": (
        "blocks.two_asset.block:TwoAsset",
        "blocks.two_asset.report:TwoAssetReport",
        "models.economy:Alone",
    ),
    "stopping": ("blocks.stopping:Stopping", "blocks.stopping:StoppingReport", "models.economy:Alone"),
    "hopenhayn": ("blocks.firms:Firms", "blocks.firms:IndustryReport", "models.hopenhayn:Hopenhayn"),
    "menu_cost": (
        "blocks.menu_cost:PriceSetter",
        "blocks.menu_cost:MenuCostReport",
        "models.economy:Alone",
    ),
    "control": (
        "blocks.control.block:Control",
        "blocks.control.report:ControlReport",
        "models.economy:Alone",
    ),
}
FINITE = {
    "household": (
        "blocks.savers.life:Life",
        "blocks.savers.life_report:LifeReport",
        "models.economy:Alone",
    ),
    "control": (
        "blocks.control.horizon:FiniteControl",
        "blocks.control.horizon_report:FiniteControlReport",
        "models.economy:Alone",
    ),
}


@cache
def _loaded(parts: tuple[Any, Any, Any]) -> Parts:
    """Each is a class, or the name of one."""
    return Parts(*(resolve_name(f"bewley.{each}") if isinstance(each, str) else each for each in parts))


def parts_of(spec: Spec) -> Parts:
    return _loaded((FINITE if spec.has_finite_life else MODELS)[spec.model])


def build(spec: Spec, mesh: Mesh, ahead: Ahead | None = None) -> Model:
    return Model(parts_of(spec), spec, mesh, ahead)
