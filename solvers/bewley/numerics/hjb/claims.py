"""Claims: present values under an agent's policy, such as the price of its debt (the Feynman-Kac equation).

    discount q = flow + dq/dt + L q + the sum over moves of rate (on - q)    where the agent waits
             q = on                                                          where it acts at once

A claim has a kink at a threshold. So it is solved on the moves that carry the distribution, whose thresholds lie
between nodes: it is then of second order, and continuous in prices. Claims are stacked as (claim, *mesh.shape).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bewley.errors import SolveError
from bewley.numerics.arrays import Array, Flags, Indices, Numeric
from bewley.numerics.formulas.derivatives import FIXED, Dual, dual
from bewley.numerics.formulas.parser import Formula, after
from bewley.numerics.grids.mesh import Mesh
from bewley.numerics.hjb.moves import Made
from bewley.numerics.hjb.moves_policy import MovesPolicy
from bewley.numerics.markov.generators import Factors
from bewley.numerics.markov.jumps import JumpGenerator, Jumps

# A claim that is not discounted is so at this rate, so that where it never pays it is worth 0. If it then pays for
# longer than the second figure, it does for ever.
_LEAST_DISCOUNT, _FOR_EVER = 1e-12, 1e9
_NO_JUMPS = Jumps(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))


@dataclass(frozen=True)
class ClaimFormulas:
    """A claim as a spec states it."""

    name: str
    flow: Formula
    discount: Formula
    on: Mapping[int, tuple[str, Formula]]
    """By the index of a move: its name, and what the claim is worth as it is made. By default, that at the landing."""

    @cached_property
    def names(self) -> frozenset[str]:
        return self.flow.names.union(self.discount.names, *(each.names for _, each in self.on.values()))


class ClaimEquation(NamedTuple):
    """One claim's equation at a trial value. Its derivative is that of a `motion` less the `discount`."""

    residual: Array
    """A flow where the agent waits, and on - q where it acts."""
    motion: JumpGenerator
    discount: float

    @property
    def waits(self) -> Flags:
        acts = self.motion.is_instant
        return np.ones(self.residual.shape, bool) if acts is None else ~acts

    def before(self, change: Array) -> "ClaimEquation":
        """On a path, where the unknown will `change` at that rate."""
        return self._replace(residual=self.residual + change * self.waits)

    def factorise(self, shift: float) -> Factors:
        return self.motion.factorise(self.discount + shift)


class JointScheme(NamedTuple):
    """The derivative of the HJB equation and of the claims' own, each as if the others' unknowns were given.

    Its solves are only a preconditioner. They take and give a row for the value and one for each claim.
    """

    rho: float
    own: JumpGenerator
    claims: list[ClaimEquation]

    def factorise(self, shift: float, slack: float = 0.0) -> Factors:
        motions = [self.own, *(each.motion for each in self.claims)]
        factors = [self.own.factorise(shift, slack), *(x.factorise(shift - self.rho) for x in self.claims)]
        return _JointFactors(factors, [True if x.is_instant is None else ~x.is_instant for x in motions])

    def fastest_rate(self) -> float:
        return self.own.fastest_rate()


class _JointFactors(NamedTuple):
    factors: list[Factors]
    waits: list[Flags | bool]

    def solve(self, right: Array) -> Array:
        return np.array([own.solve(x * waits) for own, waits, x in zip(*self, right, strict=True)])

    def solve_transposed(self, right: Array) -> Array:
        return np.array([own.solve_transposed(x) for own, x in zip(self.factors, right, strict=True)])


class Valuation:
    """The equations of some `claims` under one completed `policy`, where names have the `known` values."""

    def __init__(
        self, claims: Sequence[ClaimFormulas], policy: MovesPolicy, mesh: Mesh, known: Mapping[str, Numeric]
    ) -> None:
        self._claims, self._policy, self._mesh = claims, policy, mesh
        self._known = {**known, **policy.controls}
        self._acts = policy.moving.is_instant
        self.waits: Flags = np.ones(mesh.shape, bool) if self._acts is None else ~self._acts
        self._cross = policy.decision.waiting.cross_where(self.waits) or _NO_JUMPS

    def stepped(self, worth: Array, later: Array, step: float) -> Array:
        """Newton's step for each claim in turn from the trial `worth`, a `step` in time before they are `later`.

        It is exact for a claim that reads no later one, and itself only linearly and through `after`.
        """
        worth = worth.copy()
        for index, own in enumerate(worth):
            equation = self.equation(index, worth).before((later[index] - own) / step)
            own += equation.factorise(1 / step).solve(equation.residual)
        return worth

    def is_finite(self, index: int, worth: Array) -> bool:
        """Whether a claim's solution at rest is the sum of its payments. It is not if they outgrow the discounting."""
        equation = self.equation(index, worth)
        assert equation.motion.exits is not None
        if equation.discount > _LEAST_DISCOUNT and equation.motion.exits.min() >= 0:
            return True
        duration = equation.factorise(0.0).solve(self.waits.astype(float))[self.waits]
        lasts = duration > _FOR_EVER
        return bool((duration > 0).all() and (np.abs(worth[index][self.waits][lasts]) < _FOR_EVER**0.5).all())

    def require_finite(self, worth: Array) -> None:
        for index, claim in enumerate(self._claims):
            if not self.is_finite(index, worth):
                message = (
                    "has no finite value: it pays for longer, or grows faster, than its 'discount' allows."
                )
                raise SolveError.at(("claims", claim.name), message, "no_solution")

    def passed_on(self, worth: Array) -> Array:
        """The `worth`, with each claim's `on` where the agent acts at once."""
        worth = worth.copy()
        for index, own in enumerate(worth) if self._acts is not None else ():
            residual, motion, _ = self.equation(index, worth)
            own += motion.landed(np.zeros(own.shape), residual)
        return worth

    def equation(self, index: int, worth: Array) -> ClaimEquation:
        """That of one claim at rest, where all have this `worth`."""
        claim, own, shape = self._claims[index], worth[index], self._mesh.shape
        named = {each.name: x for each, x in zip(self._claims, worth, strict=True)}
        flow, discount = (self._while_waiting(claim, field, named) for field in ("flow", "discount"))
        discount[discount == 0] = _LEAST_DISCOUNT
        local, least = self._policy.moving.local, float(discount.min(where=self.waits, initial=1.0))
        residual = ((flow - discount * own + local.expected_change(own)) * self.waits).ravel()
        exits, flat, parts = ((discount - least) * self.waits).ravel(), own.ravel(), [self._cross]
        sources, targets, rates = self._cross
        residual += np.bincount(sources, rates * (flat[targets] - flat[sources]), len(flat))
        for made in self._policy.made:
            (nodes, weights), (on, slope) = made.landings, self._on(claim, made, named)
            residual += np.bincount(made.sources, made.rates * (on - flat[made.sources]), len(flat))
            kept = made.rates * slope * bool(nodes.shape[1])
            exits += np.bincount(made.sources, made.rates - kept, len(flat))
            parts.append(
                Jumps(made.sources.repeat(nodes.shape[1]), nodes.ravel(), (kept[:, None] * weights).ravel())
            )
        jumps = Jumps(*map(np.concatenate, zip(*parts, strict=True)))
        motion = JumpGenerator(local, jumps, exits.reshape(shape), self._acts)
        return ClaimEquation(residual.reshape(shape), motion, least)

    def _while_waiting(self, claim: ClaimFormulas, field: str, named: Mapping[str, Array]) -> Array:
        x = np.where(self.waits, getattr(claim, field).fold({**self._known, **named}), 0.0)
        self._require_defined(x.ravel(), None, claim.name, field)
        return x

    def scope_of(self, move: int, named: Mapping[str, Array]) -> dict[str, Numeric]:
        """By node, what a `move`'s formulas read, where the claims are as `named`.

        An instant move is made at a threshold, where a claim is worth its `on`. The node beside it is off by a kink.
        """
        decision = self._policy.decision
        outcome, shape = decision.outcomes[move], self._mesh.shape
        scope: dict[str, Numeric] = {**outcome.scope, **self._policy.controls, **named}
        scope |= {after(name): outcome.landings.expected(x).reshape(shape) for name, x in named.items()}
        if move in decision.rates:
            return scope
        return scope | {
            each.name: each.on[move][1].fold(scope) if move in each.on else scope[after(each.name)]
            for each in self._claims
        }

    def _on(self, claim: ClaimFormulas, made: Made, named: Mapping[str, Array]) -> tuple[Array, Numeric]:
        """What the claim is worth as each of those moves is made, and the slope of that in its worth at the landing."""
        if made.move not in claim.on:
            return made.landings.expected(named[claim.name]), 1.0
        label, formula = claim.on[made.move]
        known = self._policy.decision.outcomes[made.move].scope | self._policy.controls
        if not formula.names.isdisjoint(named):
            known = self.scope_of(made.move, named)
        landed, scope = {after(name): x for name, x in named.items()}, dict[str, Dual]()
        for name in formula.names:
            if name in landed:
                slopes = {name: 1.0} if name == after(claim.name) else FIXED
                scope[name] = made.landings.expected(landed[name]), slopes
            elif np.ndim(known[name]):
                scope[name] = made.read(np.full(self._mesh.shape, known[name]).ravel()), FIXED
            else:
                scope[name] = np.float64(known[name]), FIXED
        on, slopes = dual(formula, scope)
        on = np.where(made.rates != 0, on, 0.0)
        self._require_defined(on, made.sources, claim.name, "on", label)
        slope = slopes.get(after(claim.name), 0.0)
        return on, np.where(np.isfinite(slope), slope, 0.0)

    def _require_defined(self, x: Array, nodes: Indices | None, *field: str) -> None:
        if not (is_finite := np.isfinite(x)).all():
            first = int(is_finite.argmin())
            place = self._mesh.place(first if nodes is None else int(nodes[first]))
            raise SolveError.at(("claims", *field), f"the formula gives {x[first]} at {place}.")
