"""Which block each kind of spec makes. Only those that are used are loaded."""

from functools import cache
from pkgutil import resolve_name
from typing import NamedTuple

from bewley.blocks.agent import Agent
from bewley.blocks.block import Block, mesh_of
from bewley.blocks.report import Report
from bewley.specs import (
    MODELS,
    ControlSpec,
    GrowthSpec,
    HopenhaynSpec,
    HousingSpec,
    MenuCostSpec,
    Spec,
    StoppingSpec,
    TwoAssetSpec,
)
from bewley.specs.economy import AGENTS
from bewley.specs.entrepreneurs import OccupationSpec
from bewley.specs.savers import SaverSpec
from bewley.specs.stopping import HopenhaynAgentSpec, StoppingAgentSpec


class Kind(NamedTuple):
    agent: type[Agent[Spec]]
    report: type[Report]
    block: type[Block] = Block


_STATED = "control.stated:StatedBlock"
# Each spec class's agent, report and block, under `bewley.blocks`. A subclass has those of its nearest base.
_FOR_EVER: dict[type, tuple[str, ...]] = {
    SaverSpec: ("savers.saver:Saver", "savers.report:SaverReport"),
    HousingSpec: ("savers.housing:Homeowner", "savers.housing:HousingReport"),
    OccupationSpec: ("entrepreneurs:Entrepreneur", "entrepreneurs:EntrepreneurReport"),
    GrowthSpec: ("growth:Planner", "growth:GrowthReport"),
    TwoAssetSpec: ("two_asset.agent:TwoAsset", "two_asset.report:TwoAssetReport"),
    StoppingSpec: ("stopping:Stopping", "stopping:StoppingReport", _STATED),
    StoppingAgentSpec: ("control.stated:Stated", "stopping:ReplacedReport", _STATED),
    HopenhaynSpec: ("firms:Firms", "firms:IndustryReport", _STATED),
    HopenhaynAgentSpec: ("firms:Firms", "firms:FirmsReport", _STATED),
    MenuCostSpec: ("control.stated:Stated", "menu_cost:MenuCostReport", _STATED),
    ControlSpec: ("control.agent:Control", "control.report:ControlReport"),
}
_FINITE: dict[type, tuple[str, ...]] = {
    SaverSpec: ("savers.life:Life", "savers.life_report:LifeReport", "ages:AgedBlock"),
    ControlSpec: (
        "control.horizon:FiniteControl",
        "control.horizon_report:FiniteControlReport",
        "ages:AgedBlock",
    ),
}
_WITH_MOVES = ("control.agent:Control", "control.moves_report:MovesReport", "control.block:MovesBlock")
_FINITE_WITH_MOVES = (
    "control.horizon_moves:FiniteMoves",
    "control.horizon_moves:FiniteMovesReport",
    "ages:AgedBlock",
)
_WITH_LIFETIME = (
    "control.lifetime.agent:Lifetime",
    "control.lifetime.report:LifetimeReport",
    "control.lifetime.block:LifetimeBlock",
)
REGISTERED: dict[type[Spec], Kind] = {}


def register(model: str, spec: type[Spec], agent: type[Agent[Spec]], report: type[Report] = Report) -> None:
    """Add a model to this process. It can then be solved alone, and be an agent of an `economy`, in every task."""
    if model in MODELS:
        raise ValueError(f"there is a model '{model}' already")
    MODELS[model] = AGENTS[model] = spec
    REGISTERED[spec] = Kind(agent, report)


def kind_of(spec: Spec) -> Kind:
    if isinstance(spec, ControlSpec) and spec.lifetime:
        return _loaded(_WITH_LIFETIME)
    if isinstance(spec, ControlSpec) and spec.has_moves and not spec.has_finite_life:
        return _loaded(_WITH_MOVES)
    if isinstance(spec, ControlSpec) and not spec.has_only_plain_jumps:
        return _loaded(_FINITE_WITH_MOVES)
    return REGISTERED.get(type(spec)) or _built_in(type(spec), spec.has_finite_life)


@cache
def _built_in(spec: type[Spec], is_finite: bool) -> Kind:
    table = _FINITE if is_finite else _FOR_EVER
    base = next(each for each in spec.__mro__ if each in table)
    return _loaded(table[base])


@cache
def _loaded(names: tuple[str, ...]) -> Kind:
    return Kind(*(resolve_name(f"bewley.blocks.{name}") for name in names))


def block_of(spec: Spec, factor: float = 1.0, but: str = "") -> Block:
    """The block on the spec's complete grid, with `factor` times the cells on each axis `but` one."""
    kind = kind_of(spec)
    return kind.block(kind.agent(spec, mesh_of(spec, factor, but)), kind.report)
