"""A built-in model: one agent, whose spec is the model's own, and perhaps a few equations around it."""

from collections.abc import Mapping
from functools import cache
from typing import ClassVar, NamedTuple

from bewley.errors import Place
from bewley.numerics.formulas.parser import parse_formula
from bewley.specs import Request, Spec
from bewley.specs.checks import require_levels, retyped, varied
from bewley.specs.data import Estimate
from bewley.specs.dynamics import Transition
from bewley.specs.linear import AggregateShocks, Jacobians
from bewley.specs.paths import lookup
from bewley.system.equations import Names, Statement
from bewley.system.members import Member
from bewley.system.system import Given, System, Variant

Pairs = tuple[tuple[str, str], ...]


class Recipe(NamedTuple):
    """A model's equations. In its formulas `mean.assets` is an aggregate, and `firm.tfp` is that field of the spec."""

    price: str = ""
    """The unknown."""
    clearing: str = ""
    """Its equation."""
    parameters: tuple[str, ...] = ()
    definitions: Pairs = ()
    inputs: Pairs = ()
    """The formula of each of the agent's prices."""
    results: tuple[str, ...] = ()
    """The dotted paths of a result that the variable and the definitions of those names fill."""
    revaluation: Pairs = ()


@cache
def _compiled(recipe: Recipe) -> tuple[Statement, Names, Member]:
    equations = {"market": recipe.clearing} if recipe.price else {}
    variables = [recipe.price] if recipe.price else []
    stated = Statement(recipe.parameters, variables, dict(recipe.definitions), equations, agents={"mean": ""})
    names, states = Names(stated), [state for state, _ in recipe.revaluation]
    names.own |= dict.fromkeys(states, ())
    inputs, revaluation = (
        {name: names.resolved(parse_formula(text), ()) for name, text in pairs}
        for pairs in (recipe.inputs, recipe.revaluation)
    )
    names.sort()
    return stated, names, Member("", inputs, revaluation, states)


class BuiltIn(System):
    """As it stands, agents at the prices that their spec gives. A model with a market adds its `recipe`.

    A parameter's symbol is its dotted path.
    """

    spec: Spec
    closing_fields: ClassVar[tuple[str, ...]] = ()
    """The fields and groups that only the equations read. Any other that moves is an input of the agent."""

    def __init__(self, spec: Spec) -> None:
        self.spec, self._moving = spec, _moving(spec)
        self.agents = {"": spec.editable() if self._moving else spec}
        recipe = self.recipe()
        self.stated, self.names, member = _compiled(recipe)
        self.members = {"": member}
        self.parameters = {path: self._number_at(path) for path in recipe.parameters}
        self.reported = {path.partition(".")[2]: path for path in recipe.results}
        self.guess = {recipe.price: spec.discount_rate / 2} if recipe.price else {}
        self.ranges, self.calibrated, self.targets = {}, {}, {}
        for path in self._moving:
            if isinstance(self.value_at(path), float | list):
                self.symbols(path)

    def recipe(self) -> Recipe:
        return Recipe()

    def moves(self, *paths: str) -> bool:
        """Whether the task moves any of those fields, or anything in them."""
        return any(f"{moved}.".startswith(f"{path}.") for moved in self._moving for path in paths)

    def _number_at(self, path: str) -> float:
        node: object = self.spec
        for key in path.split("."):
            node = getattr(node, key)
        return node if isinstance(node, float) else 0.0

    def recompiled(self, spec: Request) -> "BuiltIn":
        assert isinstance(spec, Spec)
        return type(self)(spec)

    def value_at(self, path: str, place: Place = ()) -> Given:
        given: Given = lookup(self.spec, path)
        return given

    def symbol(self, path: str, place: Place = ()) -> str:
        self.parameters.setdefault(path, lookup(self.spec, path))
        if path.partition(".")[0] not in self.closing_fields and path not in self.members[""].fields:
            self._give_input("", path, path)
        return path

    def formula_parameters(self, values: Mapping[str, float]) -> dict[str, float]:
        return self.spec.parameters

    def varied(self, values: Mapping[str, float]) -> Variant:
        return Variant(type(self)(varied(self.spec, values)), {})

    def reformed(self, task: Transition) -> Variant:
        return Variant(type(self)(retyped(self.spec, task.changes).model_copy(update={"task": task})), {})

    def check_levels(self, path: str, levels: list[float], place: Place) -> None:
        require_levels(self.spec, path, levels, place)

    def filled(self, solved: Mapping[str, Spec], calibrated: Mapping[str, float]) -> Spec:
        """A default that a task may move, as income moves the firm's labour, is left to follow it."""
        return solved[""] if self._moving else solved[""].filled()


def _moving(spec: Spec) -> list[str]:
    """The dotted paths of the parameters that the task moves."""
    task = spec.task
    if isinstance(task, Transition):
        return [*task.changes, *(shock.parameter for shock in task.shocks)]
    if isinstance(task, AggregateShocks | Estimate):
        shocked = [shock.parameter for shock in task.disturbances.values()]
        return [*shocked, *(task.structural if isinstance(task, Estimate) else ())]
    return list(task.inputs) if isinstance(task, Jacobians) else []
