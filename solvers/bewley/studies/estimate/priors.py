"""The priors as SciPy's distributions, and the coordinates without bounds in which chains move."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from bewley.numerics.arrays import Array
from bewley.specs.priors import Prior

_FAMILIES: dict[str, Any] = {
    "normal": stats.norm,
    "lognormal": stats.lognorm,
    "gamma": stats.gamma,
    "inverse_gamma": stats.invgamma,
    "beta": stats.beta,
    "uniform": stats.uniform,
}
# The share of a prior on either side of its likely range, and on either side of one standard deviation of a normal.
_TAIL, _ONE_DEVIATION = 1e-3, 0.1587
# The mode is looked for within so many of a prior's standard deviations, and within this factor of a positive mean.
_FAR, _FARTHEST_FACTOR = 20, 1e4
# The search keeps this share of the mean away from the ends of a beta distribution, where its density may be infinite.
_NEAR_ONE = 1 - 1e-6


def _arguments(prior: Prior) -> tuple[float, ...]:
    """SciPy's shapes, location and scale, for the prior's mean and standard deviation."""
    if prior.low is not None and prior.high is not None:
        return prior.low, prior.high - prior.low
    assert prior.mean is not None and prior.sd is not None
    mean, sd = prior.mean, prior.sd
    if prior.type == "normal":
        return mean, sd
    ratio = (mean / sd) ** 2
    if prior.type == "lognormal":
        return math.sqrt(math.log1p(1 / ratio)), 0, mean / math.sqrt(1 + 1 / ratio)
    if prior.type == "gamma":
        return ratio, 0, mean / ratio
    if prior.type == "inverse_gamma":
        return ratio + 2, 0, mean * (ratio + 1)
    total = mean * (1 - mean) / sd**2 - 1
    return mean * total, (1 - mean) * total, 0, 1


class Priors:
    """Independent priors. Arrays of values have the paths, in order, as their last axis.

    A `positive` number's normal prior is not rescaled for its part below zero, where there is no likelihood.
    """

    def __init__(self, priors: Mapping[str, Prior], positive: Collection[str]) -> None:
        self.paths, self._priors = list(priors), list(priors.values())
        # One call for each family, as SciPy's take longer than their arithmetic.
        self._families = []
        for name, family in _FAMILIES.items():
            if own := [k for k, prior in enumerate(self._priors) if prior.type == name]:
                self._families.append((own, family, np.transpose([_arguments(self._priors[k]) for k in own])))
        self._low, self._high = self._each("ppf", np.outer([0, 1], np.ones(len(priors))))
        self._is_cut = np.array([path in positive for path in priors]) & (self._low < 0)
        self._low[self._is_cut] = 0
        self._has_low, self._has_both = np.isfinite(self._low), np.isfinite(self._high)
        self._origin = np.where(self._has_low, self._low, 0)
        self._width = np.where(self._has_both, self._high - self._low, 1)

    def _each(self, method: str, values: Array) -> Array:
        found = np.empty(values.shape)
        for own, family, arguments in self._families:
            found[..., own] = getattr(family, method)(values[..., own], *arguments)
        return found

    def log_density(self, values: Array) -> Array:
        return np.asarray(self._each("logpdf", values).sum(axis=-1))

    def densities(self, values: Array) -> Array:
        """Each prior's own."""
        return self._each("pdf", values)

    def quantiles(self, shares: Array) -> Array:
        """Of the part of each prior that can have a likelihood."""
        cut = np.where(self._is_cut, self._each("cdf", self._origin), 0)
        return self._each("ppf", cut + (1 - cut) * shares)

    def _central(self, tail: float) -> Array:
        return self.quantiles(np.outer([tail, 1 - tail], np.ones(len(self.paths))))

    def likely_ranges(self) -> dict[str, list[float]]:
        wide = np.transpose(list(self.wide_ranges().values()))
        return dict(zip(self.paths, self._central(_TAIL).clip(*wide).T.tolist(), strict=True))

    def wide_ranges(self) -> dict[str, list[float]]:
        """Finite ranges, which hold the posterior's mode unless the data are wholly at odds with the priors."""
        found = {}
        for path, prior, low, high in zip(self.paths, self._priors, self._low, self._high, strict=True):
            if prior.mean is None or prior.sd is None:
                # A reversion must stay above 0.
                ends = [low or path.endswith(".reversion") * high / _FARTHEST_FACTOR**2, high]
            elif low < 0:
                ends = [prior.mean - _FAR * prior.sd, prior.mean + _FAR * prior.sd]
            else:
                factor = math.exp(min(_FAR * prior.sd / prior.mean, math.log(_FARTHEST_FACTOR)))
                ends = [
                    prior.mean / factor,
                    min(max(prior.mean * factor, prior.mean + _FAR * prior.sd), _NEAR_ONE * high),
                ]
            found[path] = [float(x) for x in ends]
        return found

    def unbounded(self, values: Array) -> Array:
        """The log of a number with one bound, the logit of one with two, and any other as it is."""
        shares = (values - self._origin) / self._width
        return np.where(
            self._has_both, special.logit(shares), np.where(self._has_low, np.log(shares), shares)
        )

    def bounded(self, points: Array) -> tuple[Array, Array]:
        """The values at points of `unbounded`, and the log of the prior's density of those points."""
        shares = np.where(
            self._has_both, special.expit(points), np.where(self._has_low, np.exp(points), points)
        )
        slopes = np.where(self._has_both, special.log_expit(points) + special.log_expit(-points), points)
        values = self._origin + self._width * shares
        density = self.log_density(values) + (slopes * self._has_low + np.log(self._width)).sum(axis=-1)
        is_inside = ((values > self._low) & (values < self._high)).all(axis=-1) & np.isfinite(density)
        return values, np.where(is_inside, density, -math.inf)

    def spreads(self) -> tuple[Array, Array]:
        """The middle of each prior in the `unbounded` coordinates, and about its standard deviation there."""
        inside = np.transpose(list(self.likely_ranges().values()))
        low, high = self.unbounded(self._central(_ONE_DEVIATION).clip(*inside))
        return (low + high) / 2, np.where(high > low, (high - low) / 2, 1.0)
