"""A user's own control problem on one or two axes, discretised."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.formulas.parser import Formula, parse_formula
from solvers.numerics.formulas.programs import Assembler
from solvers.numerics.grids.edges import Edge, absorbing, sealed
from solvers.numerics.grids.mesh import Mesh
from solvers.numerics.grids.values import Value, exact
from solvers.numerics.hjb.hamiltonian import CENTRE, PER_ABOVE, PER_BELOW, maximise
from solvers.numerics.hjb.peaks import CONTROLS, DRIFT, HAMILTONIAN, REWARD, VARIANCE, Tables
from solvers.numerics.hjb.residuals import SLACK, complete_residual
from solvers.numerics.hjb.solver import Policy, Problem
from solvers.numerics.markov.generators import Generator, LineGenerator
from solvers.numerics.markov.planes import PlaneGenerator

# Points of the sample along each control, by the number of controls.
SAMPLES = {1: 17, 2: 7, 3: 5, 4: 3}
_CRUMB = 0.05


@dataclass(frozen=True)
class Equations:
    reward: Formula
    drifts: list[Formula]
    volatilities: list[Formula]
    is_central: list[bool]
    """For each state, whether its differences are central wherever that is monotone."""
    rules: list[Formula]
    """A first-order condition for each control, or none."""
    parameters: dict[str, float]
    bounds: Callable[[Mesh], dict[str, Array]]
    """For each control, its lower and upper bound by node."""


def tabulate(equations: Equations, mesh: Mesh, crumbs: Array | None = None) -> Tables:
    """`crumbs` are added to the two drifts."""
    bounds, known, nothing = (
        equations.bounds(mesh),
        equations.parameters | mesh.variables(),
        parse_formula(0.0),
    )
    drifts, volatilities = (
        [*formulas, nothing][:2] for formulas in (equations.drifts, equations.volatilities)
    )
    if crumbs is not None:
        known |= {f"crumb {axis}": crumb for axis, crumb in enumerate(crumbs)}
        drifts = [
            Formula((*x.steps, ("name", f"crumb {axis}"), ("operation", "+")))
            for axis, x in enumerate(drifts)
        ]
    formulas = [equations.reward, *drifts, *volatilities]
    assembler = Assembler([*bounds, *[*(f"v_{name}" for name in mesh.axes), ""][:2]], known, mesh.shape)
    programs = (*assembler.program(formulas), *assembler.program(equations.rules))
    box = np.ascontiguousarray(np.reshape(list(bounds.values()), (len(bounds), 2, -1)).transpose(2, 0, 1))
    for k, name in enumerate(bounds):
        if (box[:, k, 0] > box[:, k, 1]).any():
            node = int((box[:, k, 0] > box[:, k, 1]).argmax())
            least, most = box[node, k]
            message = f"no value is allowed at {mesh.place(node)}: min is {least:.6g} and max {most:.6g}."
            raise SolveError.at(("controls", name), message, "no_solution")
    # NaN stands for zero, where a fixed cost of acting makes a peak of no width.
    straddles = [bool(((low < 0) & (high > 0)).any()) for low, high in bounds.values()]
    even = np.linspace(0, 1, SAMPLES[len(bounds)]).tolist()
    fractions = np.array(list(itertools.product(*(even + [np.nan] * each for each in straddles))))
    has_zero = np.isnan(fractions).any(axis=1)
    fractions = np.concatenate([fractions[~has_zero], fractions[has_zero]])
    idle, is_repeat = int((~has_zero).sum()), np.zeros((*mesh.shape, len(fractions)), dtype=bool)
    scope = {name: np.expand_dims(x, -1) if np.ndim(x) else x for name, x in known.items()}
    for (name, (low, high)), share in zip(bounds.items(), fractions.T, strict=True):
        between = (1 - share) * low[..., None] + share * high[..., None]
        scope[name] = np.where(np.isnan(share), np.clip(0, low, high)[..., None], between)
        is_repeat |= (between == 0) & ((low < 0) & (high > 0))[..., None]
    samples = np.stack([formula.raw(scope) for formula in formulas], axis=-1).reshape(
        len(box), len(fractions), 5
    )
    samples[..., 3:] **= 2
    if (samples[..., 0] == np.inf).any():
        raise _unbounded(mesh, int((samples[..., 0] == np.inf).any(axis=1).argmax()))
    is_usable = np.asarray(np.isfinite(samples).all(axis=2))
    if not is_usable.any(axis=1).all():
        place = mesh.place(int(is_usable.any(axis=1).argmin()))
        message = f"at {place}, no allowed control gives it, and the drifts, a finite value."
        raise SolveError.at("reward", message, "no_solution")
    samples[~is_usable | is_repeat.reshape(is_usable.shape)] = np.nan
    return Tables(*programs, *assembler.constants(), assembler.size, box, fractions, samples, idle)


def _unbounded(mesh: Mesh, node: int) -> SolveError:
    message = (
        f"it has no upper bound over the controls allowed at {mesh.place(node)}, so the value is unbounded."
    )
    return SolveError.at("reward", message, "no_solution")


class ControlProblem(Problem):
    def __init__(self, rho: float, equations: Equations, mesh: Mesh) -> None:
        self.rho, self.mesh, self._equations = rho, mesh, equations
        self._tables, self._names = tabulate(equations, mesh), list(equations.bounds(mesh))
        samples = self._tables.samples
        self._ceiling = 1e9 * (np.nanmax(np.abs(samples[..., 0])) + 1e-300)
        self._typical = float(
            np.median(np.nanmin(np.abs(samples[..., 0]), axis=1))
            + np.abs(np.median(np.nanmax(samples[..., 0], axis=1)))
        )
        self._is_noisy = (np.nanmin(samples[..., 3:], axis=1) > 0).T.reshape(2, *mesh.shape)
        self.destitute = np.zeros(mesh.shape, dtype=bool)
        self.has_noise = bool(np.nanmax(samples[..., 3:]) > 0)

    def first_guess(self) -> Value:
        return exact(np.zeros(self.mesh.shape))

    def coarsened(self) -> Problem | None:
        mesh = self.mesh.coarsened()
        return ControlProblem(self.rho, self._equations, mesh) if mesh else None

    def _differences(self, value: Value, axis: int) -> Array:
        """By node, the entries that `maximise` reads."""
        nodes, is_central = list(self.mesh.axes.values())[axis], self._equations.is_central[axis]
        is_noisy = self._is_noisy[axis].swapaxes(0, axis)
        steps = np.diff(nodes).reshape(-1, *[1] * len(self.mesh.axes))
        slopes = (np.diff(value[0], axis=axis) + np.diff(value[1], axis=axis)).swapaxes(0, axis) / steps
        # Beyond an edge that reflects, the value is level; or for central differences, its own mirror image.
        slopes = np.concatenate([-slopes[:1] * is_central, slopes, -slopes[-1:] * is_central])
        steps = np.concatenate([steps[:1], steps, steps[-1:]])
        curvature = np.diff(slopes, axis=0) / (steps[1:] + steps[:-1])
        centre = np.where(is_noisy & is_central, slopes[1:] - steps[1:] * curvature, np.nan)
        # An edge reflects a state that noise would carry across it. Otherwise the control must keep it inside.
        for end in (0, -1):
            slopes[end][~is_noisy[end]] = np.nan
            curvature[end][~is_noisy[end]] /= 1 + is_central
        entries = np.broadcast_arrays(
            slopes[:-1], slopes[1:], centre, curvature, 1 / steps[:-1], 1 / steps[1:]
        )
        return np.stack(entries, axis=-1).swapaxes(0, axis)

    def _rates(self, axis: int, local: Array, drift: Array, variance: Array) -> list[Array]:
        """Down and up one axis."""
        is_central, per_below, per_above = (
            ~np.isnan(local[..., CENTRE]),
            local[..., PER_BELOW],
            local[..., PER_ABOVE],
        )
        falls, rises = np.maximum(-drift, 0), np.maximum(drift, 0)
        spread = np.maximum(variance - is_central * (falls / per_below + rises / per_above), 0)
        spread /= 1 / per_below + 1 / per_above
        rates = [(falls + spread) * per_below, (rises + spread) * per_above]
        for is_top in (False, True):
            layer = Edge(axis, is_top).layer()
            rates[not is_top][layer] += rates[is_top][layer] * is_central[layer]
            rates[is_top][layer] = 0
        return rates

    def _generator(self, rates: Array) -> Generator:
        if len(rates) == 2:
            return LineGenerator(rates[0], rates[1], self.mesh.chain)
        return PlaneGenerator(rates, self.mesh.chain, bool(((rates[2] > 0) & (rates[3] > 0)).mean() > 0.25))

    def best_response(self, value: Value, *, trusts_rules: bool = False) -> Policy:
        mesh, axes = self.mesh, len(self.mesh.axes)
        local = [self._differences(value, axis) for axis in range(axes)]
        tables = self._tables._replace(trusts_rule=trusts_rules)
        found = maximise(
            tables, np.ascontiguousarray(np.stack(local, axis=-2)).reshape(-1, axes, 6), mesh.shape[-1]
        )
        if (is_stuck := found[:, HAMILTONIAN] == -np.inf).any() and not self.destitute.any():
            self._spare(is_stuck.reshape(mesh.shape))
            return self.best_response(value, trusts_rules=trusts_rules)
        self._require_bounded(found)
        outcome = np.ascontiguousarray(found.T).reshape(-1, *mesh.shape)
        drifts, residual = outcome[DRIFT : DRIFT + axes], outcome[HAMILTONIAN]
        rates = np.array(
            [way for k in range(axes) for way in self._rates(k, local[k], drifts[k], outcome[VARIANCE + k])]
        )
        scale = np.abs(outcome[REWARD]) + np.abs(residual - outcome[REWARD]) + SLACK * self._typical
        for k, each in enumerate(local):
            scale += (
                SLACK
                * outcome[VARIANCE + k]
                * np.nansum(np.abs(each[..., :CENTRE]) * each[..., PER_BELOW:], axis=-1)
            )
        error = complete_residual(value, mesh.chain.rates, self.rho, residual, scale)
        controls = dict(zip(self._names, outcome[CONTROLS:], strict=True))
        controls |= {f"drift_{name}": drift for name, drift in zip(mesh.axes, drifts, strict=True)}
        edges, scheme = absorbing(rates), self._generator(rates)

        def sealing(edges: list[Edge]) -> Generator:
            return self._generator(sealed(rates, edges)) if edges else scheme

        return Policy(
            controls, sealing(edges), residual, scale, error, error < np.inf, scheme, edges, sealing
        )

    def _spare(self, is_stuck: np.ndarray) -> None:
        """Where staying inside leaves nothing to live on, give a stand-in that vanishes with the step.

        The value there is minus infinity, as with log utility at no wealth, and nobody gets there from inside.
        """
        crumbs = np.zeros((2, *self.mesh.shape))
        for axis, nodes in enumerate(self.mesh.axes.values()):
            for edge, step in (
                (Edge(axis, False), nodes[1] - nodes[0]),
                (Edge(axis, True), nodes[-2] - nodes[-1]),
            ):
                crumbs[axis][edge.layer()] = _CRUMB * self.rho * step * is_stuck[edge.layer()]
        self.destitute, self._tables = is_stuck, tabulate(self._equations, self.mesh, crumbs)

    def _require_bounded(self, found: Array) -> None:
        if (found[:, HAMILTONIAN] == -np.inf).any():
            place = self.mesh.place(int(found[:, HAMILTONIAN].argmin()))
            message = (
                f"at {place}, no allowed control keeps the state in bounds at a finite reward. "
                "Widen the controls, or move that bound."
            )
            raise SolveError.at("states", message, "no_solution")
        if found[:, REWARD].max() > self._ceiling:
            raise _unbounded(self.mesh, int(found[:, REWARD].argmax()))
