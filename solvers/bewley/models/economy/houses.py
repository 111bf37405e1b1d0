"""A house price that the economy finds. Owners gain from its jump at t = 0, and then earn its rate of change."""

from dataclasses import replace

from bewley.models.economy.agents import Nested
from bewley.numerics.formulas.parser import Formula, parse_formula
from bewley.system.equations import Names

# A loss stops at the borrowing limit: the lender bears the rest. `Homeowner.holdings` has the house and the limit.
_REVALUED = "max(a + _house*(price - resting), min(a, _limit))"


def with_capital_gains(agent: Nested, names: Names) -> Nested:
    """The `agent`, with both gains as formulas, if it owns houses whose price depends on an unknown."""
    member = agent.member
    price = member.fields.get("housing.price")
    unknowns = {name for name, place in names.own.items() if place[0] == "variables"} | {*names.aggregates}
    if price is None or unknowns.isdisjoint(names.closure(price.names)):
        return agent
    place = ("agents", member.name, "housing", "price")
    change, resting = (
        Formula.of(names.under(kind, price, f"({member.name}.housing.price)", place))
        for kind in ("d", "rest")
    )
    terms = {"price": price, "resting": resting}
    wealth = parse_formula(_REVALUED).substituted(lambda name: terms.get(name, Formula.of(name)))
    if own := member.revaluation.get("a"):
        wealth = own.substituted(lambda name: wealth if name == "a" else Formula.of(name))
    fields, states = {**member.fields, "appreciation": change}, [*member.states, "_house", "_limit"]
    return agent._replace(member=replace(member, fields=fields, revaluation={"a": wealth}, states=states))
