"""An exogenous process of any type."""

from typing import Annotated

from pydantic import Field

from solvers.specs.diffusions import Diffusion, Diffusive, LogOu, Ou
from solvers.specs.jumps import Markov, Poisson, Process

__all__ = ["Diffusive", "Process", "ProcessSpec"]

ProcessSpec = Annotated[Poisson | Markov | Ou | LogOu | Diffusion, Field(discriminator="type")]
