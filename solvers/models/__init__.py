"""Economies: what agents face at given prices, which market sets the prices, and what is reported."""

from solvers.models.aiyagari import Aiyagari
from solvers.models.control import Control
from solvers.models.entrepreneurs import Entrepreneurs
from solvers.models.growth import Growth
from solvers.models.hopenhayn import Hopenhayn
from solvers.models.household import Household
from solvers.models.housing import Housing
from solvers.models.huggett import Huggett
from solvers.models.life_cycle import LifeCycleHousehold
from solvers.models.menu_cost import MenuCost
from solvers.models.model import Model
from solvers.models.risky import RiskyHousehold
from solvers.models.stopping import Stopping
from solvers.models.two_asset import TwoAsset
from solvers.numerics.grids.mesh import Mesh
from solvers.specs import Spec

_ECONOMIES: dict[str, type[Model]] = {
    "household": Household,
    "huggett": Huggett,
    "aiyagari": Aiyagari,
    "growth": Growth,
    "two_asset": TwoAsset,
    "risky_asset": RiskyHousehold,
    "life_cycle": LifeCycleHousehold,
    "stopping": Stopping,
    "hopenhayn": Hopenhayn,
    "menu_cost": MenuCost,
    "control": Control,
    "housing": Housing,
    "entrepreneurs": Entrepreneurs,
}


def economy(spec: Spec) -> type[Model]:
    return _ECONOMIES[spec.variant]


def build(spec: Spec, mesh: Mesh) -> Model:
    return economy(spec)(spec, mesh)
