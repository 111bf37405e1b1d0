"""Impulse control: the values that an agent picks as it takes an option."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.parser import COMPARISONS, Formula, parse_formula
from bewley.numerics.formulas.programs import CODES, Assembler
from bewley.numerics.formulas.separation import additive_terms, with_known_parts_named
from bewley.numerics.hjb.impulse_search import Program, best_impulses

# These break where their two arguments meet, and these where the first is zero.
_SWITCHES = {CODES[name] for name in ("min", "max", *COMPARISONS)}
_ROOTS = {CODES[name] for name in ("^", "log", "sqrt")}
# A search starts with even steps, for the peaks that the payoff makes. Few searches can afford more.
_STEPS, _MOST_STEPS = 6, 32


class _Compiled(NamedTuple):
    program: Program
    constants: list[Formula]
    claims: list[str]
    fixed: Formula
    """The terms of the payoff that the choice does not change."""
    is_smooth: tuple[bool, ...]


@lru_cache(maxsize=64)
def _compiled(chosen: tuple[str, ...], payoff: Formula, to: tuple[Formula | None, ...]) -> _Compiled:
    claims = sorted(name for name in payoff.names if name.startswith("after("))
    unknowns, parts = {*chosen, *claims}, dict[Formula, str]()
    fixed, moving = additive_terms(payoff, unknowns)
    places = [place or Formula.of(f"#axis{axis}") for axis, place in enumerate(to)]
    is_smooth = tuple(not place.names.isdisjoint(chosen) for place in places)
    smooth = [axis for axis in range(len(to)) if is_smooth[axis]]
    edges = [Formula.of(f"#end{axis}{side}") for axis in smooth for side in range(2)]
    formulas = [with_known_parts_named(each, unknowns, parts) for each in (*places, *edges, moving)]

    assembler = Assembler([*chosen, *claims, *parts.values()], {}, (1,))
    landing, outputs = assembler.program(formulas[:-1])
    paying, (paid, zero) = assembler.program([formulas[-1], parse_formula(0.0)])
    code = np.concatenate([landing, paying])
    registers, (numbered, numbers) = np.zeros((assembler.size, 3)), assembler.constants()
    registers[numbered, 0] = numbers[0]

    pairs = [(outputs[axis], end) for axis, end in zip(np.repeat(smooth, 2), outputs[len(to) :], strict=True)]
    reads = defaultdict[int, set[int]](set, {k: {k} for k in range(len(chosen))})
    reads |= {len(chosen) + k: set(range(len(chosen))) for k in range(len(claims))}
    for operation, result, a, b, c in code.tolist():
        reads[result] = reads[a] | reads[b] | reads[c]
        if operation in _SWITCHES or operation in _ROOTS:
            pairs.append((a, b if operation in _SWITCHES else zero))
    inner = [(a, b) for a, b in dict.fromkeys(pairs) if len(chosen) - 1 in reads[a] | reads[b]]
    outer = [pair for pair in dict.fromkeys(pairs) if pair not in inner]
    gaps = np.array(inner + outer, np.uint32).reshape(-1, 2)
    outputs = np.append(outputs[: len(to)], paid)
    program = Program(code, len(landing), outputs, gaps, len(inner), np.array(is_smooth, bool), registers)
    return _Compiled(program, list(parts), [name[len("after(") : -1] for name in claims], fixed, is_smooth)


class ImpulseSearch:
    """The search for an option's chosen values, at one date's prices.

    Nodes that differ only in terms of the payoff which the choice does not change share one search.

    Args:
        mesh_axes: the nodes of each axis. Arrays by node broadcast to (*axes, states).
        ends: (axis, 2, state): each state's first and last node.
        known: by node, every name that the formulas read, but for the chosen values and `after(claim)`.
        bounds: by node, the lowest and highest of each of one or two chosen values.
        to: for each axis the landing, or None if it stays. None for an exit, after which all is worth 0.
        states: the landing state for each state.
        where: by node, whether the option may be taken.

    Attributes:
        is_smooth: by axis, whether its landing reads a chosen value, and so is a spline in `landings`.
    """

    def __init__(
        self,
        mesh_axes: Sequence[Array],
        ends: np.ndarray,
        known: Mapping[str, Numeric],
        bounds: Mapping[str, tuple[Numeric, Numeric]],
        payoff: Formula,
        to: Sequence[Formula | None] | None,
        states: np.ndarray,
        where: np.ndarray,
    ) -> None:
        self._names, self._is_exit = tuple(bounds), to is None
        self._compiled = compiled = _compiled(self._names, payoff, tuple(to or ()))
        self.is_smooth = compiled.is_smooth or (False,) * len(mesh_axes)
        scope, sizes = dict(known), [len(nodes) for nodes in mesh_axes]
        states = np.ascontiguousarray(states, dtype=np.int64)
        for axis, nodes in enumerate(mesh_axes):
            if self.is_smooth[axis]:
                scope[f"#end{axis}0"], scope[f"#end{axis}1"] = nodes[ends[axis].take(states, 1)]
            else:
                scope[f"#axis{axis}"] = nodes.reshape(-1, *[1] * (len(sizes) - axis))
        rows = [bound for pair in bounds.values() for bound in pair]
        self._where = np.empty((*sizes, len(states)), bool)
        with np.errstate(all="ignore"):
            rows += [formula.fold(scope) for formula in compiled.constants]
            np.logical_and(where, np.isfinite(compiled.fixed.fold(scope)), out=self._where)
        self._shape = np.broadcast(states.reshape(*[1] * len(sizes), -1), *rows).shape
        table = np.empty((len(rows), *self._shape))
        for k, row in enumerate(rows):
            table[k] = row
        is_needed = self._where if self._shape == self._where.shape else np.ones(self._shape, bool)
        self._steps = min(max(_STEPS, self._where.size // is_needed.size), _MOST_STEPS)
        mesh = np.concatenate(mesh_axes), np.array(sizes), ends, states
        self._problem = *mesh, table.reshape(len(rows), -1), is_needed.ravel()

    def best(self, value: Array, claims: Mapping[str, Array]) -> dict[str, Array]:
        """By node, the chosen values at which the payoff plus the `value` at the landing is highest.

        They are within their bounds, land inside the ends, and give a finite payoff. They are NaN where none do, or
        where the option may not be taken. The `value` and the `claims` are by node, and are read through `landings`.
        """
        functions = np.empty((1 + len(self._compiled.claims), *self._where.shape))
        functions[0] = value
        for k, name in enumerate(self._compiled.claims, 1):
            functions[k] = 0.0 if self._is_exit else claims[name]
        flat = functions.reshape(len(functions), -1)
        chosen = best_impulses(self._compiled.program, *self._problem, flat, len(self._names), self._steps)
        return {
            name: np.where(self._where, chosen[k].reshape(self._shape), np.nan)
            for k, name in enumerate(self._names)
        }
