"""The other grids on which a dynamic result is found again, to measure its error or to confirm a verdict."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TypeVar

from bewley.blocks.block import Block
from bewley.engine.refinement.other_grids import blocks_at, other_diffusions
from bewley.numerics.threads import together
from bewley.runtime.progress import Monitor

_Found = TypeVar("_Found")
# A grid with no more points is too coarse for its error to be in proportion to its step.
_FEWEST_POINTS = 12
# With three axes, a finer grid costs too much to be used instead of one with more points than this.
_FEWEST_ON_THREE_AXES = 3
# A verdict is confirmed on at most so many points. If that grid disagrees, a finer one decides.
_TEST_POINTS = 200


def by_source(
    blocks: Mapping[str, Block], solve: Callable[[dict[str, Block]], _Found], monitor: Monitor
) -> Iterator[list[tuple[float, _Found]]]:
    """For each source of error: what is found on other grids, each with the multiple of its gap that is the error."""

    def solved(others: dict[str, Block], ratio: float) -> list[tuple[float, _Found]]:
        """`ratio` is the other grid's error over this one's."""
        with monitor.optional():
            return [(1 / (ratio - 1), solve(others))]
        return []

    if not blocks:
        return
    points = min(len(block.mesh.first_axis) for block in blocks.values())
    # Two grids, since either's gap can pass through zero by chance.
    cells = [fineness for fineness in (0.5, 0.25) if fineness * points > _FEWEST_POINTS]
    if not cells and points / 2 > _fewest_points(blocks):
        cells = [0.5]
    parts = [partial(solved, blocks_at(blocks, fineness), 1 / fineness) for fineness in cells]
    nodes = sum(block.spec.nodes for block in blocks.values())
    found = [each for part in together(parts, nodes // 4, monitor) for each in part]
    yield found or solved(blocks_at(blocks, 2.0), 0.5)
    for others, ratio in other_diffusions(blocks):
        yield solved(others, ratio)


def tests_on_grids(
    blocks: Mapping[str, Block], test: Callable[[dict[str, Block]], object]
) -> Iterator[Callable[[], object]]:
    """The `test` on a coarser grid and then on a finer one, if there are any agents."""
    points = min((len(block.mesh.first_axis) for block in blocks.values()), default=0)
    for fineness in (min(0.5, _TEST_POINTS / points), 2.0) if points else ():
        if fineness * points > _fewest_points(blocks):
            yield partial(test, blocks_at(blocks, fineness))


def _fewest_points(blocks: Mapping[str, Block]) -> int:
    has_three_axes = any(len(block.mesh.axes) == 3 for block in blocks.values())
    return _FEWEST_ON_THREE_AXES if has_three_axes else _FEWEST_POINTS
