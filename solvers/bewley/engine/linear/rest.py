"""The rest around which agents are expanded, on the reported grid and on those that measure its error."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from bewley.engine.dynamics.common_grid import at_rest, common_grid, on_other_grid, pinned
from bewley.engine.linear.linearization import Input, Linearization, Resolution
from bewley.engine.refinement.other_grids import models_at, other_diffusions
from bewley.engine.refinement.solution import Solution
from bewley.engine.steady_state.block_result import describe, with_complete_grid
from bewley.errors import SolveError
from bewley.models.model import Model, State
from bewley.result import Tree
from bewley.runtime.progress import Monitor
from bewley.runtime.threads import together
from bewley.specs import Spec
from bewley.specs.checks import retyped
from bewley.studies.calibrate import met_on

_Found = TypeVar("_Found")
_FEWEST_POINTS = 12
# A verdict is confirmed on at most so many points. If that grid disagrees, a finer one decides.
_TEST_POINTS = 200


def rest_for(spec: Spec, monitor: Monitor) -> tuple[Solution, Tree]:
    """The stationary equilibrium of a built-in economy, and its description."""
    grid, known = common_grid([retyped(spec, {})], monitor)
    economy = retyped(met_on(grid, spec, monitor), {})
    (solution,) = at_rest([pinned(economy, grid, [economy])], economy, monitor, known)
    require_motion(solution.equilibrium.state)
    filled = with_complete_grid(solution.spec).model_copy(update={"task": spec.task})
    return solution, describe(economy, solution, monitor) | {"spec": filled}


def require_motion(rest: State) -> None:
    """Refuse agents without risk.

    On a grid they rest between two nodes, stay there after a tiny shock, and seem to live hand to mouth.
    """
    mesh, report = rest.mesh, rest.model.report
    if report.has_risk or getattr(rest.model.spec, "death", None):
        return
    if any(mesh.marginal(rest.mass, name)[1:-1].sum() > 1e-6 for name in mesh.axes):
        message = (
            "without risk, agents rest at a point, which a tiny shock does not move on a grid. Write their Euler "
            "equation and their budget among an economy's 'equations' instead."
        )
        raise SolveError.at((), message)


def aggregates_of(
    rest: State, inputs: Sequence[Input], names: Sequence[str], resolution: Resolution, monitor: Monitor
) -> Linearization:
    """The expansion whose outputs are those of an agent's aggregates."""
    functions = [rest.model.report.output(name, rest) for name in names]
    return Linearization(
        rest,
        inputs,
        np.nan_to_num(functions),
        lambda state: np.nan_to_num([state.model.report.mean(name, state) for name in names]),
        resolution,
        monitor,
    )


def by_source(
    models: Mapping[str, Model], solve: Callable[[dict[str, Model]], _Found], monitor: Monitor
) -> Iterator[list[tuple[float, _Found]]]:
    """For each source of error: what is found on other grids, each with the multiple of its gap that is the error."""

    def solved(others: dict[str, Model], ratio: float) -> list[tuple[float, _Found]]:
        """`ratio` is the other grid's error over this one's."""
        with monitor.optional():
            return [(1 / (ratio - 1), solve(others))]
        return []

    if not models:
        return
    specs = {name: model.spec for name, model in models.items()}
    chains = {name: model.mesh.chain for name, model in models.items()}
    points = min(len(model.mesh.first_axis) for model in models.values())
    # Two grids, since either's gap can pass through zero by chance.
    cells = [fineness for fineness in (0.5, 0.25) if fineness * points > _FEWEST_POINTS]
    parts = [partial(solved, models_at(specs, fineness, chains), 1 / fineness) for fineness in cells]
    found = [
        each
        for part in together(parts, sum(spec.nodes for spec in specs.values()) // 4, monitor)
        for each in part
    ]
    yield found or solved(models_at(specs, 2.0, chains), 0.5)
    for others, ratio in other_diffusions(models):
        yield solved(others, ratio)


def tests_on_grids(
    models: Mapping[str, Model], test: Callable[[dict[str, Model]], object]
) -> Iterator[Callable[[], object]]:
    """The `test` on a coarser grid and then on a finer one, if there are any agents."""
    specs = {name: model.spec for name, model in models.items()}
    chains = {name: model.mesh.chain for name, model in models.items()}
    points = min((len(model.mesh.first_axis) for model in models.values()), default=0)
    for fineness in (min(0.5, _TEST_POINTS / points), 2.0) if points else ():
        if fineness * points > _FEWEST_POINTS:
            yield partial(test, models_at(specs, fineness, chains))


def on_other_grids(
    solution: Solution, find: Callable[[State], _Found], monitor: Monitor
) -> list[list[tuple[float, _Found]]]:
    models = {"": solution.equilibrium.state.model}
    return list(by_source(models, lambda others: find(on_other_grid(solution, others[""], monitor)), monitor))
