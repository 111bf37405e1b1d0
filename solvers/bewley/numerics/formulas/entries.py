"""Formulas that read the entries of arrays, as `responses.Y[0]` does."""

import re

from bewley.numerics.formulas.parser import Formula, FormulaError, parse_formula

# The parser knows no brackets, so `Y[0]` is read as the name `Y._0`, and `Y[-1]` as `Y._n1`.
_BRACKETS = re.compile(r"\[\s*(-?)([0-9]{1,9})\s*\]")
_INDEX = re.compile(r"\._(n?)([0-9]+)(?=\.|$)")


def spelt_out(source: str) -> str:
    return _BRACKETS.sub(lambda match: f"._{'n' * len(match[1])}{match[2]}", source)


def parse_with_entries(source: str) -> Formula:
    if "[" in (spelt := spelt_out(source)):
        raise FormulaError("brackets hold one whole number, counted from 0, as in responses.Y[0].")
    return parse_formula(spelt)


def split_entry(name: str) -> tuple[str, tuple[int, ...]]:
    """A name of such a formula, as the path of an array and the indices into it."""
    return _INDEX.sub("", name), tuple(-int(n) if sign else int(n) for sign, n in _INDEX.findall(name))


def dotted(name: str) -> str:
    """The same name as a spec's path spells it: `income.levels[0]` is `income.levels.0`."""
    return _INDEX.sub(lambda match: f".{'-' * len(match[1])}{match[2]}", name)


def parse_inequality(source: str) -> Formula:
    """What is at least 0 where `left >= right` or `left <= right` holds."""
    *sides, (kind, comparison) = parse_with_entries(source).steps
    if kind != "operation" or comparison not in (">=", "<=", ">", "<"):
        raise FormulaError("should be 'left >= right' or 'left <= right'.")
    gap = Formula((*sides, ("operation", "-")))
    return gap if comparison.startswith(">") else Formula.number(0) - gap
