"""The same model on coarser or finer grids."""

from collections.abc import Iterator, Mapping

from bewley.engine.refinement.choice import AGE
from bewley.models.model import Model
from bewley.models.registry import build
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.markov.chains import Chain
from bewley.specs import Spec
from bewley.specs.paths import replaced


def model_at(spec: Spec, fineness: float, chain: Chain, but: str = "") -> Model:
    """The model on `spec`'s complete grid, with `fineness` times the cells on each axis, and in age, `but` one."""
    axes = {
        name: axis.build(
            f"grid.{name}", max(round(((axis.size or 0) - 1) * (1 if name == but else fineness)), 1) + 1
        )
        for name, axis in spec.axes().items()
    }
    return build(spec, Mesh(axes, chain, 1.0 if but == AGE else fineness))


def models_at(specs: Mapping[str, Spec], fineness: float, chains: Mapping[str, Chain]) -> dict[str, Model]:
    return {name: model_at(spec, fineness, chains[name]) for name, spec in specs.items()}


def models_with(models: Mapping[str, Model], name: str, path: str, fineness: float) -> dict[str, Model]:
    """The models with a step `fineness` times shorter for the diffusion at `path` of the agent `name`."""
    diffusion = models[name].spec.diffusions()[path]
    spec = replaced(models[name].spec, path, diffusion.with_points(diffusion.points_for(fineness)))
    return {**models, name: build(spec, Mesh(models[name].mesh.axes, spec.chain(), models[name].mesh.pace))}


def other_diffusions(models: Mapping[str, Model]) -> Iterator[tuple[dict[str, Model], float]]:
    """For each diffusion: the models with other nodes for it, and their error from it over that of the `models`."""
    for name, model in models.items():
        for path, diffusion in model.spec.diffusions().items():
            fineness = 0.7 if diffusion.is_central else 0.5
            others = models_with(models, name, path, fineness if diffusion.states > 5 else 1 / fineness)
            states = others[name].spec.diffusions()[path].states
            yield (
                others,
                (diffusion.resolution(diffusion.states) / diffusion.resolution(states)) ** diffusion.order,
            )


def source_of(agent: str, path: str) -> str:
    return f"agents.{agent}.{path}" if agent else path
