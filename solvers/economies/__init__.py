"""Economies, and the agent and the report that each model joins to one."""

from solvers.agents.agent import Ahead
from solvers.agents.control.agent import Control
from solvers.agents.control.horizon import FiniteControl, FiniteControlReport
from solvers.agents.control.report import ControlReport
from solvers.agents.entrepreneurs import Entrepreneur, EntrepreneurReport
from solvers.agents.firms import Firms, IndustryReport
from solvers.agents.growth import GrowthReport, Planner
from solvers.agents.menu_cost import MenuCostReport, PriceSetter
from solvers.agents.savers.housing import Homeowner, HousingReport
from solvers.agents.savers.life import Life
from solvers.agents.savers.life_report import LifeReport
from solvers.agents.savers.report import SaverReport
from solvers.agents.savers.saver import Saver
from solvers.agents.savers.two_asset import TwoAsset
from solvers.agents.savers.two_asset_report import TwoAssetReport
from solvers.agents.stopping import Stopping, StoppingReport
from solvers.economies.aiyagari import Aiyagari
from solvers.economies.economy import Alone
from solvers.economies.entrepreneurs import Entrepreneurs
from solvers.economies.hopenhayn import Hopenhayn
from solvers.economies.huggett import Huggett
from solvers.economies.model import Model, Parts
from solvers.numerics.grids.mesh import Mesh
from solvers.specs import Spec

MODELS = {
    "household": Parts(Saver, SaverReport, Alone),
    "huggett": Parts(Saver, SaverReport, Huggett),
    "aiyagari": Parts(Saver, SaverReport, Aiyagari),
    "housing": Parts(Homeowner, HousingReport, Alone),
    "entrepreneurs": Parts(Entrepreneur, EntrepreneurReport, Entrepreneurs),
    "growth": Parts(Planner, GrowthReport, Alone),
    "two_asset": Parts(TwoAsset, TwoAssetReport, Alone),
    "stopping": Parts(Stopping, StoppingReport, Alone),
    "hopenhayn": Parts(Firms, IndustryReport, Hopenhayn),
    "menu_cost": Parts(PriceSetter, MenuCostReport, Alone),
    "control": Parts(Control, ControlReport, Alone),
}
FINITE = {
    "household": Parts(Life, LifeReport, Alone),
    "control": Parts(FiniteControl, FiniteControlReport, Alone),
}


def parts_of(spec: Spec) -> Parts:
    return (FINITE if spec.has_finite_life else MODELS)[spec.model]


def build(spec: Spec, mesh: Mesh, ahead: Ahead | None = None) -> Model:
    return Model(parts_of(spec), spec, mesh, ahead)
