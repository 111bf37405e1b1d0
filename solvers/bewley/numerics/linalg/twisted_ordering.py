"""The twisted ordering of an elimination (van der Vorst, 1987): the two halves of an axis can run at once."""

from bewley.numerics.jit import lean_inlined

# The stages: in from both ends, at the place where they meet, and out again.
INWARD, MIDDLE, OUTWARD = range(3)


@lean_inlined
def parallel_parts(parts: int, stage: int) -> int:
    """How many of so many `parts` can run at once."""
    return 1 if stage == MIDDLE else min(parts, 2)


@lean_inlined
def stage_range(stage: int, half: int, middle: int, count: int) -> tuple[int, int, int]:
    """The range of places, out of `count`, that one half goes through at that stage."""
    end, way = half * (count - 1), 1 - 2 * half
    if stage == MIDDLE:
        return middle, middle + way, way
    return (end, middle, way) if stage == INWARD else (middle - way, end - way, -way)
