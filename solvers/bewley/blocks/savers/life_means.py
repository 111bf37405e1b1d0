"""A life cycle's outputs and their sums by age. Its `means` are averaged over each step of age."""

from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from bewley.blocks.ages import AgedState
from bewley.blocks.savers.life import Life, LifePolicy, LifeStage, policy_of
from bewley.numerics.arrays import Array
from bewley.numerics.formulas.over_ages import Pieces, age_thresholds
from bewley.numerics.formulas.parser import OPERATIONS, Formula, parse_formula
from bewley.numerics.markov.chains import Chain
from bewley.specs.base import evaluate

_TINY = float(np.finfo(float).tiny)
# In place of a variable's name, for the term that has none.
_ONE = ""

# From a mean's name, what it may read, and the ends of the axes: its average over each node's cell.
CellAverage = Callable[[str, Mapping[str, Array], np.ndarray], Array]
# For wealth, each policy and `_ONE`: its coefficient by age and state, of the shape (age, 1, state) or less.
Terms = dict[str, Any]


class _Steps(NamedTuple):
    """The `count` steps of a life, in which a formula is read."""

    length: float
    count: int  # type: ignore[assignment]
    step: float
    retirement: float


class LifeMeans:
    """The outputs of an `agent`, whose `policies` have these names.

    Most are linear in wealth and the policies, with coefficients that read only age and z. Their sums then need just
    those few moments of each date, and the coefficients serve all dates.
    """

    def __init__(self, agent: Life, policies: list[str], averaged: CellAverage) -> None:
        self._agent, self._spec, self._names, self._averaged = agent, agent.spec, ("a", *policies), averaged
        life = agent.life
        retirement = life.retirement.age if life.retirement else life.length
        self._steps = _Steps(life.length, len(agent.ages), float(agent.spans[0]), retirement)

    def by_node(self, name: str, policy: LifePolicy) -> Array:
        """By age and node, or broadcasting to that."""
        if (terms := self._terms(name, policy)) is None:
            return self._formula_by_node(name, policy)
        return np.asarray(sum(x * _variable(policy, each) if each else x for each, x in terms.items()))

    def sums(self, name: str, state: AgedState[LifeStage]) -> Array:
        """By age, over the living."""
        if name not in state.sums:
            policy = policy_of(state.policy)
            if (terms := self._terms(name, policy)) is None:
                total = _by_state(self._formula_by_node(name, policy), state.mass)
            else:
                total = reduce(np.add, [x * _moment(state, each) for each, x in terms.items()])
            state.sums[name] = total.sum(axis=(1, 2))
        return state.sums[name]

    def _terms(self, name: str, policy: LifePolicy) -> Terms | None:
        """None unless the output is linear."""
        if name not in (means := self._spec.means or {}):
            if name == "labor":
                return {name: policy.whole.all.efficiency}
            return {{"assets": "a", "hours": "labor"}.get(name, name): 1.0}
        formula = parse_formula(means[name])
        return _linear_terms(
            formula, self._read_by(formula), self._agent.mesh.chain, self._names, self._steps
        )

    def _read_by(self, formula: Formula) -> tuple[tuple[str, float], ...]:
        return tuple((name, x) for name, x in self._spec.parameters.items() if name in formula.names)

    def _formula_by_node(self, name: str, policy: LifePolicy) -> Array:
        mesh, source = self._agent.mesh, (self._spec.means or {})[name]
        formula = parse_formula(source)
        pieces, at_work = _pieces(formula, self._read_by(formula), self._names, self._steps)
        known = {each: pieces.spread(_variable(policy, each)) for each in self._names}
        known |= {"labor": known["labor"] * at_work} if "labor" in known else {}
        known |= {"age": pieces.ages[:, None, None], "z": mesh.chain.levels}
        if formula.compared.isdisjoint(self._names):
            return pieces.averaged(evaluate(source, f"means.{name}", self._spec.parameters, **known))
        # Along the axis of age a cell has no extent.
        return pieces.averaged(self._averaged(name, known, np.concatenate([0 * mesh.ends[:1], mesh.ends])))


def _variable(policy: LifePolicy, name: str) -> Array:
    return policy.nodes(name) if name == "a" else policy.control(name)


def _by_state(function: Array, mass: Array) -> Array:
    """The sum over wealth, of the shape (age, 1, state)."""
    if function.shape[2] == 1:
        return function.swapaxes(1, 2) @ mass
    return np.ones((1, mass.shape[1])) @ (function * mass)


def _moment(state: AgedState[LifeStage], name: str) -> Array:
    if name not in state.moments:
        function = _variable(policy_of(state.policy), name) if name else np.ones((1, state.mass.shape[1], 1))
        state.moments[name] = _by_state(function, state.mass)
    return state.moments[name]


@lru_cache(maxsize=256)
def _pieces(
    formula: Formula, read: tuple[tuple[str, float], ...], names: tuple[str, ...], steps: _Steps
) -> tuple[Pieces, Array]:
    """With, for each, the hours at work in it over the mean hours of its step: all are worked before retirement.

    Choices hold over a step, but wealth is that at its start. So a mean of wealth has steps that are centred on that.
    """
    cuts = age_thresholds(formula, dict(read), steps.length)
    cuts += (steps.retirement,) if "labor" in formula.names else ()
    is_centred = formula.names & {*names} == {"a"}
    starts = np.maximum(np.arange(steps.count) - is_centred / 2, 0) * steps.step
    pieces = Pieces.of(np.append(starts, steps.length), cuts)
    works = (pieces.ages < steps.retirement).astype(float)[:, None, None]
    return pieces, works / np.maximum(pieces.spread(pieces.averaged(works)), _TINY)


@lru_cache(maxsize=256)
def _linear_terms(
    formula: Formula, read: tuple[tuple[str, float], ...], chain: Chain, names: tuple[str, ...], steps: _Steps
) -> Terms | None:
    """None also if the formula has a fault, which reading it by node will name."""
    pieces, at_work = _pieces(formula, read, names, steps)
    known = dict(read) | {"age": pieces.ages[:, None, None], "z": chain.levels}
    scope: dict[str, Terms | None] = dict.fromkeys(formula.names)
    scope |= {name: {_ONE: x} for name, x in known.items()}
    scope |= {name: {name: at_work if name == "labor" else 1.0} for name in names}
    with np.errstate(all="ignore"):
        terms: Terms | None = formula.fold(scope, _applied, lambda x: {_ONE: x})
    if terms is None or not all(np.isfinite(x).all() for x in terms.values()):
        return None
    return {name: pieces.averaged(x + 0 * at_work) for name, x in terms.items()}


def _applied(operation: str, arguments: list[Any]) -> Terms | None:
    """An operation on linear forms, if the result is one."""
    if None in arguments:
        return None
    function, fixed = OPERATIONS[operation][0], [each.keys() == {_ONE} for each in arguments]
    # It is linear in the arguments that are not held, where those that are held are constants.
    held = {"+": [], "-": [], "*": [0 if fixed[0] else 1], "/": [1], "where": [0]}.get(
        operation, range(len(fixed))
    )
    if not all(fixed[k] for k in held):
        return None
    names = dict.fromkeys(name for k, each in enumerate(arguments) if k not in held for name in each) or [
        _ONE
    ]
    return {
        name: function(
            *(each[_ONE] if k in held else each.get(name, 0.0) for k, each in enumerate(arguments))
        )
        for name in names
    }
