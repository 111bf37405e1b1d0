"""An economy's first-order motion as a function of the values that are estimated, on grids that stay as they are."""

from collections.abc import Sequence
from functools import lru_cache

from bewley.blocks.report import Warnings
from bewley.engine.dynamics.ends import stilled
from bewley.engine.linear.any_reversion import AnyReversion
from bewley.engine.linear.perturbation import Perturbation
from bewley.engine.steady_state.problem import SteadyStateProblem
from bewley.engine.steady_state.residuals import SteadyState
from bewley.engine.steady_state.search import solve_on_grids
from bewley.errors import SolveError
from bewley.numerics.linalg.linear_system import LinearSystem
from bewley.specs.data import Estimate
from bewley.studies.estimate.unknowns import Unknowns


class _Structure:
    """The economy at one set of values of the structural unknowns, solved once at the same `reversions` as any other.

    So the likelihood does not depend on the order in which it is asked for.
    """

    def __init__(self, rest: SteadyState, perturbation: Perturbation, reversions: list[float]) -> None:
        self.rest, self.perturbation = rest, perturbation
        self.quick: AnyReversion | SolveError | None = None
        try:
            self.quick = perturbation.any_reversion(reversions)
        except SolveError as error:
            rest.problem.monitor.tolerate(error)
            self.quick = error.with_traceback(None)


class StructuralModel:
    """The motion of the data's series, on the grids of the economy at `rest`."""

    def __init__(self, rest: SteadyState, task: Estimate, unknowns: Unknowns) -> None:
        self.rest, self.task, self.unknowns, self._series = rest, task, unknowns, list(task.data.series)
        self._symbols = [rest.problem.system.symbol(path, ()) for path in task.structural]
        given = {f"task.shocks.{name}.reversion": shock.reversion for name, shock in task.shocks.items()}
        ranges = {path: unknowns.likely.get(path, [rate]) for path, rate in given.items()}
        self._reversions = [min(max(given[path], ends[0]), ends[-1]) for path, ends in ranges.items()]
        # Agents are fitted for the fastest shocks that may come.
        self._fastest = task.responses_to([ends[-1] for ends in ranges.values()])
        self._fit_agents()
        self._latest = self._first.perturbation
        self.is_noisy = self._latest.reads_statistics
        """Whether agents have had to be fitted again, so that the motion is not quite smooth in the unknowns."""
        # A central difference in every structural unknown, and its centre, stay at hand.
        self._at = lru_cache(2 * len(self._symbols) + 2)(self._solved)

    def _fit_agents(self) -> None:
        """At the spec's own values, with the determinacy test, so that any sharpening that it asks for is kept."""
        perturbation = Perturbation(self.rest, self._fastest, self._series)
        self._first = _Structure(self.rest, perturbation, self._reversions)
        self._sizes = perturbation.fit_sizes

    def _solved(self, values: tuple[float, ...]) -> _Structure:
        given, first = dict(zip(self._symbols, values, strict=True)), self.rest
        first.problem.monitor.count("linear solves")
        if all(first.values[symbol] == x for symbol, x in given.items()):
            return self._first
        like = self._first.perturbation
        problem = SteadyStateProblem(first.problem.system, first.problem.monitor, given)
        rest = stilled(solve_on_grids(problem, first.blocks, first))
        structure = _Structure(rest, Perturbation(rest, self._fastest, self._series, like), self._reversions)
        self.is_noisy |= not structure.perturbation.shares_agents(like)
        # A refusal sharpens the fits that are shared. Left so, they would make all later likelihoods jump.
        if like.fit_sizes != self._sizes:
            self._at.cache_clear()
            self._fit_agents()
        return structure

    def is_quick(self, values: tuple[float, ...]) -> bool:
        """Whether one solve serves all reversions at those `values`."""
        return isinstance(self._at(values).quick, AnyReversion)

    def motion(self, values: tuple[float, ...], reversions: Sequence[float]) -> LinearSystem:
        """After shocks of size 1 with those `reversions`, at those `values` of the structural unknowns."""
        structure = self._at(values)
        if isinstance(quick := structure.quick, SolveError):
            raise quick.with_traceback(None)
        perturbation = structure.perturbation
        if not (motion := quick and quick.motion(reversions)):
            if perturbation.reads_future:
                task = self.task.responses_to(list(reversions))
                perturbation = Perturbation(structure.rest, task, self._series, perturbation)
                self.is_noisy = True
            self.rest.problem.monitor.count("linear solves")
            motion = perturbation.motion(reversions)
        self._latest = perturbation
        return motion

    def whole_motion(
        self, values: tuple[float, ...], reversions: Sequence[float], names: list[str]
    ) -> LinearSystem:
        """That `motion` for any `names`. Agents are fitted again only if those read more of them."""
        structure = self._at(values)
        like = structure.perturbation
        task = self.task.responses_to(list(reversions)) if like.reads_future else self._fastest
        return Perturbation(structure.rest, task, names, like, is_determinate=True).motion(reversions)

    def warnings(self) -> Warnings:
        """About the latest motion."""
        return self._latest.jumps_left_out()
