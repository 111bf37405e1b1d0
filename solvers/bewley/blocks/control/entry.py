"""Where entrants start."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from bewley.blocks.starts import lottery, states_at
from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.memo import Memo
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.moves_policy import Entrants
from bewley.specs.control import ControlSpec
from bewley.specs.moves import REGIME, Entry

# A start that misses a bound by this share of the axis is on it, but for rounding.
_ROUNDING = 1e-9


def entrants_of(spec: ControlSpec, mesh: Mesh, known: Mapping[str, Numeric], memo: Memo) -> Entrants | None:
    """On that `mesh`, where the spec's formulas read the `known` values."""
    if (entry := spec.entry) is None:
        return None
    sources = [x for name, x in entry.at.items() if name in (*mesh.axes, "z")] + [entry.density or 0.0]
    read = [name for source in sources for name in spec.formula(source).names]
    given = mesh, entry.at, entry.density, spec.definitions, spec.exogenous
    births = memo.reused("births", given, read, known, partial(_births, spec, entry, mesh, known))
    return Entrants(births, None if entry.rate is None else _number(spec, entry.rate, known, "rate"))


def _births(spec: ControlSpec, entry: Entry, mesh: Mesh, known: Mapping[str, Numeric]) -> Array:
    regime = spec.regimes.index(str(entry.at[REGIME])) if spec.regimes and REGIME in entry.at else 0
    at = {
        name: _number(spec, x, known, "at", name) for name, x in entry.at.items() if name in (*mesh.axes, "z")
    }
    z = spec.exogenous_chain()
    by_z = states_at(at["z"], z.levels) if "z" in at else z.stationary
    births = np.outer(by_z, np.arange(len(spec.regimes) or 1) == regime).ravel()
    for axis, (name, nodes) in reversed(list(enumerate(mesh.axes.items()))):
        first, last = mesh.ends[axis, :, regime]
        own, weights = nodes[first : last + 1], np.zeros(len(nodes))
        if name in at and not abs(at[name] - np.clip(at[name], own[0], own[-1])) <= _ROUNDING * np.ptp(own):
            message = f"is {at[name]:.6g}, outside the bounds of {name}, {own[0]:.6g} and {own[-1]:.6g}."
            raise SolveError.at(("entry", "at", name), message)
        weights[first : last + 1] = lottery(at[name], own) if name in at else _trapezoid(own)
        births = np.multiply.outer(weights, births)
    if entry.density is not None:
        births = _weighted(births, spec.formula(entry.density).fold({**known, **at}), mesh)
    return np.asarray(births / births.sum())


def _trapezoid(nodes: Array) -> Array:
    """The weights of that rule. A state that is fixed in the regime has one node."""
    return np.convolve(np.diff(nodes), [0.5, 0.5]) if len(nodes) > 1 else np.ones(1)


def _number(spec: ControlSpec, source: float | str, known: Mapping[str, Numeric], *place: str) -> float:
    if not math.isfinite(x := float(spec.formula(source).fold(known))):
        raise SolveError.at(("entry", *place), f"is {x}.")
    return x


def _weighted(births: Array, density: Numeric, mesh: Mesh) -> Array:
    density = np.where(births > 0, density, 0.0)
    if (is_wrong := ~((density >= 0) & (density < np.inf))).any():
        node = int(is_wrong.argmax())
        message = f"is {density.flat[node]:.6g} at {mesh.place(node)}, but must be finite and at least 0."
        raise SolveError.at("entry.density", message)
    if not density.any():
        raise SolveError.at(
            "entry.density", "is 0 at every node. If all start at one point, give it in 'at'."
        )
    return births * density
