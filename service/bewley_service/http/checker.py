"""The program that checks posted specs for the API. It loads no more than that needs."""

from pydantic import TypeAdapter

from bewley import SolveError
from bewley.documents.reading import read_spec
from bewley.models.cost import cost_seconds
from bewley_service.http.pools import answer_requests
from bewley_worker.records import Failure, Submission

OUTCOME = TypeAdapter[Submission | Failure](Submission | Failure)


def _check(body: bytes, max_cost_seconds: str) -> bytes:
    try:
        return OUTCOME.dump_json(_affordable(body, float(max_cost_seconds)))
    except SolveError as error:
        return OUTCOME.dump_json(Failure.of(error))


def _affordable(body: bytes, max_cost_seconds: float) -> Submission:
    spec = read_spec(body)
    if (cost := cost_seconds(spec)) > max_cost_seconds:
        message = (
            f"would take roughly {cost:,.3g} s to solve, and this server's limit is {max_cost_seconds:,g} s. "
            "Use fewer nodes, dates or values, or solve it with 'bewley solve'."
        )
        raise SolveError.at((), message, "too_large")
    return Submission.of(spec)


if __name__ == "__main__":
    answer_requests(_check)
