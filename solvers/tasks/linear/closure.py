"""Equations, shocks and reduced agents, stacked into one linear system whose bounded path is the response."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, solve_sylvester

from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.linear.motions import Motion
from solvers.numerics.linear.saddle import ExplosionError, Saddle, SingularError, SunspotError, solve_saddle
from solvers.tasks.linear.expansion import Reduced

# A linear form in the system's state z: its coefficients on z, stacked on those on dz/dt.
Form = Array

# The share to which coefficients are known: from agents' finite differences, and from formulas alone.
_NOISE, _ROUNDING = 3e-6, 1e-9


@dataclass(frozen=True)
class Joined:
    """An agent's place in the system. Forms of several things have those as their middle axis."""

    agent: Reduced
    inputs: Form
    moments: Form
    values: Form
    landing: Form
    """What the moments jump to at t = 0."""


class Closure:
    """The state is the `variables`, with their typical sizes; shocks that decay at `reversions`; and the `agents`."""

    def __init__(
        self, variables: Mapping[str, float], reversions: Sequence[float], agents: Mapping[str, Reduced]
    ) -> None:
        self._names = [*variables, *[""] * len(reversions)]
        self._reduced, self._starts, self.agents = agents, dict[str, int](), dict[str, Joined]()
        for name, agent in agents.items():
            self._starts[name] = len(self._names)
            self._names += [""] * (len(agent.forward) + len(agent.backward))
        self.size, self._reversions = len(self._names), reversions
        own = self._units(0, len(variables) + len(reversions))
        self.variables = {name: size * own[:, k] for k, (name, size) in enumerate(variables.items())}
        self.shocks = own[:, len(variables) :]
        self._equations = [("", rate_of(self.shocks) + np.array(reversions)[:, None] * self.shocks)]
        self._conditions: list[tuple[str, Form, Array]] = []

    def _units(self, first: int, count: int) -> Form:
        return np.array([np.eye(count, self.size, first), np.zeros((count, self.size))])

    def require(self, name: str, form: Form) -> None:
        """Require the form to be zero at every date."""
        self._equations.append((name, form.reshape(2, -1, self.size)))

    def start(self, name: str, form: Form, values: Array) -> None:
        """Require the form to have these `values` at t = 0, with a column for each experiment."""
        self._conditions.append((name, form.reshape(2, -1, self.size), np.atleast_2d(values)))

    def join(self, name: str, inputs: Form, start: Array, landing: Form | None = None) -> Form:
        """The outputs of an agent with those `inputs`, whose moments `start` there and are moved by a `landing`."""
        agent, first = self._reduced[name], self._starts[name]
        moments = self._units(first, len(agent.forward))
        # Utility has no natural unit, so take one in which the value is pushed as hard as it pushes.
        pushed, pushing = np.linalg.norm(agent.pushes @ inputs), np.linalg.norm(agent.coupling)
        values = self._units(first + len(agent.forward), len(agent.backward))
        values *= math.sqrt(pushed / pushing) if pushed and pushing else 1.0
        self.require("", rate_of(values) + agent.backward @ values + agent.pushes @ inputs)
        self.require(
            "", agent.forward @ moments + agent.coupling @ values + agent.own @ inputs - rate_of(moments)
        )
        self.agents[name] = Joined(
            agent, inputs, moments, values, 0 * moments if landing is None else landing
        )
        self.start(f"the wealth of {name or 'agents'}", moments - self.agents[name].landing, start)
        outputs: Form = agent.reads @ moments + agent.at_once @ values + agent.direct @ inputs
        return outputs

    def solve(self, shocks: Array, typical: float, fastest: float = math.inf) -> "Solved":
        """The bounded path from these `shocks` at t = 0, a column for each experiment.

        `typical` is a rate that matters.

        A root beyond the `fastest` is taken to be the grid's, where it would make the economy indeterminate.
        """
        conditions = [("the shock", self.shocks, shocks), *self._conditions]
        equations = np.concatenate([form for _, form in self._equations], axis=1)
        forms, values = (np.concatenate([each[k] for each in conditions], axis=2 - k) for k in (1, 2))
        try:
            noise = _NOISE if self.agents else _ROUNDING
            return Solved(
                self, solve_saddle(equations, forms, values, typical, noise, min(fastest, 1e4 * typical))
            )
        except SunspotError as error:
            raise SolveError("indeterminate", _many(error, _largest(self._names, error.start))) from None
        except ExplosionError as error:
            names = [name * (name != "the shock") for name, form, _ in conditions for _ in form[0]]
            raise _none(error.rate, _largest(names, error.gaps)) from None
        except SingularError as error:
            implied = _largest([name for name, form in self._equations for _ in form[0]], error.implied)
            message = (
                f"away from rest, the equations do not pin down {_largest(self._names, error.free)}, since one of "
                f"{implied} follows from the others."
            )
            raise SolveError("indeterminate", message) from None
        except LinAlgError:
            message = "the economy is on the border of indeterminacy: its stable and unstable roots cannot be parted."
            raise SolveError("not_converged", message) from None


def rate_of(form: Form) -> Form:
    """The time derivative of a form that has none in it."""
    return np.array([0 * form[0], form[0]])


def _largest(names: Sequence[str], amounts: Array) -> str:
    sizes = np.abs(amounts) * np.array([bool(name) for name in names])
    chosen = dict.fromkeys(names[k] for k in np.argsort(-sizes) if sizes[k] > 0.1 * sizes.max())
    return ", ".join(list(chosen)[:6]) or "the state"


def _many(error: SunspotError, names: str) -> str:
    return (
        f"many bounded paths solve the economy. Around rest it has {error.count} stable root(s) too many: with no "
        f"shock at all, {names} can jump and then return at a rate of about {error.rate:.3g}. The stationary "
        "equilibrium is sound. Policy may respond too weakly, or a stock may be missing from 'predetermined'."
    )


def jump_needed(names: str) -> SolveError:
    message = (
        f"no path solves the economy: {names} would have to jump. A price that jumps does not belong in "
        "'predetermined', and agents who hold the asset need a 'revaluation'. A stock must move smoothly."
    )
    return SolveError("no_solution", message)


def _none(rate: float, names: str) -> SolveError:
    message = (
        f"no bounded path solves the economy. Around rest it has too few stable roots: {names} cannot jump, and after "
        f"the shock {f'would grow at the rate {rate:.3g}' if rate else 'would never settle'}. A rule may be missing "
        "that pays off a debt. Or something should jump: one of the 'predetermined', or wealth, by a 'revaluation'."
    )
    return jump_needed(names) if math.isnan(rate) else SolveError("no_solution", message)


@dataclass(frozen=True)
class Solved:
    closure: Closure
    saddle: Saddle

    def rows(self, form: Form) -> Array:
        """How a form reads the coordinates of the bounded path."""
        level, rate = form.reshape(2, -1, self.closure.size) @ self.saddle.basis
        rows: Array = level + rate @ self.saddle.matrix
        return rows

    def motion(self, form: Form) -> Motion:
        return Motion(self.saddle.matrix, self.saddle.starts, self.rows(form))

    def part(self, name: str, index: int | None) -> Motion:
        """An agent's outputs if only one input followed its path; or with no `index`, only the landing took place."""
        joined = self.closure.agents[name]
        matrix = self.saddle.matrix
        starts = self.saddle.starts
        agent = joined.agent
        if index is None:
            return Motion(agent.forward, self.rows(joined.landing) @ starts, agent.reads)
        path = self.rows(joined.inputs[:, index])
        pushes, own, direct = (x[:, [index]] @ path for x in (agent.pushes, agent.own, agent.direct))
        values = solve_sylvester(agent.backward, matrix, -pushes) if pushes.size else pushes
        return Motion(
            np.block([[matrix, 0 * own.T], [own + agent.coupling @ values, agent.forward]]),
            np.vstack([starts, np.zeros((len(own), starts.shape[1]))]),
            np.hstack([direct + agent.at_once @ values, agent.reads]),
        )
