"""Where a program's results are not smooth in its unknowns."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bewley.numerics.formulas.programs import BLEND, CODES

_CHOICES = {CODES["min"], CODES["max"]}
_COMPARISONS = {CODES[name] for name in ("<", "<=", ">", ">=", "==", "!=")}
# Their domain ends where the first argument is zero.
_ROOTS = {CODES[name] for name in ("^", "log", "sqrt")}


class Kinks(NamedTuple):
    blended: np.ndarray
    """The instructions, with each min or max of a and b as the blend s a + (1 - s) b."""
    blends: np.ndarray
    """For each of those: the registers of a, b and the share s, and the operation."""
    ties: np.ndarray
    """Pairs of registers that depend on several unknowns, with a kink where they meet; and 1 if the result may jump."""
    has_ridges: bool
    """Whether a min or a max depends on several unknowns."""
    switched: np.ndarray
    """The unknowns on which a comparison depends alone, as in a fixed cost."""


def kinks_of(code: np.ndarray, unknowns: int, size: int) -> tuple[Kinks, int]:
    """The kinks of a program with `size` registers, the first of which are the `unknowns`; and its new size."""
    reads = defaultdict[int, set[int]](set, {k: {k} for k in range(unknowns)})
    blended, blends, ties, switched = code.copy(), list[list[int]](), list[list[int]](), set[int]()
    zero = size
    for line, (operation, result, a, b, c) in enumerate(code.tolist()):
        reads[result] = reads[a] | reads[b] | reads[c]
        is_shared = len(reads[result]) > 1
        if operation in _CHOICES:
            blends.append([a, b, zero + 1 + len(blends), operation])
            blended[line, [0, 4]] = BLEND, blends[-1][2]
            if is_shared:
                ties.append([a, b, 0])
        elif operation in _COMPARISONS and is_shared:
            ties.append([a, b, 1])
        elif operation in _COMPARISONS:
            switched |= reads[result]
        elif operation in _ROOTS and len(reads[a]) > 1:
            ties.append([a, zero, 1])
        elif operation == CODES["read"]:
            # Interpolation has a kink at every node.
            ties += [[place, place, 0] for place in (a, b, c) if len(reads[place]) > 1]
    has_ridges = any(len(reads[a] | reads[b]) > 1 for a, b, *_ in blends)
    tables = np.array(blends, int).reshape(-1, 4), np.array(ties, int).reshape(-1, 3)
    return Kinks(blended, *tables, has_ridges, np.array(sorted(switched), int)), zero + 1 + len(blends)
