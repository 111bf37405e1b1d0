"""The aggregate_shocks task: the steady state, the first order around it, and the same again on other grids."""

from bewley.engine.dynamics.ends import Ends
from bewley.engine.dynamics.selection import require_one_path
from bewley.engine.linear.determinacy import refusal_confirmed, require_agreement
from bewley.engine.linear.perturbation import Perturbation
from bewley.engine.linear.responses import Responses
from bewley.engine.linear.result import reported, rougher_fits
from bewley.engine.planner.linear import PlannedPerturbation, with_rule_alone
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.result import described, filled
from bewley.runtime.progress import Monitor
from bewley.specs.linear import AggregateShocks
from bewley.system.system import System
from bewley_client.results.tree import Tree


def baseline(system: System, monitor: Monitor) -> tuple[Ends, Tree]:
    """The steady state around which the first order is taken, and its result."""
    ends = Ends.of(system, None, monitor)
    tree = {"spec": filled(ends.before), **described(ends.before)}
    require_one_path(ends.before)
    return ends, tree


def aggregate_shocks(system: System, task: AggregateShocks, monitor: Monitor) -> Tree:
    kind = PlannedPerturbation if task.planner else Perturbation

    def determinacy_test(steady: SteadyState, _: SteadyState) -> None:
        Perturbation(steady, task, ()).solve()

    def on_another_grid(steady: SteadyState, _: SteadyState) -> Responses:
        return kind(steady, task, is_determinate=True).responses()

    with monitor.part(0.0, 0.3):
        ends, tree = baseline(system, monitor)
    with monitor.part(0.3, 0.75):
        perturbation = kind(ends.before.steady, task)
        with refusal_confirmed(ends.tests(determinacy_test)):
            responses = perturbation.responses()
    rougher, others = None, []
    if system.spec.solver.estimate_error:
        with monitor.part(0.75, 1.0):
            rougher = rougher_fits(perturbation.responses, system, monitor) if system.agents else [responses]
            others = list(ends.on_other_grids(on_another_grid))
            if others and not others[0]:
                require_agreement("", ends.tests(determinacy_test))
    tree = reported(tree, task, responses, rougher, others)
    if task.planner:
        tree = with_rule_alone(tree, task, responses, rougher, others)
    tree["warnings"] += perturbation.jumps_left_out() + perturbation.failed_checks(tree)
    return tree
