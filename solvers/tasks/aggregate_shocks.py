"""The aggregate_shocks task for a built-in economy: the first order around its stationary equilibrium."""

from solvers.progress import Monitor
from solvers.result import Tree
from solvers.specs import Spec
from solvers.specs.linear import AggregateShocks
from solvers.tasks.linear.built_in import BuiltIn
from solvers.tasks.linear.report import reported, rougher_fits
from solvers.tasks.linear.rest import on_other_grids, rest_for
from solvers.tasks.paths.rest import require_determinate


def aggregate_shocks(spec: Spec, monitor: Monitor) -> Tree:
    task = spec.task
    assert isinstance(task, AggregateShocks)
    with monitor.part(0.0, 0.3):
        solution, tree = rest_for(spec, monitor)
    require_determinate(solution)
    with monitor.part(0.3, 0.7):
        economy = BuiltIn(solution.equilibrium.state, task, monitor)
    if not spec.solver.estimate_error:
        return reported(tree, task, economy.responses(), None, [], economy.undefined)
    with monitor.part(0.7, 1.0):
        others = on_other_grids(solution, lambda rest: BuiltIn(rest, task, monitor).responses(), monitor)
        rougher = rougher_fits(economy.responses, monitor)
    return reported(tree, task, economy.responses(), rougher, others, economy.undefined)
