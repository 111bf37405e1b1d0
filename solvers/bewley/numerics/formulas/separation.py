"""The parts of a formula that a search must work out at each trial, and those that it need not."""

from collections.abc import Set
from typing import NamedTuple

from bewley.numerics.formulas.parser import Formula, parse_formula

_ZERO = parse_formula(0.0)


class Terms(NamedTuple):
    """A formula as a sum."""

    fixed: Formula
    moving: Formula


def additive_terms(formula: Formula, unknowns: Set[str]) -> Terms:
    """The terms that read none of the `unknowns`, and the rest. Known factors are multiplied out."""

    def whole(part: Formula) -> tuple[Formula, Terms]:
        return part, Terms(_ZERO, part) if part.names & unknowns else Terms(part, _ZERO)

    def apply(operation: str, arguments: list[tuple[Formula, Terms]]) -> tuple[Formula, Terms]:
        result = Formula.applying(operation, *(part for part, _ in arguments))
        if operation == "*" and arguments[0][1].moving is _ZERO:
            arguments = arguments[::-1]
        (_, first), (last_part, last) = arguments[0], arguments[-1]
        if operation in ("+", "-"):
            return result, Terms(*(_joined(operation, *pair) for pair in zip(first, last, strict=True)))
        if operation in ("*", "/") and last.moving is _ZERO:
            scaled = (x if x is _ZERO else Formula.applying(operation, x, last_part) for x in first)
            return result, Terms(*scaled)
        return whole(result)

    scope = {name: whole(Formula.of(name)) for name in formula.names}
    terms: Terms = formula.fold(scope, apply, lambda number: whole(parse_formula(number)))[1]
    return terms


def _joined(operation: str, first: Formula, second: Formula) -> Formula:
    if second is _ZERO:
        return first
    return second if first is _ZERO and operation == "+" else Formula.applying(operation, first, second)


def with_known_parts_named(formula: Formula, unknowns: Set[str], parts: dict[Formula, str]) -> Formula:
    """With a name for each largest part that reads names, but none of the `unknowns`. These are added to `parts`."""

    def named(part: Formula) -> Formula:
        if part.names & unknowns or not part.names:
            return part
        return Formula.of(parts.setdefault(part, f"#{len(parts)}"))

    def apply(operation: str, arguments: list[Formula]) -> Formula:
        is_moving = any(each.names & unknowns for each in arguments)
        return Formula.applying(operation, *(map(named, arguments) if is_moving else arguments))

    return named(formula.fold({name: Formula.of(name) for name in formula.names}, apply, parse_formula))
