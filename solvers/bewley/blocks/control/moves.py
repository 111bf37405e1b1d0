"""A spec's moves as formulas in the place before the move."""

from dataclasses import replace

from bewley.numerics.formulas.parser import Formula, after
from bewley.numerics.hjb.moves import MoveFormulas
from bewley.specs.control import ControlSpec
from bewley.specs.moves import REGIME, NamedMove


def formulas_of(spec: ControlSpec, named: NamedMove) -> MoveFormulas:
    move = named.move

    def optional(source: float | str | None) -> Formula | None:
        return None if source is None else spec.formula(source)

    return MoveFormulas(
        named.label,
        named.place,
        named.is_option,
        optional(move.when),
        optional(move.rate),
        optional(move.taste),
        None if move.exit else tuple(optional(move.to.get(name)) for name in spec.states),
        _new_regime(spec, named),
        at_move(spec, named, move.payoff or 0.0),
        {name: (spec.formula(x.min), spec.formula(x.max)) for name, x in move.choose.items()},
    )


def never(move: MoveFormulas) -> MoveFormulas:
    return replace(move, when=Formula.number(0))


def _new_regime(spec: ControlSpec, named: NamedMove) -> int | None:
    to = named.move.to
    return spec.regimes.index(str(to[REGIME])) if spec.regimes and REGIME in to else None


def at_move(spec: ControlSpec, named: NamedMove, source: float | str) -> Formula:
    """A formula of that move, with `after` of each state and regime spelt out. That of a claim stays a name."""
    formula, move, new = spec.formula(source), named.move, _new_regime(spec, named)
    own = [name for name in (*spec.states, *spec.regimes) if after(name) in formula.names]
    if not own:
        return formula
    regimes = {} if new is None else {name: Formula.number(k == new) for k, name in enumerate(spec.regimes)}

    def landed(name: str) -> Formula:
        if move.exit:
            return Formula.number(0)
        if name not in spec.states:
            return regimes.get(name, Formula.of(name))
        place, state = spec.formula(move.to.get(name, name)), spec.states[name]
        # A jump stops at a bound. An option that would have to is not allowed.
        for side, bound in () if named.is_option else (("max", state.min), ("min", state.max)):
            there = spec.formula(bound).substituted(lambda x: regimes.get(x, Formula.of(x)))
            place = Formula.applying(side, place, there)
        return place

    spelt = {after(name): landed(name) for name in own}
    return formula.substituted(lambda name: spelt.get(name, Formula.of(name)))
