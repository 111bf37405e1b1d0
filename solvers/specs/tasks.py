"""What to do with an economy."""

from typing import Annotated, Literal

from pydantic import Field

from solvers.specs.base import Part


class Stationary(Part):
    """The stationary equilibrium."""

    type: Literal["stationary"] = "stationary"


TaskSpec = Annotated[Stationary, Field(discriminator="type")]
