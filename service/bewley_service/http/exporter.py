"""The program that makes pictures and tables for the API."""

from pathlib import Path

from pydantic import BaseModel

from bewley_client._views.plots import View
from bewley_service.exporting import export
from bewley_service.http.pools import answer_requests


class Export(BaseModel):
    """The arguments of `export`."""

    sources: list[Path]
    target: Path
    choice: View | str | None


def _make(request: bytes) -> bytes:
    """Returns why the result has no such thing, or nothing."""
    order = Export.model_validate_json(request)
    return (export(order.sources, order.target, order.choice) or "").encode()


if __name__ == "__main__":
    answer_requests(_make)
