"""A spec as it goes to the service, and the job and the picture that come back."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from bewley_client.datafiles.cells import DataError
from bewley_client.datafiles.series import with_series
from bewley_client.errors import BewleyError, InvalidSpecError, error_from
from bewley_client.progress import Progress
from bewley_client.text import printable


def encode_spec(spec: Mapping[str, Any]) -> bytes:
    """NaN is sent as it is, so that the service can name its field."""
    try:
        return json.dumps(with_series(spec) if isinstance(spec, Mapping) else spec, default=_plain).encode()
    except DataError as error:
        fault = {"pointer": "/task/data/series", "message": printable(str(error))}
        raise InvalidSpecError("invalid_spec", f"task.data.series: {error}", [fault]) from None
    except (TypeError, ValueError) as error:
        raise InvalidSpecError("invalid_spec", f"the spec cannot be written as JSON: {error}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.floating):
        return float(value)
    if isinstance(value, range | np.generic) or hasattr(value, "__array__"):
        array = np.asanyarray(value)
        if array.dtype.kind in "biufUO":
            return array.tolist()
    raise TypeError(f"it holds a value of type {type(value).__name__}.")


@dataclass(frozen=True, kw_only=True)
class Job:
    """A job as it was when the service last answered."""

    id: str
    status: str
    model: str
    task: str
    attempts: int
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None
    progress: Progress | None
    headline: dict[str, Any] | None
    error: BewleyError | None


def decode_job(body: dict[str, Any]) -> Job:
    """Fields that a later service adds are passed over."""
    fields = _known(Job, body)
    for name in ("created_at", "started_at", "finished_at", "expires_at"):
        fields[name] = body[name] and datetime.fromisoformat(body[name])
    fields["progress"] = body["progress"] and Progress(**_known(Progress, body["progress"]))
    fields["error"] = body["error"] and error_from(body["error"], body["id"])
    return Job(**fields)


def _known(kind: type, body: dict[str, Any]) -> dict[str, Any]:
    return {name: body[name] for name in kind.__annotations__}


@dataclass(frozen=True)
class Plot:
    """A result's picture. A notebook shows it."""

    png: bytes = field(repr=False)

    def _repr_png_(self) -> bytes:
        return self.png
