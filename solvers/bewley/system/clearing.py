"""An economy's equations at rest as one equation in one unknown price, where they can be put so."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from bewley.numerics.formulas.parser import Formula
from bewley.system.equations import Names, closure, in_order, reading


class Clearing(NamedTuple):
    """The price is any one variable, such as r, K or a tax rate. Other variables follow from it by substitution."""

    price: str
    """It is empty, as is the `equation`, where agents take all prices as given."""
    equation: str
    before: dict[str, Formula]
    """The definitions, in order, that are worked out before agents are solved."""
    after: dict[str, Formula]
    """Those that read what agents do. One that is in both feeds back to them."""

    @property
    def feeds_back(self) -> bool:
        return not self.before.keys().isdisjoint(self.after)


def one_price(
    names: Names, variables: Collection[str], order: Mapping[str, Formula], inputs: Collection[str]
) -> Clearing | None:
    """Reduce the economy to one price, or return None if more are left.

    Args:
        order: the definitions that the equations and the agents read.
        inputs: the names that agents read.

    An equation such as `L = hh.labor` is taken as the definition of L, unless that would close a cycle, or make
    agents' inputs depend on what they do.
    """
    definitions, unknowns, equations = dict(order), list(variables), list(names.equations)
    for equation, name, formula in names.explicit if len(unknowns) > 1 else ():
        if len(unknowns) == 1 or name not in unknowns or equation not in equations:
            continue
        read = closure(formula.names, definitions)
        feeds_back = name in closure(inputs, definitions) and not read.isdisjoint(names.aggregates)
        if name not in read and not feeds_back:
            definitions[name] = formula
            unknowns.remove(name)
            equations.remove(equation)
    if len(unknowns) > 1:
        return None
    if len(definitions) > len(order):
        definitions = in_order(definitions)
    later, needed = reading(names.aggregates, definitions), closure(inputs, definitions)
    after = {name: each for name, each in definitions.items() if name in later}
    before = {name: each for name, each in definitions.items() if name in needed or name not in after}
    return Clearing("".join(unknowns), "".join(equations), before, after)
