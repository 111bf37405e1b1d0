"""The aggregate_shocks task for a built-in economy: the first order around its stationary equilibrium."""

from bewley.engine.dynamics.common_grid import on_other_grid, require_determinate
from bewley.engine.linear.built_in import BuiltIn
from bewley.engine.linear.determinacy import refusal_confirmed
from bewley.engine.linear.rest import on_other_grids, rest_for, tests_on_grids
from bewley.engine.linear.result import reported, rougher_fits
from bewley.models.model import Model
from bewley.result import Tree
from bewley.runtime.progress import Monitor
from bewley.specs import Spec
from bewley.specs.linear import AggregateShocks


def aggregate_shocks(spec: Spec, monitor: Monitor) -> Tree:
    task = spec.task
    assert isinstance(task, AggregateShocks)
    with monitor.part(0.0, 0.3):
        solution, tree = rest_for(spec, monitor)
    if not task.selection:
        require_determinate(solution)
    rest = solution.equilibrium.state

    def test(models: dict[str, Model]) -> BuiltIn:
        return BuiltIn(on_other_grid(solution, models[""], monitor), task, monitor)

    with monitor.part(0.3, 0.7), refusal_confirmed(tests_on_grids({"": rest.model}, test)):
        economy = BuiltIn(rest, task, monitor)
    if not spec.solver.estimate_error:
        return reported(tree, task, economy.responses(), None, [], economy.undefined)
    with monitor.part(0.7, 1.0):
        others = on_other_grids(solution, lambda rest: BuiltIn(rest, task, monitor).responses(), monitor)
        rougher = rougher_fits(economy.responses, monitor)
    return reported(tree, task, economy.responses(), rougher, others, economy.undefined)
