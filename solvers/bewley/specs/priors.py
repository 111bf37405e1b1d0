"""The prior distribution of one number that is estimated."""

from typing import Literal, Self

from pydantic import model_validator

from bewley.specs.base import Number, Part, Positive, fault

# Beyond these ratios of a prior's sd to its mean, its density cannot be worked out in floating point.
_NARROWEST, _WIDEST = 1e-5, 1e5


class Prior(Part):
    """A distribution, by the mean and standard deviation of the number itself, or a uniform one by its ends."""

    type: Literal["normal", "lognormal", "gamma", "inverse_gamma", "beta", "uniform"]
    mean: Number | None = None
    sd: Positive | None = None
    low: Number | None = None
    high: Number | None = None

    @model_validator(mode="after")
    def _exists(self) -> Self:
        own = ("low", "high") if self.type == "uniform" else ("mean", "sd")
        for name in ("mean", "sd", "low", "high"):
            if (getattr(self, name) is None) == (name in own):
                raise fault(
                    f"a prior of the type '{self.type}' takes '{own[0]}' and '{own[1]}', and no more.", name
                )
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise fault(f"must be above 'low', {self.low:g}.", "high")
        if self.mean is None or self.sd is None:
            return self
        if self.sd < _NARROWEST * abs(self.mean):
            raise fault(
                "is so small that the number is as good as known. Fix it, and give it no prior.", "sd"
            )
        if self.type == "normal":
            return self
        if self.mean <= 0 or (self.type == "beta" and self.mean >= 1):
            where = "between 0 and 1" if self.type == "beta" else "above 0"
            raise fault(f"must lie {where}, as this distribution does.", "mean")
        most = (self.mean * (1 - self.mean)) ** 0.5 if self.type == "beta" else _WIDEST * self.mean
        if self.sd >= most:
            raise fault(f"with this mean, it must be below {most:.4g}.", "sd")
        return self
