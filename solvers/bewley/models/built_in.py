"""A built-in model: one agent, whose spec is the model's own, and perhaps a few equations around it."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from operator import attrgetter
from typing import ClassVar, NamedTuple

from bewley.errors import Place
from bewley.numerics.formulas.parser import Formula, parse_formula
from bewley.specs import Spec
from bewley.specs.checks import require_levels, retyped, varied
from bewley.specs.data import Estimate
from bewley.specs.dynamics import Transition
from bewley.specs.linear import AggregateShocks, Jacobians
from bewley.specs.paths import lookup, replaced
from bewley.specs.planner import PlannerSpec, planner_of
from bewley.system.equations import Names, Statement
from bewley.system.mandate import Mandate
from bewley.system.members import Member
from bewley.system.system import Given, System, Variant

Pairs = tuple[tuple[str, str], ...]
_Compiled = tuple[Statement, Names, Member, Mandate | None]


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


@lru_cache(maxsize=256)
def _compiled(recipe: Recipe, read: tuple[str, ...]) -> _Compiled:
    return _compile(recipe, read, None)


def _compile(recipe: Recipe, read: tuple[str, ...], planner: PlannerSpec | None) -> _Compiled:
    """Those of the agent's scalars that are `read`, by their dotted paths, are among the `aggregates` of the names."""
    equations = {"market": recipe.clearing} if recipe.price else {}
    variables = [recipe.price] if recipe.price else []
    stated = Statement(recipe.parameters, variables, dict(recipe.definitions), equations, agents={"mean": ""})
    names, states = Names(stated), [state for state, _ in recipe.revaluation]
    names.own |= dict.fromkeys(states, ())
    inputs, revaluation = (
        {name: names.resolved(parse_formula(text), ()) for name, text in pairs}
        for pairs in (recipe.inputs, recipe.revaluation)
    )
    for path in read:
        names.resolve(f"mean.{path}", ())
    objective = Mandate.of(planner, names, str) if planner else None
    names.sort()
    return stated, names, Member("", inputs, revaluation, states), objective


def _with_means(recipe: Recipe, planner: PlannerSpec, outputs: Iterable[str]) -> Recipe:
    """A planner's formulas may read the agent's `outputs` by the names that a result gives them."""
    words = re.findall(r"(?<![\w.])[\w.]+", " ".join([str(planner.loss), *planner.subject_to]))
    taken = {recipe.price, *recipe.parameters, *planner.instruments, *dict(recipe.definitions)}
    means = [(name, f"mean.{name}") for name in outputs if name in words and name not in taken]
    return recipe._replace(definitions=(*recipe.definitions, *means))


class BuiltIn(System):
    """As it stands, agents at the prices that their spec gives. A model with a market adds its `recipe`.

    A parameter's symbol is its dotted path. A `calibration` joins the equations, so the spec's own values must nearly
    meet it: `studies.calibrate` finds those first.
    """

    spec: Spec
    states_market = True
    closing_fields: ClassVar[tuple[str, ...]] = ()
    """The fields and groups that only the equations read. Any other that moves is an input of the agent."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        self._moving = [*_moving(spec), *(spec.calibration.unknowns if spec.calibration else ())]
        self.agents = {"": spec.editable() if self._moving else spec}
        recipe, calibration = self.recipe(), spec.calibration
        # Every grid meets a target, so its limit does too.
        targets = (
            {path: path.removeprefix("extrapolated.") for path in calibration.targets} if calibration else {}
        )
        read = tuple(path for path in targets.values() if path not in recipe.results)
        if planner := planner_of(spec.task):
            compiled = _compile(_with_means(recipe, planner, spec.outputs), read, planner)
        else:
            compiled = _compiled(recipe, read)
        self.stated, self.names, member, self.objective = compiled
        self.members = {"": member}
        self.parameters = {path: attrgetter(path)(spec) or 0.0 for path in recipe.parameters}
        self.reported = {path.partition(".")[2]: path for path in recipe.results}
        self.guess = {recipe.price: spec.discount_rate / 2} if recipe.price else {}
        self.residual_name = "market" if recipe.price else ""
        for path in self._moving:
            if isinstance(self.value_at(path), float | list):
                self.symbols(path)
        if calibration:
            self.ranges = dict(calibration.unknowns)
            self.calibrated = {path: path for path in calibration.unknowns}
            self.guess |= {path: self.parameters[self.symbol(path)] for path in calibration.unknowns}
            for given, path in targets.items():
                name = path.partition(".")[2] if path in recipe.results else f".{path}"
                level = parse_formula(calibration.targets[given])
                self.targets[f"calibration.targets.{given}"] = Formula.of(name) - level

    def recipe(self) -> Recipe:
        return Recipe()

    @property
    def is_dynamic(self) -> bool:
        return isinstance(self.spec.task, Transition | AggregateShocks | Estimate)

    def moves(self, *paths: str) -> bool:
        """Whether the task moves any of those fields, or anything in them."""
        return any(_is_in(moved, paths) for moved in self._moving)

    def value_at(self, path: str, place: Place = ()) -> Given:
        given: Given = lookup(self.spec, path)
        return given

    def symbol(self, path: str, place: Place = ()) -> str:
        self.parameters.setdefault(path, lookup(self.spec, path))
        if path.partition(".")[0] not in self.closing_fields and path not in self.members[""].fields:
            self._give_input("", path, path)
        return path

    def formula_parameters(self, values: Mapping[str, float]) -> dict[str, float]:
        return {name: values.get(f"parameters.{name}", x) for name, x in self.spec.parameters.items()}

    def varied(self, values: Mapping[str, float]) -> Variant:
        return Variant(type(self)(varied(self.spec, values)), {})

    def reformed(self, task: Transition) -> Variant:
        """A calibrated value stays as it was found, unless the task changes it."""
        kept = {"task": task, "calibration": self.spec.calibration}
        after = type(self)(retyped(self.spec, task.changes).model_copy(update=kept))
        changed = [path for path in self.calibrated if _is_in(path, task.changes)]
        return Variant(after, {path: after.parameters[path] for path in changed})

    def check_levels(self, path: str, levels: list[float], place: Place) -> None:
        require_levels(self.spec, path, levels, place)

    def filled(self, solved: Mapping[str, Spec], calibrated: Mapping[str, float]) -> Spec:
        """A default that a task may move, as income moves the firm's labour, is left to follow it."""
        spec = solved[""]
        for path, x in calibrated.items():
            spec = replaced(spec, path, x)
        return spec if self._moving else spec.filled()


def _is_in(path: str, groups: Iterable[str]) -> bool:
    return any(f"{path}.".startswith(f"{group}.") for group in groups)


def _moving(spec: Spec) -> list[str]:
    """The dotted paths of the parameters that the task moves."""
    task = spec.task
    instruments = planner.instruments if (planner := planner_of(task)) else []
    if isinstance(task, Transition):
        return [*task.changes, *(shock.parameter for shock in task.shocks), *instruments]
    if isinstance(task, AggregateShocks | Estimate):
        shocked = [shock.parameter for shock in task.disturbances.values()]
        return [*shocked, *instruments, *(task.structural if isinstance(task, Estimate) else ())]
    return list(task.inputs) if isinstance(task, Jacobians) else []
