"""Who gains from a path, in consumption."""

from contextlib import suppress

import numpy as np

from bewley.blocks.block import BlockState
from bewley.blocks.landing import Landing
from bewley.blocks.report import Warnings
from bewley.numerics.arrays import Array
from bewley.numerics.markov.entry_exit import Renewing
from bewley.specs import Spec
from bewley.specs.paths import PathError, lookup
from bewley_client.results.tree import Tree, leaves, nest, warning

# A smaller gain than this is rounding.
NO_GAIN = 1e-9


def welfare(
    before: BlockState, first: BlockState, landing: Landing, mass: Array, moved: list[str]
) -> tuple[Tree, Warnings]:
    """The share by which consumption in the old equilibrium would have to rise, for ever, to be as good as the path.

    Agents are distributed as `mass`, and start the path from `landing`. The parameters `moved` along it.

    This is the consumption-equivalent variation. `gain` is by node of the old mesh, and `mean_gain` is its
    mean. `utilitarian_gain` is the one share that makes the mean value as high.
    """
    new = landing.read(first.value[0])
    utility, enjoyed, discounts = before.block.report.consumption_value(before)
    rho = np.broadcast_to(discounts, mass.shape)
    mean = float(np.vdot(before.policy.controls["consumption"], before.mass))
    # A null value is minus infinity.
    was_lost, is_lost = (
        np.isnan(each.block.report.arrays(each)["value"]).reshape(mass.shape) for each in (before, first)
    )
    new = np.where(landing.read(1.0 * is_lost) == 1, -np.inf, new + (enjoyed - before.value[0]))
    gain = np.where(was_lost, np.nan, utility.equivalent(rho * enjoyed, rho * new, mean))
    counts = mass > 0
    if mass is before.mass and not isinstance(before.policy.generator, Renewing):
        # Without births, only the grid puts any mass there at rest.
        counts &= ~was_lost
    weights = mass[counts] / np.vdot(1 / rho, mass)
    pooled = utility.equivalent(enjoyed[counts] @ weights, new[counts] @ weights, mean)
    is_known = np.nan if was_lost[counts].any() else 1.0
    tree: Tree = {
        "gain": gain,
        "mean_gain": float(gain[counts] @ mass[counts]),
        "utilitarian_gain": float(pooled) * is_known,
        "share_gaining": float(mass[gain > NO_GAIN].sum()) * is_known,
    }
    if untrue := changed_taste(before.block.spec, moved):
        return nulled(tree), untrue
    message = "Null for welfare: some start with neither wealth nor income, where no gain can be measured."
    return tree, [warning("undefined_statistic", message)] if np.isnan(is_known) else []


def nulled(tree: Tree) -> Tree:
    """The same figures of welfare, all null. The dates of birth stay."""
    return nest((path, x if path.endswith("birth") else x * np.nan) for path, x in leaves(tree))


def changed_taste(spec: Spec, moved: list[str]) -> Warnings:
    """Tastes that are formulas also change with what they name."""
    names: set[str] = set()
    for path in spec.tastes:
        with suppress(PathError):
            taste = lookup(spec, path)
            if isinstance(taste, str):
                names |= spec.formula(taste).names
    named = [spec.process_field if name == "z" else f"parameters.{name}" for name in names]
    for path in moved:
        if any(f"{path}.".startswith(f"{taste}.") for taste in (*spec.tastes, *named)):
            message = f"Null for welfare: {path} changes, and values under different preferences cannot be compared."
            return [warning("undefined_statistic", message)]
    return []
