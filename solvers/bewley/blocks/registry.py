"""Which block each kind of spec makes. Only those that are used are loaded."""

from pkgutil import resolve_name
from typing import NamedTuple

from bewley.blocks.agent import Agent
from bewley.blocks.block import Block, mesh_of
from bewley.blocks.report import Report
from bewley.specs import MODELS, Spec
from bewley.specs.economy import AGENTS


class Kind(NamedTuple):
    agent: type[Agent[Spec]]
    report: type[Report]
    block: type[Block] = Block


_SAVER = "savers.saver:Saver", "savers.report:SaverReport"
# By the spec's `kind`.
_OURS = {
    "household": _SAVER,
    "huggett": _SAVER,
    "aiyagari": _SAVER,
    "housing": ("savers.housing:Homeowner", "savers.housing:HousingReport"),
    "entrepreneurs": ("entrepreneurs:Entrepreneur", "entrepreneurs:EntrepreneurReport"),
    "growth": ("growth:Planner", "growth:GrowthReport"),
    "two_asset": ("two_asset.agent:TwoAsset", "two_asset.report:TwoAssetReport"),
    "stopping": ("stopping:Stopping", "stopping:StoppingReport"),
    "hopenhayn": ("firms:Firms", "firms:IndustryReport"),
    "menu_cost": ("menu_cost:PriceSetter", "menu_cost:MenuCostReport"),
    "control": ("control.agent:Control", "control.report:ControlReport"),
    "finite household": ("savers.life:Life", "savers.life_report:LifeReport", "ages:AgedBlock"),
    "finite control": (
        "control.horizon:FiniteControl",
        "control.horizon_report:FiniteControlReport",
        "ages:AgedBlock",
    ),
}
_KINDS: dict[str, Kind] = {}


def register(model: str, spec: type[Spec], agent: type[Agent[Spec]], report: type[Report]) -> None:
    """Add a model to this process. It can then be solved alone, and be an agent of an `economy`, in every task."""
    MODELS[model] = AGENTS[model] = spec
    _KINDS[model] = Kind(agent, report)


def kind_of(spec: Spec) -> Kind:
    name = f"finite {spec.model}" if spec.has_finite_life else spec.model
    if name not in _KINDS:
        _KINDS[name] = Kind(*(resolve_name(f"bewley.blocks.{each}") for each in _OURS[name]))
    return _KINDS[name]


def block_of(spec: Spec, factor: float = 1.0, but: str = "") -> Block:
    """The block on the spec's complete grid, with `factor` times the cells on each axis `but` one."""
    kind = kind_of(spec)
    return kind.block(kind.agent(spec, mesh_of(spec, factor, but)), kind.report)
