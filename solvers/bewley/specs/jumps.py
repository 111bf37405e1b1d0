"""What every exogenous process offers, and those that jump between levels."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from itertools import chain as flattened
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field, ValidatorFunctionWrapHandler, WrapValidator, model_validator

from bewley.numerics.markov.chains import Chain
from bewley.numerics.processes.discrete_time import Embedding, embed
from bewley.specs.base import Listed, NonNegative, Number, Part, Positive, fault
from bewley_client.results.tree import warning

MAX_STATES = 500
# Probabilities copied from a printed table miss 1 by up to this much.
_ROUNDING = 2e-3
# A smaller miss is not worth a warning.
_EXACT = 1e-9
# Rates whose rows sum to within this of 1 look like probabilities, printed to two decimals.
_NEARLY_ONE = 0.02
# Exact rates are warned of where they leave less than one over this of a chain's long-run variance.
_LOST_RISK = 2.0

Levels = Annotated[Listed[Number], Field(min_length=1)]
_TRANSPOSED = "Transpose the matrix: Julia, for one, writes it to JSON column by column."


class Process(Part):
    @property
    @abstractmethod
    def states(self) -> int: ...

    @abstractmethod
    def chain(self, path: str, parameters: dict[str, float]) -> Chain:
        """`path` is the process's field in the spec."""

    @property
    def names(self) -> frozenset[str]:
        """The names in its formulas."""
        return frozenset()

    def sized(self) -> Self:
        """This process with the number of points that each automatic grid starts from."""
        return self

    def completed(self) -> Self:
        """This process with its defaults filled in."""
        return self

    def editable(self) -> Self:
        return self

    def warnings(self, path: str) -> list[dict[str, str]]:
        return []


def limit_states(states: int, *path: str) -> None:
    if states > MAX_STATES:
        raise fault(
            f"a process may have at most {MAX_STATES} states, not {states:,}.", *path, code="too_large"
        )


def _require_square(matrix: list[list[float]], states: int, field: str) -> None:
    limit_states(states, "levels")
    if len(matrix) != states:
        raise fault(f"needs one row for each of the {states} levels, but has {len(matrix)}.", field)
    for index, row in enumerate(matrix):
        if len(row) != states:
            raise fault(f"needs one entry for each of the {states} levels, but has {len(row)}.", field, index)


def _plain_matrix(rows: object, validate: ValidatorFunctionWrapHandler) -> object:
    """Pass rows of finite floats at once. Checking each entry in Python would be half the time of parsing."""
    if type(rows) is list and set(map(type, rows)) == {list}:
        entries = list(flattened(*rows))
        if set(map(type, entries)) == {float} and math.isfinite(sum(entries)):
            return [row.copy() for row in rows]
    return validate(rows)


def _sum_to_zero(rows: Iterable[Sequence[float]]) -> bool:
    return all(abs(sum(row)) <= _ROUNDING * abs(row[j]) for j, row in enumerate(rows))


class Poisson(Process):
    """Jumps between levels at given rates."""

    misplaced: ClassVar = {"probabilities": "For transition probabilities, use the type 'markov'."}

    type: Literal["poisson"]
    levels: Levels
    rates: Annotated[Listed[Listed[Number]], WrapValidator(_plain_matrix)]
    """Row = from, column = to. A diagonal entry is 0, or minus the sum of the rest of its row."""

    @model_validator(mode="after")
    def _is_generator(self) -> Self:
        _require_square(self.rates, len(self.levels), "rates")
        for j, row in enumerate(self.rates):
            leaving = [*row[:j], 0.0, *row[j + 1 :]]
            least, total = min(leaving), sum(leaving)
            if least < 0 or (row[j] != 0 and abs(row[j] + total) > _ROUNDING * total):
                self._refuse_other_matrices()
                if least < 0:
                    raise fault(
                        f"a rate cannot be negative, but is {least:g}.", "rates", j, leaving.index(least)
                    )
                message = (
                    f"a diagonal entry must be 0 or minus the row's other rates ({0 - total:g}), not {row[j]:g}. "
                    "For transition probabilities, use the type 'markov'."
                )
                raise fault(message, "rates", j, j)
        return self

    def _refuse_other_matrices(self) -> None:
        """Name the two usual causes of faulty rates."""
        is_stochastic = all(min(row) >= 0 and abs(sum(row) - 1) < _NEARLY_ONE for row in self.rates)
        if is_stochastic and any(row[j] for j, row in enumerate(self.rates)):
            raise fault(
                "each row sums to 1, so these look like probabilities, not rates. "
                "Use the type 'markov', with 'probabilities' and their 'period'.",
                "rates",
            )
        if _sum_to_zero(zip(*self.rates, strict=True)) and not _sum_to_zero(self.rates):
            raise fault(f"each column sums to 0, but each row should. {_TRANSPOSED}", "rates")

    @property
    def states(self) -> int:
        return len(self.levels)

    def chain(self, path: str, parameters: dict[str, float]) -> Chain:
        rates = np.array(self.rates)
        rates.flat[:: len(rates) + 1] = 0
        return Chain(np.array(self.levels), rates)

    def editable(self) -> Self:
        return self.model_copy(update={"rates": self.chain("", {}).rates.tolist()})


class Markov(Process):
    """A discrete-time chain, turned into rates that keep its stationary distribution."""

    misplaced: ClassVar = {"rates": "For rates, use the type 'poisson'; here give 'probabilities'."}

    type: Literal["markov"]
    levels: Levels
    probabilities: Listed[Listed[NonNegative]]
    """Row = from, column = to. Each row sums to 1."""
    period: Positive = 1.0
    """The time over which the probabilities apply."""

    @model_validator(mode="after")
    def _is_stochastic(self) -> Self:
        _require_square(self.probabilities, len(self.levels), "probabilities")
        for index, row in enumerate(self.probabilities):
            if abs(sum(row) - 1) > _ROUNDING:
                message = f"a row (the state moved from) must sum to 1, but this one sums to {sum(row):.6g}."
                if (np.abs(np.sum(self.probabilities, axis=0) - 1) <= _ROUNDING).all():
                    message += f" Each column does sum to 1. {_TRANSPOSED}"
                raise fault(message, "probabilities", index)
        return self

    @property
    def states(self) -> int:
        return len(self.levels)

    def _embedding(self) -> Embedding:
        return embed(tuple(map(tuple, self.probabilities)))

    def chain(self, path: str, parameters: dict[str, float]) -> Chain:
        levels = np.array(self.levels)
        return Chain(levels, self._embedding().rates(levels) / self.period)

    def warnings(self, path: str) -> list[dict[str, str]]:
        levels, embedding = np.array(self.levels), self._embedding()
        if embedding.exact is None:
            message = (
                f"No process in continuous time has exactly {path}.probabilities. The one used draws from them at "
                "random times, which keeps their stationary distribution and long-run variance. Over one period its "
                f"probabilities differ by up to {embedding.error(levels):.2g}."
            )
            return [warning("approximate_generator", message)]
        ratio = embedding.variance_ratio(levels)
        if ratio > _LOST_RISK:
            message = (
                f"The rates that give {path}.probabilities move the state so often within a period that only "
                f"{1 / ratio:.0%} of the chain's long-run variance is left. For draws that are nearly independent, "
                "make the rows equal, or use 'ar1'."
            )
            return [warning("unusual_value", message)]
        gap = max(abs(sum(row) - 1) for row in self.probabilities)
        if gap > _EXACT:
            message = (
                f"The rows of {path}.probabilities miss a sum of 1 by up to {gap:.2g}, and were rescaled."
            )
            return [warning("approximate_generator", message)]
        return []
