"""The aggregate_shocks task for an `economy`."""

from dataclasses import replace
from functools import partial

import numpy as np

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.ends import Ends
from bewley.engine.dynamics.equations import Dynamics
from bewley.engine.linear.determinacy import refusal_confirmed, require_agreement
from bewley.engine.linear.economy import Forcing, LinearEconomy, form_of, jumping
from bewley.engine.linear.result import Responses, reported, resolution_for, rougher_fits
from bewley.engine.linear.verdicts import NoUniquePathError
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.result import described, failed_check, filled
from bewley.errors import SolveError
from bewley.numerics.formulas.derivatives import dual
from bewley.numerics.linalg.motions import Motion
from bewley.result import Tree
from bewley.runtime.progress import Monitor
from bewley.specs.linear import AggregateShocks
from bewley.specs.moving import NO_SLOPE, no_slope_in, require_form, thresholds
from bewley.system.equations import alias_of
from bewley.system.system import System

# A series that moves by less than this share of its terms' movements is rounding.
_STILL = 1e-9


def aggregate_shocks(system: System, task: AggregateShocks, monitor: Monitor) -> Tree:
    with monitor.part(0.0, 0.3):
        ends = Ends.of(system, None, monitor)
        tree = {"spec": filled(ends.before), **described(ends.before)}
    with monitor.part(0.3, 0.75):
        economy = Shocked(ends.before.steady, task)
        with refusal_confirmed(ends.tests(lambda rest, _: Shocked(rest, task).responses())):
            responses = economy.responses()
    rougher, others = None, []
    if system.spec.solver.estimate_error:
        with monitor.part(0.75, 1.0):
            rougher = rougher_fits(economy.responses, monitor) if system.agents else [responses]
            others = list(ends.on_other_grids(lambda rest, _: Shocked(rest, task).responses()))
            if others and not others[0]:
                require_agreement("", ends.tests(lambda rest, _: Shocked(rest, task).responses()))
    undefined = [name for name in system.reported if name not in responses.levels]
    tree = reported(tree, task, responses, rougher, others, undefined)
    return tree | {"warnings": tree["warnings"] + economy.jumps_left_out() + economy.failed_checks(tree)}


def part_name(name: str, others: list[str]) -> str:
    """The name of an input in a decomposition. One of the agent's own fields goes by its name, unless that is taken."""
    own = alias_of(name.split(".", 2)[2]) if name.startswith("agents.") else name
    return alias_of(name) if "." in own or (own != name and own in others) or own == "revaluation" else own


class Shocked:
    def __init__(self, rest: SteadyState, task: AggregateShocks, like: "Shocked | None" = None) -> None:
        """It takes over the expansions of those agents who have the same problem in the economy that it is `like`."""
        system, shocks = rest.problem.system, list(task.disturbances.values())
        symbols = [system.symbol(shock.parameter, ()) for shock in shocks]
        loadings = {symbol: np.zeros(len(shocks)) for symbol in symbols}
        for index, (place, shock) in enumerate(task.disturbances.items()):
            require_form(shock, rest.values[symbols[index]], place)
            loadings[symbols[index]][index] = rest.values[symbols[index]] if shock.form == "log" else 1.0
        reversions = [shock.reversion for shock in shocks]
        self._forcing = Forcing(reversions, loadings, np.diag([shock.volatility for shock in shocks]))
        self._dynamics = Dynamics(rest, symbols)
        known = {
            symbol: rate
            for symbol, rate in zip(symbols, reversions, strict=True)
            if symbols.count(symbol) == 1
        }
        self._require_smooth()
        outputs = {agent: self._outputs(agent, known) for agent in rest.states}
        outputs = {agent: names for agent, names in outputs.items() if names}
        self._economy: LinearEconomy = LinearEconomy(
            self._dynamics,
            outputs,
            partial(resolution_for, task),
            known or {"": 0.0},
            like._economy if like else None,
        )
        self._is_judged: bool = bool(like and like._is_judged and self.shares_agents(like))

    def shares_agents(self, other: "Shocked") -> bool:
        own, others = self._economy.linearizations, other._economy.linearizations
        return all(own[name] is others[name] for name in own)

    def motion(self, names: list[str], reversions: list[float]) -> Motion:
        """The motion of just those series, with other rates at which the shocks revert."""
        forcing = self._forcing._replace(reversions=reversions)
        # The full test is made once for the agents, and again only before a refusal.
        try:
            solved, forms = (self._economy.solve if self._is_judged else self._economy.judge)(forcing)
        except NoUniquePathError:
            solved, forms = self._economy.judge(forcing)
        self._solved, self._forms, self._is_judged = solved, forms, True
        impulses = self._economy.surprises.impulses
        amounts = np.stack(
            [form_of(impulses.get(name, {}), forms, solved.space.size) for name in names], axis=1
        )
        motion = solved.motion(np.stack([forms[name] for name in names], axis=1))
        return replace(motion, impulses=solved.rows(amounts) @ solved.saddle.starts)

    @property
    def reads_future(self) -> bool:
        """Whether an agent's expansion holds only for the task's own reversions."""
        return any(map(self._economy.reads_future, self._economy.linearizations))

    def _outputs(self, agent: str, known: dict[str, float]) -> list[str]:
        """The aggregates that have a response, once the agent is seen to have one."""
        dynamics, state = self._dynamics, self._dynamics.steady.states[agent]
        member, spec, moved = dynamics.system.members[agent], state.block.spec, []
        for name in dynamics.inputs[agent]:
            for path in member.levels(dynamics.steady.values, [name]):
                moved.append(path)
                is_unknown = state.block.agent.reads_future(path) and name not in known
                cause = spec.without_derivative() or no_slope_in(spec, path)
                if cause := cause or f"{path} changes the unit of the value" * is_unknown:
                    message = f"no derivative can be taken, since {cause}. Use a 'transition'."
                    raise SolveError.at(("agents", agent), message)
        for name, formula in member.revaluation.items():
            nodes = state.mesh.variables()
            if not np.allclose(
                formula.fold(dynamics.steady.values | nodes), nodes[name], rtol=1e-9, atol=1e-12
            ):
                message = f"should leave {name} as it is at rest, as a*q/rest(q) does."
                raise SolveError.at(("agents", agent, "revaluation", name), message)
        jumpy = thresholds(spec, moved)
        for term in (term for name in jumpy if (term := f"{agent}.{name}") in dynamics.means):
            raise SolveError.at(dynamics.system.names.places[term], f"{term} has no response: {NO_SLOPE}")
        return [
            name
            for name in spec.outputs
            if name not in jumpy and np.isfinite(state.block.report.mean(name, state))
        ]

    def _require_smooth(self) -> None:
        """Refuse a rest that lies on a kink, where a rise and a fall have different responses."""
        dynamics, random = self._dynamics, np.random.default_rng(0)
        names = sorted(dynamics.leaves)
        nudges = 1e-7 * random.uniform(0.5, 1, len(names)) * [dynamics.sizes.get(name, 1.0) for name in names]
        slopes = []
        for way in (1, -1):
            leaves = {
                name: (dynamics.still[name][0] + way * x, {name: 1.0})
                for name, x in zip(names, nudges, strict=True)
            }
            scope = dynamics.scope(leaves)
            found = {dynamics.system.names.places[name]: scope[name] for name in dynamics.order}
            slopes.append(
                found
                | {tuple(name.split(".", 1)): dual(each, scope) for name, each in dynamics.equations.items()}
            )
        for place, (_, above) in slopes[0].items():
            pair = np.array([[above[name], slopes[1][place][1][name]] for name in above]).reshape(-1, 2)
            if (
                not np.abs(pair[:, 0] - pair[:, 1]).max(initial=0)
                <= 1e-2 * np.abs(pair).max(initial=0) + 1e-3
            ):
                message = (
                    "has a kink at rest, so a rise and a fall have different responses. Use a 'transition'."
                )
                raise SolveError.at(place, message)

    def responses(self, share: float = 1.0) -> Responses:
        dynamics, rest, economy = self._dynamics, self._dynamics.steady, self._economy
        solved, forms = economy.judge(self._forcing) if share == 1 else economy.solve(self._forcing, share)
        levels = {
            name: rest.values[name]
            for name in dynamics.system.reported
            if np.isfinite(rest.values[name] + forms[name].sum())
        }
        parts = {}
        for agent, outputs in self._economy.outputs.items():
            inputs = dynamics.inputs[agent]
            for index, name in enumerate(inputs):
                parts[f"{agent}.{part_name(name, inputs)}"] = outputs, solved.part(agent, index)
            if dynamics.system.members[agent].revaluation:
                parts[f"{agent}.revaluation"] = outputs, solved.part(agent, None)
        if share == 1:
            self._solved, self._forms = solved, forms
        series = np.stack([forms[name] for name in levels] or [0 * solved.space.shocks[:, 0]], axis=1)[
            :, : len(levels)
        ]
        noise = np.array([_STILL * (abs(x) + 1e-3) for x in levels.values()])
        shocks = solved.rows(solved.space.shocks)
        return Responses(levels, solved.motion(series), shocks, parts, noise, solved.saddle.switched_off)

    def jumps_left_out(self) -> Warnings:
        """Warnings about the latest solve."""
        jumped = jumping(self._solved, self._forms, self._dynamics.differentiated)
        return self._economy.surprises.warnings(jumped)

    def failed_checks(self, tree: Tree) -> Warnings:
        """Warnings for the checks that hold at rest, but whose sides respond differently."""
        dynamics, scope, warnings = self._dynamics, self._dynamics.first_order, []
        is_rough = any(each.block.report.tail(each)[0] for each in dynamics.steady.states.values())
        for name, formula in dynamics.system.names.checks.items():
            terms = [
                slope * self._forms.get(each, np.nan * self._forms[f"checks.{name}"])
                for each, slope in dual(formula, scope)[1].items()
            ]
            forms = np.stack([self._forms[f"checks.{name}"], *terms], axis=1)
            if not np.isfinite(forms).all() or any(
                f"'{name}'" in note["message"] for note in tree["warnings"]
            ):
                continue
            size = dynamics.steady.size_of(dual(formula, dynamics.steady.everything)[1])
            motion = self._solved.motion(forms)
            squares = motion.passing.covariances().sum(axis=0).diagonal() + (motion.lasting**2).sum(axis=1)
            gap, *sizes = np.sqrt(np.abs(squares))
            if gap > (3e-2 if is_rough else 3e-3) * sum(sizes) + 1e-5 * self._forcing.starts.max() * size:
                message = f"The check '{name}' fails away from rest: the gap of its sides has a deviation of {gap:.3g}."
                warnings.append(failed_check(message))
        return warnings
