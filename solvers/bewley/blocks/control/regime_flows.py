"""Gross flows between regimes at rest."""

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.specs.control import ControlSpec


def regime_flows(spec: ControlSpec, policy: MovesPolicy, mass: Array) -> dict[str, Array]:
    """For each move that sets the regime or exits, its rate by the regime that is left; and `entry`, by that entered.

    A jump without a name is called "jump 0", by its place in the list.
    """
    generator, count = policy.moving, len(spec.regimes)
    acts = np.zeros(mass.shape, bool) if generator.is_instant is None else generator.is_instant
    regimes = (np.arange(mass.size) % count).reshape(mass.shape)

    def rate(made: Array) -> float:
        """`made` is a rate where agents wait, and a chance where they pass through."""
        total = np.vdot(made, mass)
        if (passing := made * acts).any():
            total += np.vdot(generator.rate_of(passing), mass)
            if generator.source is not None:
                total += np.vdot(generator.landed(0 * made, passing), generator.source)
        return float(total)

    flows, leavers = {}, 0.0
    for index, named in enumerate(spec.moves):
        if not named.move.exit and "regime" not in (named.move.to or ()):
            continue
        made = np.zeros(mass.shape)
        for each in policy.made:
            if each.move == index:
                np.add.at(made.reshape(-1), each.sources, each.rates)
        own = np.array([rate(made * (regimes == regime)) for regime in range(count)])
        flows[named.name or f"jump {named.place[1]}"] = own
        leavers += own.sum() if named.move.exit else 0
    if generator.births is not None:
        entrants = leavers if generator.entry is None else generator.entry
        flows["entry"] = entrants * generator.births.reshape(-1, count).sum(axis=0)
    return flows
