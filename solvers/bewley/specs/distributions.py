"""Where agents start."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from bewley.errors import SolveError
from bewley.numerics.arrays import Array
from bewley.specs.base import Listed, NonNegative, Number, Part, one_of
from bewley.specs.grid import Axis
from bewley.specs.processes import Diffusive, Process, diffusions_in
from bewley_client.text import suggest

# Levels that differ by less than this share are one: a level copied from a result keeps ten digits.
_SAME_LEVEL = 1e-9
# Masses that were saved to a few digits miss a sum of 1 by less than this.
_MASS_ROUNDING = 1e-3


class Uniform(Part):
    """An even density over the grid, and the same mass in each exogenous state."""

    type: Literal["uniform"]

    def check(self, path: str, axes: dict[str, Axis], process: Process | None, regimes: list[str]) -> None:
        """Every grid has one."""

    def require_ends(self, path: str, axes: dict[str, Axis]) -> None:
        """Where the start is never forgotten, the solver's choice of a top would decide the answer."""
        for name, axis in axes.items():
            if axis.high is None:
                raise SolveError.at(path, f"a uniform distribution needs an end: give grid.{name}.max.")


def matching_levels(levels: Array, z: float) -> np.ndarray:
    return np.isclose(levels, z, _SAME_LEVEL, 0)


def require_level(z: float, process: Process, path: str) -> None:
    if isinstance(process, Diffusive):
        levels = process.levels()
        is_level = levels[0] <= z <= levels[-1]
    elif diffusions_in(process, ""):
        raise SolveError.at(path, "does not say where each factor of the product is. Leave it out.")
    else:
        levels = process.chain("", {}).levels
        is_level = matching_levels(levels, z).any()
    if not is_level:
        among = f"from {levels[0]:g} to {levels[-1]:g}" if len(levels) > 8 else levels.tolist()
        raise SolveError.at(path, f"must be a level of the process, {among}, not {z:g}.")


class Point(Part):
    """Everyone at one point. Between nodes, the mass is split so as to keep its mean."""

    type: Literal["point"]
    at: dict[str, Number]
    """A value for each axis. Without `z`, the exogenous state has its stationary distribution."""
    regime: str | None = None
    """Of a `control` agent that has regimes. By default, the first."""

    def check(self, path: str, axes: dict[str, Axis], process: Process | None, regimes: list[str]) -> None:
        if self.regime not in (None, *regimes):
            raise SolveError.at(
                f"{path}.regime", f"there is no such regime. {suggest(self.regime or '', regimes)}"
            )
        known = [*axes, "z"] if process else list(axes)
        for name in self.at.keys() - known:
            raise SolveError.at((*path.split("."), "at", name), f"unknown axis. {suggest(name, known)}")
        for name, axis in axes.items():
            if name not in self.at:
                raise SolveError.at(f"{path}.at.{name}", "is required.")
            low = -np.inf if axis.low is None else axis.low
            high = np.inf if axis.high is None else axis.high
            if not low <= self.at[name] <= high:
                raise SolveError.at(f"{path}.at.{name}", f"must lie on the grid, from {low:g} to {high:g}.")
        if process and "z" in self.at:
            require_level(self.at["z"], process, f"{path}.at.z")


_Table = Listed[Listed[NonNegative]]


class Mass(Part):
    """Each node's probability, indexed like the arrays of a result. It needs a complete grid."""

    type: Literal["mass"]
    mass: Annotated[
        _Table
        | Listed[_Table]
        | Listed[NonNegative]
        | Listed[Listed[_Table]]
        | Listed[Listed[Listed[_Table]]],
        one_of("nested lists of masses, none of them negative"),
    ]

    def check(self, path: str, axes: dict[str, Axis], process: Process | None, regimes: list[str]) -> None:
        for name, axis in axes.items():
            if axis.high is None or axis.size is None:
                message = f"masses belong to nodes, so grid.{name} needs max and points, or nodes."
                raise SolveError.at(path, message)
        if any(each.grid.size is None for each in diffusions_in(process, "").values()):
            raise SolveError.at(path, "masses belong to nodes, so the process's grid needs its points.")
        shape = (*(axis.size for axis in axes.values()), *([process.states] if process else []))
        shape += (len(regimes),) if regimes else ()
        try:
            mass = np.array(self.mass)
        except ValueError:
            raise SolveError.at(
                f"{path}.mass", f"has rows of unequal length; the grid's shape is {shape}."
            ) from None
        if mass.shape != shape:
            raise SolveError.at(f"{path}.mass", f"has the shape {mass.shape}, but the grid's is {shape}.")
        if not abs(mass.sum() - 1) < _MASS_ROUNDING:
            message = f"must sum to 1, not {mass.sum():.6g}. It is mass, not density."
            raise SolveError.at(f"{path}.mass", message)


DistributionSpec = Annotated[Uniform | Point | Mass, Field(discriminator="type")]
