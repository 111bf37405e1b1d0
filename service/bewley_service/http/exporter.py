"""The program that makes pictures and tables of stored results for the API."""

from pathlib import Path

from pydantic import BaseModel

from bewley_client.results import read_result
from bewley_client.results.plots import NotDrawnError, PlotOptions
from bewley_service.http.pools import answer_requests


class Export(BaseModel):
    sources: list[Path]
    """The result, and any other to compare it with."""
    target: Path
    choice: PlotOptions | str | None
    """What to draw, or the name of a table."""


def _export(request: bytes) -> bytes:
    """Write the target. Returns why the result has no such picture or table, or else nothing."""
    order = Export.model_validate_json(request)
    result, *others = map(read_result, order.sources)
    if not isinstance(order.choice, PlotOptions):
        try:
            result.save(order.target, table=order.choice)
        except KeyError as error:
            return f"table: {error.args[0]}".encode()
        return b""
    # The API imports this module too, and has no use for matplotlib.
    from bewley_client.results.plots.layout import draw
    from bewley_client.results.plots.style import render

    try:
        order.target.write_bytes(render(draw(result, order.choice, *others), order.target.suffix[1:]))
    except NotDrawnError as error:
        return str(error).encode()
    return b""


if __name__ == "__main__":
    answer_requests(_export)
