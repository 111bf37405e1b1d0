"""Formulas as instructions for a kernel, which can then search over controls node by node.

Whatever does not depend on the unknowns is computed once, with NumPy, and becomes a constant of the node. A register
holds a value with its first and second derivatives along a line, so searches have exact slopes.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bewley.numerics.arrays import Array
from bewley.numerics.formulas.parser import OPERATIONS, Formula
from bewley.numerics.jit import lean, lean_inlined

CODES = {name: code for code, name in enumerate(OPERATIONS)}
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE, _POWER = (CODES[name] for name in "+-*/^")
_EXP, _LOG, _MIN, _WHERE, _LESS, _READ = (CODES[name] for name in ("exp", "log", "min", "where", "<", "read"))
# One more operation: c a + (1 - c) b.
BLEND = len(CODES)
# What "read" reads: values by three states and the exogenous one, and the nodes of each state. Along the third there
# may be only one value.
Surface = tuple[Array, Array, Array, Array]
# A value with its first two derivatives.
_Jet = tuple[float, float, float]


@dataclass(frozen=True)
class _Register:
    index: int


class Assembler:
    """Compiles formulas to instructions for `run`. The `unknowns` take the first registers.

    `known` has every other name's value, which must broadcast to the mesh's `shape`.
    """

    def __init__(
        self, unknowns: list[str], known: Mapping[str, Array | float], shape: tuple[int, ...]
    ) -> None:
        self._scope = {**known, **{name: _Register(index) for index, name in enumerate(unknowns)}}
        self._shape, self._code = shape, list[list[int]]()
        self._constants: dict[int, Any] = {}
        # What is written twice is computed once, and so makes one kink.
        self._numbers, self._results = dict[Any, int](), dict[tuple[int, ...], _Register]()
        self.size = len(unknowns)

    def program(self, formulas: list[Formula]) -> tuple[np.ndarray, np.ndarray]:
        """The instructions, and the register in which each formula's value ends."""
        self._code, self._results = [], {}
        with np.errstate(all="ignore"):
            results = [self._register(formula.fold(self._scope, self._apply)) for formula in formulas]
        return np.array(self._code, dtype=np.uint32).reshape(-1, 5), np.array(results, dtype=np.uint32)

    def constants(self) -> tuple[np.ndarray, Array]:
        """The registers that hold constants, and their values by flat node."""
        values = [np.broadcast_to(value, self._shape).ravel() for value in self._constants.values()]
        by_node = np.ascontiguousarray(np.transpose(values), dtype=float)
        return np.array(list(self._constants), dtype=np.uint32), by_node

    def _register(self, value: Any) -> int:
        if isinstance(value, _Register):
            return value.index
        key = id(value) if np.ndim(value) else float(value).hex()
        if key not in self._numbers:
            self._constants[self.size], self._numbers[key] = value, self.size
            self.size += 1
        return self._numbers[key]

    def _apply(self, name: str, arguments: list[Any]) -> Any:
        if not any(isinstance(argument, _Register) for argument in arguments):
            return OPERATIONS[name][0](*arguments)
        if name == "abs":
            name, arguments = "max", [arguments[0], self._apply("-", [0.0, arguments[0]])]
        if name == "read":
            return self._read(arguments[0].states, arguments[1:])
        if name == "^" and not isinstance(arguments[1], _Register) and np.ndim(arguments[1]) == 0:
            # A general power costs as much as the rest of a typical formula.
            cheaper = {
                -1: ("/", [1.0, arguments[0]]),
                2: ("*", [arguments[0]] * 2),
                0.5: ("sqrt", arguments[:1]),
            }
            name, arguments = cheaper.get(float(arguments[1]), (name, arguments))
        operands = [self._register(argument) for argument in arguments]
        if (key := (CODES[name], *operands)) not in self._results:
            self._code.append([CODES[name], self.size, *(operands * 3)[:3]])
            self._results[key] = _Register(self.size)
            self.size += 1
        return self._results[key]

    def _read(self, states: np.ndarray, places: list[Any]) -> _Register:
        """An instruction has room for the places only, so the exogenous state is in the register before its result."""
        operands = [self._register(place) for place in places]
        self._constants[self.size] = states
        self._code.append([_READ, self.size + 1, *operands])
        self.size += 2
        return _Register(self.size - 1)


@lean_inlined
def run(code: np.ndarray, registers: Array, surface: Surface) -> None:
    """Carry out the instructions, by forward-mode automatic differentiation to second order.

    Args:
        code: (instruction, 5): the operation's code, the result's register, and three arguments' registers. Codes are
            in the order of `OPERATIONS`.
        registers: (register, 3): a value, and its first two derivatives along a line. At a kink they are those ahead on
            the line.
    """
    for line in range(len(code)):
        operation, first, second = code[line, 0], code[line, 2], code[line, 3]
        a, a1, a2 = registers[first, 0], registers[first, 1], registers[first, 2]
        b, b1, b2 = registers[second, 0], registers[second, 1], registers[second, 2]
        x1 = x2 = 0.0
        if operation <= _SUBTRACT:
            x, x1, x2 = (a + b, a1 + b1, a2 + b2) if operation == _ADD else (a - b, a1 - b1, a2 - b2)
        elif operation == _MULTIPLY:
            x, x1, x2 = a * b, a1 * b + a * b1, a2 * b + 2 * a1 * b1 + a * b2
        elif operation == _DIVIDE:
            x, inverse = a / b, 1 / b
            x1 = (a1 - x * b1) * inverse
            x2 = (a2 - 2 * x1 * b1 - x * b2) * inverse
        elif operation < _MIN:
            x, slope, bend = _function(operation, a, b)
            if a1 != 0 or a2 != 0:
                x1, x2 = slope * a1, slope * a2 + bend * a1 * a1
            if operation == _POWER and (b1 != 0 or b2 != 0):
                log = np.log(a)
                x2 += x * log * (b2 + log * b1 * b1) + 2 * a1 * b1 * (slope * log + x / a)
                x1 += x * log * b1
        elif operation == _READ:
            x, x1, x2 = _read(surface, int(registers[code[line, 1] - 1, 0]), registers, code[line, 2:])
        elif operation == BLEND:
            share, pace = registers[code[line, 4], 0], registers[code[line, 4], 1]
            if pace == 0 and share in (0.0, 1.0):  # the other branch may have no finite slope
                x, x1, x2 = (a, a1, a2) if share else (b, b1, b2)
            else:
                x, x1 = b + share * (a - b), b1 + share * (a1 - b1) + pace * (a - b)
                x2 = b2 + share * (a2 - b2) + 2 * pace * (a1 - b1)
        elif a != a or (operation != _WHERE and b != b):
            x = np.nan
        elif operation < _LESS:
            is_first = first_is_taken(operation, a, b) if a != b else first_is_taken(operation, a1, b1)
            chosen = first if is_first else second
            if operation == _WHERE:
                chosen = second if a != 0 else code[line, 4]
            x, x1, x2 = registers[chosen, 0], registers[chosen, 1], registers[chosen, 2]
        else:
            x = 1.0 * (a < b, a <= b, a > b, a >= b, a == b, a != b)[operation - _LESS]
        registers[code[line, 1], 0], registers[code[line, 1], 1], registers[code[line, 1], 2] = x, x1, x2


@lean_inlined
def first_is_taken(operation: int, a: float, b: float) -> bool:
    """By min(a, b) or max(a, b)."""
    return (a < b) == (operation == _MIN)


@lean_inlined
def _function(operation: int, a: float, power: float) -> tuple[float, float, float]:
    """A power, exp, log or sqrt of `a`, with its first two derivatives."""
    if operation == _POWER:
        x = a**power
        if a == 0:
            return x, power * a ** (power - 1), power * (power - 1) * a ** (power - 2)
        return x, power * x / a, power * (power - 1) * x / (a * a)
    if operation == _EXP:
        x = np.exp(a)
        return x, x, x
    if operation == _LOG:
        return np.log(a), 1 / a, -1 / (a * a)
    x = np.sqrt(a)
    return x, 0.5 / x, -0.25 / (x * a)


@lean_inlined
def _cell(nodes: Array, register: Array) -> tuple[int, _Jet]:
    """The node below the place in a `register`, and the weight of the one above. Beyond the ends a place stops."""
    x, low, high = register[0], 0, len(nodes) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if nodes[middle] <= x else (low, middle)
    per_step = 1 / (nodes[high] - nodes[low])
    weight = (x - nodes[low]) * per_step
    if weight < 0 or weight > 1:
        return low, (1.0 * (weight > 1), 0.0, 0.0)
    return low, (weight, register[1] * per_step, register[2] * per_step)


@lean
def _read(surface: Surface, state: int, registers: Array, places: np.ndarray) -> _Jet:
    """By linear interpolation along each axis in turn, at the `places` in those registers."""
    values = surface[0]
    i, first = _cell(surface[1], registers[places[0]])
    j, second = _cell(surface[2], registers[places[1]])
    if values.shape[2] == 1:
        return _on_plane(values[:, :, 0, state], i, j, first, second)
    k, third = _cell(surface[3], registers[places[2]])
    low = _on_plane(values[:, :, k, state], i, j, first, second)
    return _between(low, _on_plane(values[:, :, k + 1, state], i, j, first, second), third)


@lean_inlined
def _on_plane(values: Array, i: int, j: int, first: _Jet, second: _Jet) -> _Jet:
    low = _between((values[i, j], 0.0, 0.0), (values[i + 1, j], 0.0, 0.0), first)
    high = _between((values[i, j + 1], 0.0, 0.0), (values[i + 1, j + 1], 0.0, 0.0), first)
    return _between(low, high, second)


@lean_inlined
def _between(low: _Jet, high: _Jet, weight: _Jet) -> _Jet:
    rise, rise1, rise2 = high[0] - low[0], high[1] - low[1], high[2] - low[2]
    slope = low[1] + weight[0] * rise1 + weight[1] * rise
    bend = low[2] + weight[0] * rise2 + 2 * weight[1] * rise1 + weight[2] * rise
    return low[0] + weight[0] * rise, slope, bend
