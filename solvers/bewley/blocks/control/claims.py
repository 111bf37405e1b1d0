"""A spec's claims as formulas, and which of them the agent's own choices read."""

import math

from bewley.blocks.control.moves import at_move
from bewley.numerics.formulas.parser import after
from bewley.numerics.hjb.claims import ClaimFormulas
from bewley.specs import Spec
from bewley.specs.control import ControlSpec
from bewley.specs.paths import entries

# Specs whose numbers differ by less than this share have the same equilibrium, unless one is that near to vanishing.
_NEARBY = 0.01


def claims_of(spec: ControlSpec) -> list[ClaimFormulas]:
    found, moves = [], spec.moves
    for name, claim in spec.claims.items():
        on = {
            index: (move.name, at_move(spec, move, claim.on[move.name]))
            for index, move in enumerate(moves)
            if move.name in claim.on
        }
        discount = claim.discount
        if discount is None:
            discount = spec.rho if isinstance(spec.rho, str) else spec.discount_rate
        found.append(ClaimFormulas(name, spec.formula(claim.flow), spec.formula(discount), on))
    return found


def claims_read(spec: ControlSpec) -> frozenset[str]:
    """Those that anything reads but means, totals and other claims."""
    sources = [spec.reward, spec.rho, spec.correlation, spec.entry and spec.entry.density]
    for state in spec.states.values():
        sources += [state.drift, state.volatility]
    for control in spec.controls.values():
        sources += [control.min, control.max, control.foc]
    for move in (each.move for each in spec.moves):
        sources += [move.when, move.rate, move.taste, move.payoff, *move.to.values()]
        sources += [bound for each in move.choose.values() for bound in (each.min, each.max)]
    names = frozenset[str]().union(*(spec.formula(each).names for each in sources if isinstance(each, str)))
    return frozenset(name for name in spec.claims if name in names or after(name) in names)


def keeps_equilibrium(spec: ControlSpec, near: Spec) -> bool:
    """Whether the limit of long horizons may be sought from that of a `near` spec.

    From further away it may not, even if the start is an equilibrium still: a price of 0 is one at any parameters.
    """
    if not (spec.claims and claims_read(spec)):
        return True
    own, its = (dict(entries(each.model_dump(exclude={"grid", "solver", "task"}))) for each in (spec, near))
    numbers = [(x, its[path]) for path, x in own.items() if isinstance(x, float) and path in its]
    return all(math.isclose(x, other, rel_tol=_NEARBY, abs_tol=_NEARBY**3) for x, other in numbers)
