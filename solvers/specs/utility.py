"""Preferences over consumption."""

from typing import Annotated, Literal

from pydantic import Field

from solvers.specs.base import Part, Positive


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


UtilitySpec = Annotated[Crra | Cara, Field(discriminator="type")]
