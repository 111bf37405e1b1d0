"""The steps that turn a published series into deviations from rest."""

from collections.abc import Sequence
from typing import Annotated, Literal, get_args

import numpy as np
from pydantic import BeforeValidator, Field

from bewley.numerics.arrays import Array
from bewley.specs.base import Number, Part, one_of

_Named = Literal["log", "difference", "demean", "detrend"]
# What each step needs to leave anything of the data.
_LEAST_VALUES = {"demean": 2, "detrend": 3}


class Scale(Part):
    scale: Number
    """A factor, such as 100 for percent."""


def _listed(steps: object) -> object:
    """A table such as {"log": true, "scale": 100} stands for its steps in the usual order."""
    names, found = get_args(_Named), list[object]()
    for step in steps if isinstance(steps, list) else [steps]:
        if isinstance(step, dict) and all(
            x == "scale" or (x in names and isinstance(step[x], bool)) for x in step
        ):
            found += [name for name in names if step.get(name)]
            found += [{"scale": step["scale"]}] if "scale" in step else []
        else:
            found.append(step)
    return found


Step = Annotated[
    _Named | Scale, one_of("""'log', 'difference', 'demean', 'detrend' or {"scale": a number}""")
]
Steps = Annotated[list[Step], Field(max_length=10), BeforeValidator(_listed)]


def transformed(series: Sequence[float | None], steps: Sequence[Step]) -> Array:
    """NaN is missing. A difference keeps its row, so the first is missing. Raises ValueError, with the cause."""
    values, rows = np.array(series, float), np.arange(len(series))
    for step in steps:
        is_known = ~np.isnan(values)
        with np.errstate(all="ignore"):
            if isinstance(step, Scale):
                values = values * step.scale
            elif step == "log":
                for row in np.flatnonzero(values <= 0)[:1]:
                    raise ValueError(f"'log' needs numbers above 0, but row {row + 1} has {values[row]:g}.")
                values = np.log(values)
            elif step == "difference":
                values = np.diff(values, prepend=np.nan)
                if np.isnan(values).all():
                    raise ValueError("'difference' needs numbers in two rows that follow each other.")
            elif is_known.sum() < _LEAST_VALUES[step]:
                raise ValueError(f"'{step}' needs at least {_LEAST_VALUES[step]} numbers.")
            else:
                values = values - values[is_known].mean()
                if step == "detrend":
                    time = rows - rows[is_known].mean()
                    values -= time * (time[is_known] @ values[is_known]) / (time[is_known] @ time[is_known])
        if np.isinf(values).any() or np.isnan(values).all():
            raise ValueError("gives numbers that are too large to hold.")
    return values
