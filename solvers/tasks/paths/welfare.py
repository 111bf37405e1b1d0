"""Who gains from a path, in consumption."""

import numpy as np

from solvers.models.model import State, Warnings
from solvers.numerics.arrays import Array
from solvers.numerics.grids import bracket
from solvers.result import Tree, warning

# A smaller gain than this is rounding.
_NO_GAIN = 1e-9


def welfare(
    before: State, first: State, landing: Array, mass: Array, moved: list[str]
) -> tuple[Tree, Warnings]:
    """The share by which consumption in the old equilibrium would have to rise, for ever, to be as good as the path.

    Agents are distributed as `mass`, and start the path from `landing`. The parameters `moved` along it.
    """
    below, weight = bracket(first.model.mesh.first_axis, landing)
    weight = weight.reshape(-1, *[1] * (mass.ndim - 1))
    change = (1 - weight) * first.value[0][below] + weight * first.value[0][below + 1] - before.value[0]
    utility, enjoyed = before.model.consumption_value(before)
    rho, mean = (
        before.model.spec.discount_rate,
        float(np.vdot(before.policy.controls["consumption"], before.mass)),
    )
    gain = utility.equivalent(rho * enjoyed, rho * change, mean)
    pooled = utility.equivalent(rho * np.vdot(enjoyed, mass), rho * np.vdot(change, mass), mean)
    tree: Tree = {
        "gain": gain,
        "mean_gain": float(np.vdot(gain, mass)),
        "utilitarian_gain": float(pooled),
        "share_gaining": float(mass[gain > _NO_GAIN].sum()),
    }
    tastes = [path for path in moved if path.partition(".")[0] in before.model.tastes]
    if not tastes:
        return tree, []
    message = (
        f"Null for welfare: {tastes[0]} changes, and values under different preferences cannot be compared."
    )
    return {name: figure * np.nan for name, figure in tree.items()}, [warning("undefined_statistic", message)]
