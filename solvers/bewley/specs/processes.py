"""An exogenous process of any type, products of them included."""

import math
from dataclasses import replace
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bewley.errors import SolveError
from bewley.numerics.markov.chains import Chain, product
from bewley.numerics.processes.sizes import factor_points
from bewley.specs.base import Listed, Positive
from bewley.specs.diffusions import Diffusion, Diffusive
from bewley.specs.jumps import Markov, Poisson, Process, limit_states
from bewley.specs.normal import Ar1, JumpDrift, LogOu, Ou

__all__ = ["Diffusive", "Process", "ProcessSpec", "diffusions_in"]

_Factor = Poisson | Markov | Ou | LogOu | Ar1 | JumpDrift | Diffusion


class Product(Process):
    """Independent processes whose levels multiply, such as persistent and transitory income."""

    type: Literal["product"]
    factors: Annotated[
        Listed[Annotated[_Factor, Field(discriminator="type")]], Field(min_length=1, max_length=5)
    ]
    mean: Positive | None = None
    """If given, the levels are rescaled to this mean."""

    @model_validator(mode="after")
    def _is_small(self) -> Self:
        limit_states(self.states, "factors")
        return self

    def sized(self) -> Self:
        given = [each.states for each in self.factors if not isinstance(each, Diffusive) or each.grid.size]
        points = factor_points(math.prod(given), len(self.factors) - len(given))
        factors = [each.as_factor(points) if isinstance(each, Diffusive) else each for each in self.factors]
        return self.model_copy(update={"factors": factors})

    @property
    def states(self) -> int:
        return math.prod(each.states for each in self.sized().factors)

    @property
    def names(self) -> frozenset[str]:
        return frozenset(name for each in self.factors for name in each.names)

    def chain(self, path: str, parameters: dict[str, float]) -> Chain:
        factors = [
            each.chain(f"{path}.factors.{k}", parameters) for k, each in enumerate(self.sized().factors)
        ]
        chain, mean = product(factors), math.prod(factor.mean for factor in factors)
        if self.mean is None:
            return chain
        if not mean > 0:
            message = f"cannot be reached by rescaling levels whose mean is {mean:g}."
            raise SolveError.at(f"{path}.mean", message)
        return replace(chain, levels=chain.levels * (self.mean / mean))

    def completed(self) -> Self:
        return self.model_copy(update={"factors": [each.completed() for each in self.sized().factors]})

    def editable(self) -> Self:
        return self.model_copy(update={"factors": [each.editable() for each in self.factors]})

    def warnings(self, path: str) -> list[dict[str, str]]:
        return [note for k, each in enumerate(self.factors) for note in each.warnings(f"{path}.factors.{k}")]


ProcessSpec = Annotated[_Factor | Product, Field(discriminator="type")]


def diffusions_in(process: Process | None, path: str) -> dict[str, Diffusive]:
    """The process at `path`, or each of its factors, that has a grid."""
    parts = {path: process}
    if isinstance(process, Product):
        parts = {f"{path}.factors.{k}": each for k, each in enumerate(process.factors)}
    return {place: part for place, part in parts.items() if isinstance(part, Diffusive)}
