"""Formulas as instructions for a kernel, which can then search over controls node by node.

Whatever does not depend on the unknowns is computed once, with NumPy, and becomes a constant of the node.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from solvers.numerics.arrays import Array
from solvers.numerics.compiled import inlined
from solvers.numerics.formulas import OPERATIONS, Formula

_CODES = {name: code for code, name in enumerate(OPERATIONS)}


@dataclass(frozen=True)
class _Register:
    index: int


class Assembler:
    """The unknowns take the first registers."""

    def __init__(
        self, unknowns: list[str], known: Mapping[str, Array | float], shape: tuple[int, ...]
    ) -> None:
        self._scope = {**known, **{name: _Register(index) for index, name in enumerate(unknowns)}}
        self._shape, self._code = shape, list[list[int]]()
        self._constants: dict[int, Any] = {}
        self.size = len(unknowns)

    def program(self, formulas: list[Formula]) -> tuple[np.ndarray, np.ndarray]:
        """The instructions, and the register in which each formula's value ends."""
        self._code = []
        with np.errstate(all="ignore"):
            results = [self._register(formula.fold(self._scope, self._apply)) for formula in formulas]
        return np.array(self._code, dtype=np.uint32).reshape(-1, 5), np.array(results, dtype=np.uint32)

    def constants(self) -> tuple[np.ndarray, Array]:
        """The registers that hold constants, and their values by flat node."""
        values = [np.broadcast_to(value, self._shape).ravel() for value in self._constants.values()]
        return np.array(list(self._constants), dtype=np.uint32), np.ascontiguousarray(
            np.transpose(values), dtype=float
        )

    def _register(self, value: Any) -> int:
        if isinstance(value, _Register):
            return value.index
        self._constants[self.size] = value
        self.size += 1
        return self.size - 1

    def _apply(self, name: str, arguments: list[Any]) -> Any:
        if not any(isinstance(argument, _Register) for argument in arguments):
            return OPERATIONS[name][0](*arguments)
        if name == "^" and not isinstance(arguments[1], _Register) and np.ndim(arguments[1]) == 0:
            # A general power costs as much as the rest of a typical formula.
            cheaper = {
                -1: ("/", [1.0, arguments[0]]),
                2: ("*", [arguments[0]] * 2),
                0.5: ("sqrt", arguments[:1]),
            }
            name, arguments = cheaper.get(float(arguments[1]), (name, arguments))
        operands = [self._register(argument) for argument in arguments]
        self._code.append([_CODES[name], self.size, *(operands * 3)[:3]])
        self.size += 1
        return _Register(self.size - 1)


@inlined
def run(code: np.ndarray, registers: Array) -> None:
    """Codes are in the order of `OPERATIONS`."""
    for line in range(len(code)):
        operation, a, b = code[line, 0], registers[code[line, 2]], registers[code[line, 3]]
        if operation < 4:
            x = (
                (a + b if operation == 0 else a - b)
                if operation < 2
                else (a * b if operation == 2 else a / b)
            )
        elif operation < 7:
            x = a**b if operation == 4 else (np.exp(a) if operation == 5 else np.log(a))
        elif operation < 9:
            x = np.sqrt(a) if operation == 7 else abs(a)
        elif operation == 11:
            x = a if a != a else (b if a != 0 else registers[code[line, 4]])
        elif a != a or b != b:
            x = np.nan
        elif operation < 11:
            x = min(a, b) if operation == 9 else max(a, b)
        else:
            x = 1.0 * (a < b, a <= b, a > b, a >= b, a == b, a != b)[operation - 12]
        registers[code[line, 1]] = x
