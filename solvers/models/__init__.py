"""Economies: what agents face at given prices, which market sets the prices, and what is reported."""

from solvers.models.aiyagari import Aiyagari
from solvers.models.household import Household
from solvers.models.huggett import Huggett
from solvers.models.model import Model
from solvers.numerics.mesh import Mesh
from solvers.specs import Spec

_ECONOMIES: dict[str, type[Model]] = {"household": Household, "huggett": Huggett, "aiyagari": Aiyagari}


def economy(spec: Spec) -> type[Model]:
    return _ECONOMIES[spec.model]


def build(spec: Spec, mesh: Mesh) -> Model:
    return economy(spec)(spec, mesh)
