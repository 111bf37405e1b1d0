"""A user's own control problem on one or two axes, discretised."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from solvers.errors import SolveError
from solvers.numerics.arrays import Array
from solvers.numerics.formulas import Formula, parse_formula
from solvers.numerics.generators import Generator, LineGenerator
from solvers.numerics.hamiltonian import CONTROLS, DRIFT, HAMILTONIAN, REWARD, VARIANCE, Tables, maximise
from solvers.numerics.hjb import Policy, Problem
from solvers.numerics.mesh import Mesh
from solvers.numerics.planes import PlaneGenerator
from solvers.numerics.programs import Assembler
from solvers.numerics.residuals import SLACK, complete_residual
from solvers.numerics.values import Value, exact

# Points of the sample along each control, by the number of controls.
SAMPLES = {1: 17, 2: 7, 3: 5, 4: 3}


@dataclass(frozen=True)
class Equations:
    reward: Formula
    drifts: list[Formula]
    volatilities: list[Formula]
    rules: list[Formula]
    """A first-order condition for each control, or none."""
    parameters: dict[str, float]
    bounds: Callable[[Mesh], dict[str, Array]]
    """For each control, its lower and upper bound by node."""


def tabulate(equations: Equations, mesh: Mesh) -> Tables:
    bounds, known, nothing = (
        equations.bounds(mesh),
        equations.parameters | mesh.variables(),
        parse_formula(0.0),
    )
    drifts, volatilities = (
        [*formulas, nothing][:2] for formulas in (equations.drifts, equations.volatilities)
    )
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

    def first_guess(self) -> Value:
        return exact(np.zeros(self.mesh.shape))

    def coarsened(self) -> Problem | None:
        mesh = self.mesh.coarsened()
        return ControlProblem(self.rho, self._equations, mesh) if mesh else None

    def without_rules(self) -> Problem:
        return ControlProblem(self.rho, replace(self._equations, rules=[]), self.mesh)

    def best_response(self, value: Value) -> Policy:
        mesh, axes = self.mesh, len(self.mesh.axes)
        slopes, per_step, spans = (np.zeros((2, *shape, *mesh.shape)) for shape in ((2,), (2,), ()))
        for axis, nodes in enumerate(mesh.axes.values()):
            steps = np.diff(nodes).reshape(-1, *[1] * axes)
            rises = np.diff(value[0], axis=axis) + np.diff(value[1], axis=axis)
            (below, above), (per_below, per_above) = (
                x[axis].swapaxes(1, axis + 1) for x in (slopes, per_step)
            )
            below[1:] = above[:-1] = rises.swapaxes(0, axis) / steps
            per_below[1:] = per_above[:-1] = 1 / steps
            spans[axis].swapaxes(0, axis)[:] = np.concatenate([steps[:1], steps]) + np.concatenate(
                [steps, steps[-1:]]
            )
        curvatures = (slopes[:axes, 1] - slopes[:axes, 0]) / spans[:axes]
        # An edge reflects a state that noise would carry across it. Otherwise the control must keep it inside.
        slopes[(per_step == 0) & ~self._is_noisy[:, None]] = np.nan
        found = maximise(
            self._tables, slopes.reshape(2, 2, -1), curvatures.reshape(axes, -1), axes, mesh.shape[-1]
        )
        self._require_bounded(found)
        outcome = np.ascontiguousarray(found.T).reshape(-1, *mesh.shape)
        drifts, spread = outcome[DRIFT : DRIFT + axes], outcome[VARIANCE : VARIANCE + axes] / spans[:axes]
        rates = (np.maximum(np.stack([-drifts, drifts], axis=1), 0) + spread[:, None]) * per_step[:axes]
        generator: Generator = (
            LineGenerator(rates[0, 0], rates[0, 1], mesh.chain)
            if axes == 1
            else PlaneGenerator(rates.reshape(4, *mesh.shape), mesh.chain)
        )
        residual = outcome[HAMILTONIAN]
        scale = np.abs(outcome[REWARD]) + np.abs(residual - outcome[REWARD]) + SLACK * self._typical
        scale += SLACK * np.nansum(np.abs(slopes[:axes]) * spread[:, None], axis=(0, 1))
        error = complete_residual(value, mesh.chain.rates, self.rho, residual, scale)
        controls = dict(zip(self._names, outcome[CONTROLS:], strict=True))
        controls |= {f"drift_{name}": drift for name, drift in zip(mesh.axes, drifts, strict=True)}
        return Policy(controls, generator, residual, scale, error, error < np.inf)

    def _require_bounded(self, found: Array) -> None:
        if (found[:, HAMILTONIAN] == -np.inf).any():
            place = self.mesh.place(int(found[:, HAMILTONIAN].argmin()))
            message = (
                f"at {place}, no allowed control keeps the state in bounds. Widen the controls, or move it."
            )
            raise SolveError.at("states", message, "no_solution")
        if found[:, REWARD].max() > self._ceiling:
            raise _unbounded(self.mesh, int(found[:, REWARD].argmax()))
