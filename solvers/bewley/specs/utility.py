"""Preferences over consumption."""

from typing import Annotated, Literal

from pydantic import Field

from bewley.specs.base import Part, Positive

# A curvature within this of 1 is 1, or the constant in utility would drown its slope.
_LOGARITHMIC = 1e-6


class Crra(Part):
    """u(c) = c^(1 - gamma)/(1 - gamma), and log c at (or within 1e-6 of) gamma = 1."""

    type: Literal["crra"]
    gamma: Positive
    """Relative risk aversion."""


class Cara(Part):
    """u(c) = -exp(-theta c)/theta."""

    type: Literal["cara"]
    theta: Positive
    """Absolute risk aversion, per unit of consumption."""


class EpsteinZin(Part):
    """Duffie and Epstein's recursive utility. Its value is the constant consumption that is as good."""

    type: Literal["epstein_zin"]
    gamma: Positive
    """Relative risk aversion."""
    ies: Positive
    """The intertemporal elasticity of substitution."""


AnyUtility = Crra | Cara | EpsteinZin
SaverUtilitySpec = Annotated[AnyUtility, Field(discriminator="type")]


def recursive_aversion(utility: AnyUtility) -> float | None:
    return utility.gamma if utility.type == "epstein_zin" else None


def curvature(utility: AnyUtility) -> float:
    """The curvature of the flow of utility: gamma, theta or 1/ies."""
    if utility.type == "cara":
        return utility.theta
    exact = utility.gamma if utility.type == "crra" else 1 / utility.ies
    return 1.0 if abs(exact - 1) < _LOGARITHMIC else exact


UtilitySpec = Annotated[Crra | Cara, Field(discriminator="type")]
