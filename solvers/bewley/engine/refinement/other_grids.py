"""The same blocks on coarser or finer grids."""

from collections.abc import Iterator, Mapping

from bewley.blocks.block import Block
from bewley.numerics.grids.mesh import Mesh
from bewley.specs.paths import replaced

# The share of its cells that a diffusion's other grid has. Central differences lose their order on fewer than this.
_CENTRAL_SHARE, _UPWIND_SHARE = 0.7, 0.5
# One with no more states than this is compared with a finer grid.
_FEW_STATES = 5


def blocks_at(blocks: Mapping[str, Block], fineness: float) -> dict[str, Block]:
    return {name: block.refined(fineness) for name, block in blocks.items()}


def blocks_with(blocks: Mapping[str, Block], name: str, path: str, fineness: float) -> dict[str, Block]:
    """The blocks with a step `fineness` times shorter for the diffusion at `path` of the agent `name`."""
    block = blocks[name]
    diffusion = block.spec.diffusions()[path]
    spec = replaced(block.spec, path, diffusion.with_points(diffusion.points_for(fineness)))
    return {**blocks, name: block.rebuilt(spec, Mesh(block.mesh.axes, spec.chain(), block.mesh.pace))}


def other_diffusions(blocks: Mapping[str, Block]) -> Iterator[tuple[dict[str, Block], float]]:
    """For each diffusion: the blocks with other nodes for it, and their error from it over that of the `blocks`."""
    for name, block in blocks.items():
        for path, diffusion in block.spec.diffusions().items():
            share = _CENTRAL_SHARE if diffusion.is_central else _UPWIND_SHARE
            others = blocks_with(blocks, name, path, share if diffusion.states > _FEW_STATES else 1 / share)
            states = others[name].spec.diffusions()[path].states
            step_ratio = diffusion.resolution(diffusion.states) / diffusion.resolution(states)
            yield others, step_ratio**diffusion.order


def source_of(agent: str, path: str) -> str:
    return f"agents.{agent}.{path}" if agent else path
