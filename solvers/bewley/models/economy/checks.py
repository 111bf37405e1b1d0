"""What can be seen to be wrong with an `economy`'s task without solving it."""

from bewley.errors import Place, SolveError
from bewley.models.economy.system import Economy, system_of
from bewley.specs import checks
from bewley.specs.data import Estimate, Panel
from bewley.specs.dynamics import Transition
from bewley.specs.economy import EconomySpec
from bewley.specs.linear import AggregateShocks, Jacobians
from bewley.specs.moving import moving_parameter, require_form, require_gradual, shock_extremes
from bewley.specs.planner import planner_of
from bewley.system.system import System
from bewley_client.text import suggest


def checked(spec: EconomySpec) -> EconomySpec:
    if spec.calibration:
        checks.require_apart(spec, spec.calibration)
    system, task = system_of(spec), spec.task
    for index, name in enumerate(spec.predetermined):
        if name not in system.reported:
            raise SolveError.at(
                ("predetermined", index), f"no such variable. {suggest(name, spec.variables)}"
            )
    for name, agent in system.agents.items():
        try:
            agent.check_size()
            checks.require_followable(agent, agent.task)
            if isinstance(task, Transition | AggregateShocks | Estimate):
                _require_dynamics(system, name)
        except SolveError as error:
            raise system.members[name].blamed(error) from None
    if isinstance(task, Jacobians):
        raise SolveError.at(
            "task.type", "'jacobians' is for agents alone. Give it the agent's spec, with numbers."
        )
    if isinstance(task, Panel):
        if not system.agents:
            raise SolveError.at("task.type", "the economy has no 'agents' to draw.")
        for agent in system.agents.values():
            checks.require_followable(agent, task)
    elif isinstance(task, AggregateShocks | Estimate):
        if isinstance(task, Estimate):
            _check_estimate(system, task)
        for place, shock in task.disturbances.items():
            symbol = system.symbol(shock.parameter, ("task", *place, "parameter"))
            _require_movable(system, shock.parameter, (*place, "parameter"))
            if symbol not in system.calibrated:
                require_form(shock, system.parameters[symbol], place)
    elif isinstance(task, Transition):
        _check_transition(system, task)
    if planner := planner_of(task):
        checks.require_plannable(system.agents.values(), task)
        for index, path in enumerate(planner.instruments):
            _require_movable(system, path, ("planner", "instruments", index))
        system.require_planner_can_act()
    return spec


def _require_dynamics(system: Economy, name: str) -> None:
    """Refuse an agent that is solved only at rest."""
    agent = system.agents[name]
    if agent.has_finite_life and not agent.age_grid:
        raise SolveError.at(agent.life_field, "an economy with finite lives is solved only at rest.")


def _check_estimate(system: Economy, task: Estimate) -> None:
    for name in (name for name in task.data.series if name not in system.reported):
        message = f"the economy has no such variable or definition. {suggest(name, system.reported)}"
        raise SolveError.at(("task", "data", "series", name), message)
    for path in task.structural:
        system.symbol(path, ("task", *task.place_of(path)))


def _require_movable(system: System, path: str, place: Place) -> None:
    names, task = system.names, system.spec.task
    formulas = [*names.definitions.values(), *names.equations.values()]
    formulas += [
        each
        for member in system.members.values()
        for each in (*member.fields.values(), *member.revaluation.values())
    ]
    is_replaced = isinstance(task, Transition) and any(
        isinstance(x, str) for x in (*task.changes.values(), *(each.path for each in task.shocks))
    )
    if (
        (name := path.removeprefix("parameters.")) != path
        and not is_replaced
        and name not in names.rates.values()
        and not any(name in each.names for each in formulas)
    ):
        message = f"no formula reads '{name}', so nothing would move. An agent reads it only where a field names it."
        raise SolveError.at(("task", *place), message)
    group, agent, field = [*path.split(".", 2), "", ""][:3]
    if group == "agents":
        moving_parameter(system.agents[agent], field, place)


def _check_transition(system: Economy, task: Transition) -> None:
    if task.stepping != "implicit":
        raise SolveError.at("task.stepping", "an economy's steps are implicit. Leave this out.")
    for name in task.initial_values or ():
        if name not in system.spec.predetermined:
            hint = suggest(name, system.spec.predetermined)
            raise SolveError.at(("task", "initial_values", name), f"is not among the 'predetermined'. {hint}")
    if (task.initial_distribution or task.redistribution) and len(system.agents) != 1:
        field = "initial_distribution" if task.initial_distribution else "redistribution"
        raise SolveError.at(
            ("task", field), "needs an economy with one agent. Give each a 'revaluation' instead."
        )
    for agent in system.agents.values():
        checks.require_start(agent, task)
    checks.require_cohorts(system.agents.values(), task)
    after, changes = system.reformed(task)
    for path, new in task.changes.items():
        if not (isinstance(new, str) or isinstance(system.value_at(path), str)):
            _require_movable(system, path, ("changes", path))
    for index, shock in enumerate(task.shocks):
        place = ("shocks", index)
        symbols = after.symbols(shock.parameter, ("task", *place, "parameter"))
        _require_movable(after, shock.parameter, (*place, "parameter"))
        rest = after.level_at(shock.parameter, changes)
        # A calibrated value is not known yet.
        if not set(symbols) & (system.calibrated.keys() - changes.keys()):
            shock_extremes(shock, rest, system.spec.parameters, place)
        for agent in system.agents.values():
            require_gradual(agent, shock, place)
