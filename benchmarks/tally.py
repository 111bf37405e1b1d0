"""One row of the honesty table: how far figures lie from the truth, beside the errors that they claim."""

import json
import time
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

import bewley

# Below this share of a figure, or of 1, a difference is the solver's tolerance and not its method.
NOISE = 1e-7
_WARNINGS = {"coarse_grid", "coarse_steps", "check_failed"}
HEADER = (
    "row",
    "solved",
    "refused or warned of",
    "median s",
    "worst s",
    "figures",
    "within twice the error",
    "worst ratio",
    "median error / movement",
    "median error of the truth / error",
)


@dataclass
class Tally:
    seconds: list[float] = field(default_factory=list)
    notes: Counter[str] = field(default_factory=Counter)
    ratios: list[float] = field(default_factory=list)
    """Each figure's distance from the truth, over its error."""
    shares: list[float] = field(default_factory=list)
    """Errors over the movements that they belong to. A huge error would be honest, and useless."""
    doubts: list[float] = field(default_factory=list)
    """The truth's own errors over the figures'."""
    shortfalls: list[str] = field(default_factory=list)

    def note(self, outcome: str, shortfall: str) -> None:
        self.notes[outcome] += 1
        self.shortfalls.append(shortfall)

    def solve(self, label: str, spec: dict, rightly: Collection[str] = ()) -> bewley.Result | None:
        """The result, timed. A refusal is counted, and falls short unless the spec may `rightly` get its code."""
        started = time.process_time()
        try:
            result = bewley.solve(spec)
        except bewley.SolveError as error:
            self.notes[error.code] += 1
            if error.code not in rightly:
                self.shortfalls.append(f"{label}: {error.code}: {error}\n  {json.dumps(spec)}")
            return None
        self.seconds.append(time.process_time() - started)
        self.notes.update({each["code"] for each in result["warnings"]} & _WARNINGS)
        return result

    def add(
        self,
        misses: ArrayLike,
        errors: ArrayLike,
        noise: ArrayLike,
        own: ArrayLike = 0.0,
        movement: float = 0.0,
    ) -> np.ndarray:
        """Count figures, and return their ratios. A ratio of 2 is a miss of twice the error plus the truth's `own`."""
        allowed = np.atleast_1d(errors) + noise
        ratios = np.abs(misses) / (allowed + np.divide(own, 2))
        ratios[np.isnan(ratios)] = np.inf
        self.ratios += ratios.tolist()
        self.shares += (np.atleast_1d(errors) / movement).tolist() if movement else []
        self.doubts += (own / allowed).tolist() if np.any(own) else []
        return ratios

    def cells(self) -> tuple[object, ...]:
        """Those of `HEADER`, after the row's name."""
        return (
            len(self.seconds),
            "; ".join(f"{count} {name}" for name, count in self.notes.items()) or "none",
            _summary(np.median, self.seconds, ".2g"),
            _summary(max, self.seconds, ".2g"),
            f"{len(self.ratios):,}",
            _summary(lambda ratios: np.mean(np.array(ratios) <= 2), self.ratios, ".2%"),
            _summary(max, self.ratios, ".2g"),
            _summary(np.median, self.shares, ".1g"),
            _summary(np.median, self.doubts, ".1g"),
        )


class Row(NamedTuple):
    tally: Callable[[range], Tally]
    seeds: int
    """How many it takes by default."""


def _summary(of: Callable[[list[float]], float], values: list[float], form: str) -> str:
    return format(of(values), form) if values else ""
