"""A control problem's formulas, prepared on a mesh for the search at each node."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Numeric
from bewley.numerics.formulas.kinks import kinks_of
from bewley.numerics.formulas.memo import Memo
from bewley.numerics.formulas.parser import Formula
from bewley.numerics.formulas.powers import CONSTANT, as_powers
from bewley.numerics.formulas.programs import Assembler, Surface
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.hamiltonian import ControlTables
from bewley.numerics.hjb.samples import SampleSummary, are_finite, closed_form_samples, summary

# A given reward may grow by many powers of ten along an axis, as profit does with log productivity. Its median would
# then hide all errors at the low end. So its typical size is the least, after leaving out one node in so many.
_LOW_QUANTILE = 50
# Points of the sample along each control, by the number of controls.
SAMPLES = {1: 17, 2: 7, 3: 5, 4: 3}
# Where none of those is allowed, there are so many more of each kind, down to this share of the box.
_DENSE, _SMALLEST = 64, 1e-4
# The name of the value, which no user can type.
VALUE = " value"
NO_SURFACE: Surface = np.zeros((2, 2, 1, 1)), np.arange(2.0), np.arange(2.0), np.arange(2.0)
_NO_CODE, _NO_REGISTERS = Assembler([], {}, ()).program([])
# The tables of a problem in which nothing is searched for.
_NO_SEARCH = ControlTables(
    code=_NO_CODE,
    outputs=_NO_REGISTERS,
    rule=_NO_CODE,
    ruled=_NO_REGISTERS,
    slots=_NO_REGISTERS,
    constants=np.zeros((0, 0)),
    size=0,
    bounds=np.zeros((0, 0, 2)),
    fractions=np.zeros((0, 0)),
    samples=np.zeros((0, 0, 0)),
    idle=0,
    surface=NO_SURFACE,
    powers=np.zeros(0),
    terms=np.zeros((0, 0, 0)),
    kinks=kinks_of(_NO_CODE, 0, 0)[0],
    order=np.arange(0),
    steered=0,
    hints=np.zeros((0, 0)),
)


class Varying(NamedTuple):
    """What further terms of the reward read at one value: names, and the surface on which jumps land."""

    names: Mapping[str, object]
    surface: Surface


@dataclass(frozen=True)
class Equations:
    """A control problem's formulas. `drifts` and `volatilities` have one for each controlled state."""

    reward: Formula
    """It may read the `VALUE`."""
    drifts: list[Formula]
    volatilities: list[Formula]
    is_central: list[bool]
    """For each state, whether its differences are central wherever that is monotone."""
    rules: list[Formula]
    """A first-order condition for each control, or none."""
    parameters: Mapping[str, Numeric]
    controls: frozenset[str]
    bounds: Callable[[Mesh], "ControlBounds"]
    covariance: Formula | None
    memo: Memo


class ControlBounds(NamedTuple):
    """The controls' bounds."""

    names: list[str]
    by_control: Array
    """Control, lower or upper, then the mesh."""
    by_node: Array
    """Flat node, control, lower or upper."""

    @classmethod
    def of(cls, bounds: Mapping[str, Array], mesh: Mesh) -> "ControlBounds":
        by_control = np.array(list(bounds.values())).reshape(len(bounds), 2, *mesh.shape)
        for name, (least, most) in bounds.items():
            if (is_empty := least > most).any():
                node = int(is_empty.argmax())
                ends = f"min is {least.flat[node]:.6g} and max {most.flat[node]:.6g}"
                raise SolveError.at(
                    ("controls", name), f"no value is allowed at {mesh.place(node)}: {ends}.", "no_solution"
                )
        by_node = by_control.reshape(len(bounds), 2, math.prod(mesh.shape)).transpose(2, 0, 1)
        return cls(list(bounds), by_control, np.ascontiguousarray(by_node))

    def at(self, fractions: Array) -> dict[str, Array]:
        """Each control by sample and node. NaN stands for the value nearest zero."""
        shares = fractions.T.reshape(len(self.names), len(fractions), *[1] * (self.by_control.ndim - 2))
        found = {}
        for name, share, (low, high) in zip(self.names, shares, self.by_control, strict=True):
            found[name] = (1 - share) * low + share * high
            if (is_idle := np.isnan(share.ravel())).any():
                found[name][is_idle] = np.clip(0, low, high)
        return found


def _closed_form(
    formulas: list[Formula], box: ControlBounds, known: Mapping[str, Numeric]
) -> tuple[Array, Array] | None:
    """The `powers` and `terms` of the tables, where each control enters by itself and by one other power."""
    axes = len(formulas) // 2
    squared = [*formulas[:-axes], *(each * each for each in formulas[-axes:])]
    if (sums := as_powers(squared, box.names, known)) is None:
        return None
    powers = np.full(len(box.names), 2.0)
    terms = np.zeros((1 + 2 * len(box.names), len(formulas), *box.by_control.shape[2:]))
    for k, (low, _) in enumerate(box.by_control):
        own = {power for each in sums for unknown, power in each if unknown == k and power != 1}
        if len(own) > 1 or (own - {2} and low.min() < 0):
            return None
        powers[k] = own.pop() if own else 2.0
        # A motion must be finite at the bounds, as a reward need not be.
        if powers[k] <= 0 and any((k, powers[k]) in each for each in sums[1:]) and low.min() == 0:
            return None
    for index, each in enumerate(sums):
        for term, x in each.items():
            terms[0 if term == CONSTANT else 1 + 2 * term[0] + (term[1] != 1), index] = x
    return (powers, terms.reshape(len(terms), len(formulas), -1)) if are_finite(terms) else None


def _fractions(box: ControlBounds, *, is_closed: bool, is_dense: bool) -> tuple[Array, int]:
    """Where in its range each sample puts each control, and the first sample that sets a control to zero.

    A fixed cost makes an isolated maximum there.
    """
    straddles = [bool(((low < 0) & (high > 0)).any()) for low, high in box.by_control]
    if is_closed:
        return np.outer([0, 0.5, 1, *[np.nan] * any(straddles)], np.ones(len(straddles))), 3
    even = np.linspace(0, 1, SAMPLES[len(straddles)]).tolist()
    fractions = np.array(list(itertools.product(*(even + [np.nan] * each for each in straddles))))
    if is_dense:
        # The allowed controls may fill only a corner of the box, as under a budget that they share.
        scattered = np.random.default_rng(0).random((_DENSE, len(straddles)))
        small = scattered * np.geomspace(_SMALLEST, 1, _DENSE)[:, None]
        fractions = np.concatenate(
            [fractions, scattered, small, 0.5 + small * np.sign(scattered[::-1] - 0.5) / 2]
        )
    has_zero = np.isnan(fractions).any(axis=1)
    return np.concatenate([fractions[~has_zero], fractions[has_zero]]), int((~has_zero).sum())


def _order(formulas: list[Formula], box: ControlBounds, *, has_rules: bool) -> tuple[np.ndarray, int]:
    """The `order` and `steered` of the tables. A first-order condition may read any slope."""
    axes, steered, others = len(formulas) // 2, list[int](), list[int]()
    for axis in range(axes):
        names = formulas[1 + axis].names | formulas[1 + axes + axis].names
        (steered if has_rules or not names.isdisjoint(box.names) else others).append(axis)
    return np.array(steered + others), len(steered)


def tabulate(
    formulas: list[Formula],
    rules: list[Formula],
    box: ControlBounds,
    known: Mapping[str, Numeric],
    mesh: Mesh,
    surface: Surface,
    memo: Memo,
) -> tuple[ControlTables, SampleSummary]:
    """The tables of the reward, drifts and volatilities, and what a sample of the controls says of them."""
    if not box.names:
        return _without_controls(formulas, known, mesh)
    order, steered = _order(formulas, box, has_rules=bool(rules))
    closed = _closed_form(formulas, box, known)
    powers, terms = closed or (_NO_SEARCH.powers, _NO_SEARCH.terms)
    tables = _NO_SEARCH._replace(bounds=box.by_node, powers=powers, terms=terms, order=order, steered=steered)
    if closed and not rules:
        # Drifts in closed form are finite throughout the box, so the sample says nothing of them.
        sampling = [formulas[0], *formulas[-len(mesh.axes) :]]
        read = {name: known.get(name) for formula in sampling for name in formula.names} | {" box": box}
        sampled = memo.reused(
            "sample",
            (sampling, powers.tolist()),
            read,
            read,
            lambda: SampleSummary(*summary(closed_form_samples(terms, powers, box.by_node))),
        )
        _require_usable(sampled, mesh)
        return tables, sampled
    for is_dense in (False, True):
        fractions, idle = _fractions(box, is_closed=bool(closed), is_dense=is_dense)
        samples = _samples(formulas, box, known, fractions, is_closed=bool(closed))
        if (sampled := SampleSummary(*summary(samples))).unusable < 0:
            break
    _require_usable(sampled, mesh)
    assembler = Assembler([*box.names, *(f"v_{name}" for name in mesh.axes)], known, mesh.shape)
    (code, outputs), (rule, ruled) = assembler.program(formulas), assembler.program(rules)
    slots, constants = assembler.constants()
    kinks, size = kinks_of(code, len(box.names), assembler.size)
    tables = tables._replace(code=code, outputs=outputs, rule=rule, ruled=ruled, kinks=kinks, size=size)
    tables = tables._replace(slots=slots, constants=constants, surface=surface)
    return tables._replace(fractions=fractions, samples=np.ascontiguousarray(samples.T), idle=idle), sampled


def _samples(
    formulas: list[Formula],
    box: ControlBounds,
    known: Mapping[str, Numeric],
    fractions: Array,
    *,
    is_closed: bool,
) -> Array:
    """The reward, drifts and variances, as (formula, sample, flat node)."""
    controls = box.at(fractions)
    samples = np.empty((len(formulas), len(fractions), *box.by_control.shape[2:]))
    for row, formula in zip(samples, formulas, strict=True):
        row[:] = formula.fold({**known, **controls})
    samples[-(len(formulas) // 2) :] **= 2
    if not is_closed:
        for share, x, (low, high) in zip(fractions.T, controls.values(), box.by_control, strict=True):
            is_idle = (x == 0) & (low < 0) & (high > 0)
            is_idle[np.isnan(share)] = False
            np.copyto(samples[1], np.nan, where=is_idle)
    return samples.reshape(len(formulas), len(fractions), -1)


def _without_controls(
    formulas: list[Formula], known: Mapping[str, Numeric], mesh: Mesh
) -> tuple[ControlTables, SampleSummary]:
    """The only one of the `terms` is the constant."""
    terms = np.empty((len(formulas), *mesh.shape))
    for row, formula in zip(terms, formulas, strict=True):
        row[:] = formula.fold(known)
    terms[-len(mesh.axes) :] **= 2
    if (sampled := SampleSummary(*summary(terms.reshape(len(formulas), 1, -1)))).unusable >= 0:
        message = f"at {mesh.place(sampled.unusable)}, it or a drift or volatility has no finite value."
        raise SolveError.at("reward", message, "no_solution")
    sizes = np.abs(terms[0][terms[0] != 0])
    rank = len(sizes) // _LOW_QUANTILE
    sampled = sampled._replace(typical=float(np.partition(sizes, rank)[rank]) if len(sizes) else 0.0)
    return _NO_SEARCH._replace(terms=terms.reshape(1, len(formulas), -1)), sampled


def _require_usable(sampled: SampleSummary, mesh: Mesh) -> None:
    if sampled.unbounded >= 0:
        raise unbounded(mesh, sampled.unbounded)
    if sampled.unusable >= 0:
        place = mesh.place(sampled.unusable)
        message = f"at {place}, no allowed control gives it, and the drifts, a finite value."
        raise SolveError.at("reward", message, "no_solution")


def unbounded(mesh: Mesh, node: int) -> SolveError:
    message = (
        f"it has no upper bound over the controls allowed at {mesh.place(node)}, so the value is unbounded."
    )
    return SolveError.at("reward", message, "no_solution")
