"""Controls that matter only when a jump arrives, such as the size of an investment whose chance is another control.

Where that chance is 0 the Hamiltonian is flat in them, and a search over all controls at once misses its maximum. They
are picked on arrival instead, as an option's `choose` is, which is also exact and far faster.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any

from bewley.blocks.control.moves import at_move, formulas_of
from bewley.numerics.formulas.parser import Formula, after
from bewley.numerics.formulas.separation import additive_terms
from bewley.numerics.hjb.moves import MoveFormulas
from bewley.numerics.hjb.tables import VALUE
from bewley.specs.control import ControlSpec


def picked_on_arrival(spec: ControlSpec, reward: Formula) -> tuple[Formula, list[MoveFormulas], set[str]]:
    """The `reward` and the moves of the same problem, and the controls that have become a jump's chosen values.

    A jump's rate must be in proportion to one control. So must the terms of the reward that read those which steer it,
    and which then become part of its payoff.
    """
    moves = [formulas_of(spec, each) for each in spec.moves]
    controls, taken = spec.controls.keys(), set[str]()
    for index, (named, move) in enumerate(zip(spec.moves, moves, strict=True)):
        picked, rate = frozenset(controls & move.outcome_names), move.rate
        if not (rate and move.to and 0 < len(picked) <= 2) or move.when or move.regime is not None:
            continue
        chance, *others = sorted(rate.names - spec.parameters.keys()) or [""]
        if others or chance not in controls - picked or not rate.fold(spec.parameters | {chance: 1.0}) > 0:
            continue
        parts = _per_arrival(reward, rate, chance, picked)
        if parts is None or parts[1].names & {VALUE, *controls - picked}:
            continue
        if any(each.names & picked for each in _read_elsewhere(spec, moves, move)):
            continue
        # A jump stops at a bound, where a chosen landing would not be allowed.
        to = tuple(
            x and at_move(spec, named, after(name)) for name, x in zip(spec.states, move.to, strict=True)
        )
        bounds = {
            name: (spec.formula(x.min), spec.formula(x.max))
            for name, x in spec.controls.items()
            if name in picked
        }
        reward, moves[index] = parts[0], replace(move, to=to, payoff=move.payoff + parts[1], choose=bounds)
        taken |= picked
    return reward, moves, taken


def _read_elsewhere(spec: ControlSpec, moves: list[MoveFormulas], own: MoveFormulas) -> Iterator[Formula]:
    """Every other formula in the Hamiltonian. A first-order condition counts as reading its control."""
    yield spec.formula(spec.correlation or 0.0)
    for state in spec.states.values():
        yield from (spec.formula(state.drift), spec.formula(state.volatility))
    for move in moves:
        if move is not own:
            yield from filter(None, (move.rate, move.when, move.payoff, *(move.to or ())))
    yield from (Formula.of(name) for name, control in spec.controls.items() if control.foc is not None)


@lru_cache(maxsize=64)
def _per_arrival(
    reward: Formula, rate: Formula, chance: str, picked: frozenset[str]
) -> tuple[Formula, Formula] | None:
    """The terms of the reward that read nothing `picked`; and the rest over the rate, if the `chance` cancels there."""
    fixed, moving = additive_terms(reward, picked)
    ratio = Formula.applying("/", moving, rate)
    if moving.names and _degree(ratio, chance) != 0:
        return None
    return fixed, ratio.substituted(lambda name: Formula.number(1) if name == chance else Formula.of(name))


def _degree(formula: Formula, name: str) -> float | None:
    """To which it is homogeneous in that name, if that is plain."""

    def apply(operation: str, degrees: list[Any]) -> Any:
        if None in degrees:
            return None
        if operation in ("+", "-"):
            known = {each for each in degrees if each != "any"} or {"any"}
            return known.pop() if len(known) == 1 else None
        numbers = [0 if each == "any" else each for each in degrees]
        if operation in ("*", "/"):
            return numbers[0] + (numbers[1] if operation == "*" else -numbers[1])
        return None if any(numbers) else 0

    scope = {each: int(each == name) for each in formula.names}
    degree: float | None = formula.fold(scope, apply, lambda number: 0 if number else "any")
    return degree
